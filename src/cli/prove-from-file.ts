import { type EarlierTree, proveExtension, treeIn } from '../audit/extension.js';
import { Client } from '../client/client.js';
import { fetchConsistencyReceipt } from '../client/receipts.js';
import { naming, TreeringError } from '../errors.js';
import { readSize, toBase64 } from '../formats/hcs27/encoding.js';
import { readConsistencyProof } from '../formats/hcs27/proofs.js';
import type { Input } from '../io/input.js';
import { proofsListedIn } from '../verify/lists.js';
import { type ConnectionFlags, clientOptions, noteIfKeysAreServed } from './connection-flags.js';
import { EXIT } from './exit.js';
import type { Io } from './io.js';
import { noteIfNoPolicy, type PolicyFlags, readPolicyText } from './policy-flags.js';
import { proofsOf } from './proof-file.js';

const MAX_TREES = 10_000;

/** `treering prove --from FILE`. It prints either the consistency proof or the evidence against the log. */
export async function proveFromFile(
  io: Io,
  file: string,
  size: string | undefined,
  flags: ConnectionFlags & PolicyFlags & { format: string },
): Promise<void> {
  const input = io.input(file);
  const trees = await treesIn(input);
  const policy = await readPolicyText(io, flags);
  const newSize = size === undefined ? undefined : readSize(size, 'the new size');
  const isReceiptWanted = flags.format === 'cose';
  if (isReceiptWanted && trees.some(({ signed }) => typeof signed === 'string'))
    throw new TreeringError('invalid_argument', 'for a COSE receipt, --from takes a head, a proof in JSON or a size');
  const options = await clientOptions(io, flags);
  const result = await proveExtension(trees, { ...options, policy, newSize });
  if ('evidence' in result) {
    await io.printJson(result.evidence);
    io.note(`treering: ${result.error.message}. The evidence is on standard output; "treering verify" checks it.`);
    io.exitCode = EXIT.failed;
    return;
  }
  if (isReceiptWanted) {
    const { oldSize: treeSize, oldRoot: root } = readConsistencyProof(result.proof);
    io.stdout.write(await fetchConsistencyReceipt(new Client(options), { treeSize, root }));
  } else await io.printJson(result.proof);
  const { oldTreeSize, newTreeSize } = result.proof;
  io.note(`Verified: the log's tree of size ${newTreeSize} extends the tree of size ${oldTreeSize} in ${input.name}.`);
  for (const warning of result.warnings ?? []) io.note(`Warning: ${warning}.`);
  if (result.proof.signedHead) noteIfKeysAreServed(io, flags);
  else noteIfNoPolicy(io, flags);
}

async function treesIn(input: Input): Promise<EarlierTree[]> {
  const trees = new Map<string, EarlierTree>();
  for await (const values of proofsOf(input)) {
    naming(input.name, () => {
      for (const tree of values.flatMap((value) => proofsListedIn(value) ?? [value]).map(treeIn))
        trees.set(`${tree.treeSize} ${toBase64(tree.root)} ${typeof tree.signed}`, tree);
      if (trees.size > MAX_TREES)
        throw new TreeringError('invalid_argument', `it passes the limit of ${MAX_TREES} different heads`);
    });
  }
  if (trees.size === 0) throw new TreeringError('invalid_argument', `${input.name} holds no head or proof`);
  return [...trees.values()];
}
