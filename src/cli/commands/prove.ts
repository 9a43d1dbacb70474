import { existsSync } from 'node:fs';
import { type Command, Option } from 'commander';
import { TileClient } from '../../client/tile-client.js';
import { about, quote, TreeringError, VerificationError } from '../../errors.js';
import { toHex } from '../../formats/hcs27/encoding.js';
import { hashLeaf } from '../../formats/merkle/hash.js';
import { entriesOf } from '../../io/input.js';
import { type AnchorageFlags, anchorageOf, withAnchorage } from '../hedera-flags.js';
import type { Io } from '../io.js';
import {
  type ConnectionFlags,
  clientOptions,
  connect,
  example,
  jsonOption,
  noteUnpinned,
  withConnection,
} from '../options.js';
import { type PolicyFlags, policyText, servedNoteKeys, withPolicy } from '../policy.js';

interface ProveFlags extends ConnectionFlags, PolicyFlags, AnchorageFlags {
  format: 'hcs27' | 'tlog-proof';
  from?: string;
  size?: string;
}

export function defineProve(program: Command, io: Io): void {
  withAnchorage(withPolicy(withConnection(program.command('prove'))))
    .description('fetch a proof from a log, verify it and print it')
    .argument('[leaf]', 'an index, a leaf hash in hex, or a file of entries; with --from, the new size')
    .option('--from <size>', 'prove instead that the log extends its tree of this size')
    .option('--size <size>', 'prove against the tree of this size (default: the latest)')
    .addOption(
      new Option('--format <format>', 'tlog-proof is built from C2SP tiles, and is checked with --policy or --vkey')
        .choices(['hcs27', 'tlog-proof'])
        .default('hcs27'),
    )
    .addOption(jsonOption().hideHelp())
    .addHelpText(
      'after',
      example(
        'treering prove entry.json --url http://127.0.0.1:8027 > proof.json',
        'treering prove --from 100 --url http://127.0.0.1:8027',
      ),
    )
    .action(prove.bind(null, io));
}

async function prove(io: Io, leaf: string | undefined, flags: ProveFlags): Promise<void> {
  const isAnchored = (flags.topic ?? flags.payer ?? flags.mirror ?? flags.stream) !== undefined;
  if (isAnchored && (flags.format !== 'hcs27' || (flags.from ?? flags.size) !== undefined)) {
    throw new TreeringError(
      'invalid_argument',
      'with --topic the ledger decides the size, so it takes no --from, --size or --format',
    );
  }
  if (flags.format === 'tlog-proof') return proveFromTiles(io, leaf, flags);
  if (flags.policy ?? flags.vkey)
    throw new TreeringError('invalid_argument', '--policy and --vkey go with --format tlog-proof');
  const client = await connect(io, flags);
  if (flags.from !== undefined) {
    if (leaf !== undefined && flags.size !== undefined)
      throw new TreeringError('invalid_argument', 'give the new size only once');
    await io.printJson(await client.consistencyProof(flags.from, flags.size ?? leaf));
  } else if (leaf === undefined) {
    throw new TreeringError(
      'invalid_argument',
      'name an index, a leaf hash or a file, or give --from for a consistency proof',
    );
  } else {
    const proofOf = isAnchored
      ? await (await import('../../hedera/audit.js')).anchoredProver(client, await anchorageOf(flags), flags.stream)
      : (name: string) => client.inclusionProof(name, flags.size);
    for await (const { name, subject } of leavesNamedBy(io, leaf)) {
      await io.printJson(await proofOf(name).catch((error) => Promise.reject(about(subject, error))));
    }
  }
  noteUnpinned(io, flags);
}

async function proveFromTiles(io: Io, leaf: string | undefined, flags: ProveFlags): Promise<void> {
  const names: string[] = [];
  for await (const { name } of leaf === undefined ? [] : leavesNamedBy(io, leaf)) if (names.push(name) > 1) break;
  if (names.length !== 1 || (flags.from ?? flags.size) !== undefined) {
    throw new TreeringError(
      'invalid_argument',
      "a tlog-proof is of one leaf in the log's checkpoint, so it takes no --from or --size",
    );
  }
  const given = await policyText(io, flags);
  const tiles = new TileClient({
    ...(await clientOptions(io, flags)),
    policy: given ?? (await servedNoteKeys(io, flags)),
  });
  // Tiles cannot be searched by hash, so that takes the log's own API.
  const isHash = names[0].length === 64;
  // Here --origin is the checkpoint's, which for a named log is not the one in its heads.
  const index = isHash
    ? (await (await connect(io, { ...flags, origin: undefined })).inclusionProof(names[0])).leafIndex
    : names[0];
  if (isHash && toHex(hashLeaf(await tiles.entry(index))) !== names[0].toLowerCase()) {
    throw new VerificationError('entry', `the checkpoint's tree has another entry at index ${index}`);
  }
  await io.printSigned(await tiles.tlogProof(index));
  if (given === undefined)
    io.note('Checked against the key that the log itself shows; give --policy or --vkey to use your own copy.');
}

async function* leavesNamedBy(io: Io, argument: string): AsyncGenerator<{ name: string; subject: string }> {
  if (/^(\d+|[\da-f]{64})$/i.test(argument)) return yield { name: argument, subject: `leaf ${argument}` };
  if (argument !== '-' && !existsSync(argument)) {
    throw new TreeringError(
      'invalid_argument',
      `${quote(argument)} is not an index, a leaf hash of 64 hex digits or a file`,
    );
  }
  const input = io.input(argument);
  let position = 0;
  for await (const entry of entriesOf(input)) {
    yield { name: toHex(hashLeaf(entry)), subject: `${input.name}: entry ${++position}` };
  }
}
