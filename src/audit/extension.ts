// Answers the auditor's main question: does the log still extend a head that I was given earlier?
import type { ClientOptions } from '../client/client.js';
import { ForkError, type Prefix, type SizedRoot, signedTree } from '../client/compare.js';
import { fetchPrefix } from '../client/prover.js';
import { isFalse, notYet } from '../client/refusal.js';
import { servedNoteKeys } from '../client/served-note-keys.js';
import { readFileFrom } from '../client/tile-files.js';
import { fetchCheckpoint, missingQuorum, tileProver, treeOpener } from '../client/tiled-log.js';
import { Timeline } from '../client/timeline.js';
import { Transport } from '../client/transport.js';
import { about, naming, TreeringError, VerificationError, wrongCall } from '../errors.js';
import { readTlogProof, TLOG_PROOF_HEADER } from '../formats/c2sp/messages.js';
import { readPolicy } from '../formats/c2sp/policy.js';
import { restoreWhiteSpace } from '../formats/c2sp/white-space.js';
import { isReceipt } from '../formats/cose/receipt.js';
import { toBase64 } from '../formats/hcs27/encoding.js';
import { decodeHead } from '../formats/hcs27/head.js';
import {
  type ConsistencyProof,
  consistencyProofOf,
  type Head,
  headOf,
  readConsistencyProof,
  readHead,
} from '../formats/hcs27/proofs.js';
import { isJsonObject } from '../formats/json/parse.js';
import { sameHash } from '../formats/merkle/hash.js';
import { checkLogSignature, type Signed, withEndorsedKeys } from '../verify/evidence.js';
import { errorOf, type Finding, worstOf } from './finding.js';
import { Follower } from './follower.js';

const EARLIER = 'the earlier head is not of the log at this URL, which may have been replaced';

/** A tree that the user holds, with the log's signature if it has one. */
export interface EarlierTree extends SizedRoot {
  signed?: Signed;
}

/** Either the proof, or the error that says why there is none together with evidence that `verify` accepts. */
export type Extension =
  | { proof: ConsistencyProof & { checkpoint?: string }; warnings?: string[] }
  | { error: TreeringError; evidence: NonNullable<Finding['evidence']> };

/** The latest tree that a head, a checkpoint, a receipt, a seal or a proof of a log speaks of. */
export function treeIn(value: unknown): EarlierTree {
  if (value instanceof Uint8Array && isReceipt(value)) {
    throw wrongCall(
      'a COSE receipt does not hold its root; give the size that "treering verify" shows for it, and verify the new proof with that root',
    );
  }
  try {
    if (typeof value === 'string') {
      const text = restoreWhiteSpace(value);
      return signedTree(text.startsWith(TLOG_PROOF_HEADER) ? readTlogProof(text).note : text);
    }
    const { signedHead, checkpoint, proof, head, newRootHash } = isJsonObject(value)
      ? value
      : ({} as Record<string, unknown>);
    const inner = signedHead ?? checkpoint ?? head ?? proof;
    if (inner !== undefined) return treeIn(inner);
    if (newRootHash !== undefined) {
      const { newSize, newRoot } = readConsistencyProof(value);
      return { treeSize: newSize, root: newRoot };
    }
    const claim = readHead(value);
    if (claim.signature === undefined) return { treeSize: claim.treeSize, root: claim.root };
    decodeHead(claim.signature);
    return signedTree(headOf(claim));
  } catch (error) {
    if (!(error instanceof VerificationError)) throw error;
    throw wrongCall(`expected a head, a checkpoint or a proof of a log: ${error.message}`);
  }
}

/**
 * Proves that the latest tree, or the one of `newSize`, extends the largest of `trees`, and checks that the log holds
 * the others too. `policy` is for checkpoints.
 */
export async function proveExtension(
  trees: EarlierTree[],
  options: ClientOptions & { policy?: string; newSize?: bigint },
): Promise<Extension> {
  const [earlier, ...others] = trees.toSorted((a, b) => Number(b.treeSize - a.treeSize));
  if ((options.newSize ?? earlier.treeSize) < earlier.treeSize)
    throw wrongCall(`the new size is below the earlier size ${earlier.treeSize}`);
  if (trees.every(({ signed }) => typeof signed !== 'string')) {
    if (options.policy === undefined) return extendHead(earlier, others, options);
    throw wrongCall('--policy and --vkey go with a checkpoint or a tlog-proof; a head needs --keys');
  }
  if (others.length > 0) throw wrongCall('a checkpoint must be alone in its file');
  if (options.newSize === undefined && !options.keys) return extendCheckpoint(earlier.signed as string, options);
  throw wrongCall(
    'a checkpoint is proved against the latest one, with --policy or --vkey; it takes no --keys or new size',
  );
}

async function extendHead(
  earlier: EarlierTree,
  others: EarlierTree[],
  options: ClientOptions & { newSize?: bigint },
): Promise<Extension> {
  const signed = earlier.signed as Head | undefined;
  // No run is remembered, so a delay can never be known to have lasted, and is never an alarm.
  const follower = new Follower({ ...options, policy: undefined, grace: Infinity }, { heads: signed ? [signed] : [] });
  let finding = await follower.lookAtHead();
  if (finding.event === 'invalid' && signed) throw about(EARLIER, errorOf(finding));
  // A verdict against the log rests on the earlier head, so that must be the log's own.
  // The signature of a revoked key counts for nothing, and leaves a root like any other that the user brings.
  if (signed && finding.event !== 'unreachable' && finding.event !== 'two-successors') {
    const checking = follower.keys.isRevoked(readHead(signed));
    if (await checking.catch((error) => Promise.reject(about('the earlier head', error))))
      return extendHead({ ...earlier, signed: undefined }, others, options);
  }
  const unsigned = others.filter((other) => !other.signed);
  for (const other of others) {
    if (finding.event !== 'ok' || !other.signed) continue;
    if (await follower.keys.isRevoked(readHead(other.signed)).catch(() => false)) unsigned.push(other);
    else finding = worstOf(finding, await follower.lookAt(other.signed as Head));
  }
  if (finding.evidence)
    return { error: errorOf(finding), evidence: withEndorsedKeys(finding.evidence, await follower.keys.jwks()) };
  if (finding.event !== 'ok' || !finding.head) throw errorOf(finding);

  const latest = readHead(finding.head);
  const { newSize = latest.treeSize } = options;
  if (latest.treeSize < newSize || newSize < earlier.treeSize)
    throw new TreeringError('pending', `the log shows only size ${latest.treeSize} so far`);
  const prefixOf = (smaller: SizedRoot, larger: SizedRoot): Promise<Prefix> =>
    fetchPrefix(follower.transport, smaller, larger).catch((error) =>
      Promise.reject(notYet('the log gives no valid proof', error)),
    );
  const pathFrom = async (tree: SizedRoot, larger: SizedRoot): Promise<Prefix> => {
    const prefix = await prefixOf(tree, larger);
    if (sameHash(prefix.oldRoot, tree.root)) return prefix;
    const problem = `the log has another root at size ${tree.treeSize}`;
    throw new VerificationError(
      'consistency',
      `${problem}. The earlier root has no signature that counts, so there is no evidence for others`,
    );
  };
  for (const other of unsigned) await pathFrom(other, latest);
  // The root at the new size is what this asks for, so the root given here is only a first guess.
  const toHead = await prefixOf({ treeSize: newSize, root: latest.root }, latest);
  const prefix = await pathFrom(earlier, { treeSize: newSize, root: toHead.oldRoot });
  const proof = consistencyProofOf({ ...prefix, oldSize: earlier.treeSize, newSize, newRoot: toHead.oldRoot });
  const signedHeadPath = toHead.path.map((hash) => toBase64(hash));
  return { proof: { ...proof, signedHead: finding.head, signedHeadPath }, warnings: finding.warnings };
}

async function extendCheckpoint(note: string, options: ClientOptions & { policy?: string }): Promise<Extension> {
  const transport = new Transport(options);
  const read = readFileFrom(transport);
  const policy = readPolicy(options.policy ?? (await servedNoteKeys(transport)), options.origin);
  const earlier = naming(EARLIER, () => checkLogSignature(note, policy));
  const prove = tileProver(treeOpener(read));
  const timeline = new Timeline(prove, { checkpoints: [note] });
  try {
    const latest = await fetchCheckpoint(read, policy, earlier.origin);
    await timeline.add(signedTree(latest.note));
    const behind = latest.treeSize < earlier.treeSize ? `the log shows only size ${latest.treeSize} so far` : undefined;
    const missing = behind ?? missingQuorum(latest.note, policy);
    if (missing) throw new TreeringError('pending', missing);
    const prefix = await prove(signedTree(note), signedTree(latest.note));
    const proof = consistencyProofOf({
      ...prefix,
      oldSize: earlier.treeSize,
      newSize: latest.treeSize,
      newRoot: latest.root,
    });
    return { proof: { ...proof, checkpoint: latest.note } };
  } catch (error) {
    if (error instanceof ForkError) return { error, evidence: error.evidence };
    throw error instanceof VerificationError && !isFalse(error)
      ? notYet('the log gives no valid answer', error)
      : error;
  }
}
