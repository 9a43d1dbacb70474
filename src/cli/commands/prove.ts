import { existsSync } from 'node:fs';
import { type Command, Option } from 'commander';
import type { Client } from '../../client/client.js';
import { proveFile } from '../../client/prove-file.js';
import { fetchTlogProof } from '../../client/tlog-proof.js';
import { about, quote, wrongCall } from '../../errors.js';
import { toHex } from '../../formats/hcs27/encoding.js';
import { hashLeaf } from '../../formats/merkle/hash.js';
import { entriesOf } from '../../io/input.js';
import type { HashedFile } from '../../verify/hashed-file.js';
import {
  type ConnectionFlags,
  clientOptions,
  connect,
  noteIfKeysAreServed,
  noteWhatWasTrusted,
  type SignedAnswer,
} from '../connection-flags.js';
import { addFileFlags, type FileFlags, hashFiles, suggestFileFlag } from '../file-entries.js';
import { addTopicFlags, checkpointTopicOf, type TopicFlags } from '../hedera-flags.js';
import type { Io } from '../io.js';
import { addConnectionFlagsWithDefault } from '../local-log.js';
import { example, jsonOption } from '../options.js';
import { addPolicyFlags, noteIfNoPolicy, type PolicyFlags, readPolicyText } from '../policy-flags.js';

interface ProveFlags extends ConnectionFlags, PolicyFlags, TopicFlags, FileFlags {
  format: 'hcs27' | 'tlog-proof' | 'cose';
  from?: string;
  renew?: string;
  size?: string;
}

/** The files of --file, or else the command's argument. */
type Leaves = HashedFile[] | string | undefined;

export function defineProve(program: Command, io: Io): void {
  addFileFlags(
    addTopicFlags(addPolicyFlags(addConnectionFlagsWithDefault(program.command('prove'), io))),
    'prove the entry that "add --file" logged for this file',
    'a string member that the entry has',
  )
    .summary('fetch a proof that an entry is logged, or that a log grew')
    .description(
      'fetch a proof that a log holds an entry, or with --from that it has only grown; verify it and print it',
    )
    .argument('[leaf]', 'an index, a leaf hash in hex, or a file of entries; with --from, the new size')
    .option(
      '--from <file|size>',
      'prove instead that the log extends an earlier head or proof, or its own tree of a size',
    )
    .addOption(
      new Option(
        '--renew <file>',
        "prove again, under the log's current key, what each proof or seal in a file shows",
      ).conflicts(['from', 'size', 'file', 'format', 'topic', 'policy', 'vkey']),
    )
    .option('--size <size>', 'prove against the tree of this size (default: the latest)')
    .addOption(
      new Option(
        '--format <format>',
        'cose is a binary receipt (RFC 9942); tlog-proof is built from C2SP tiles, and is checked with --policy or --vkey',
      )
        .choices(['hcs27', 'cose', 'tlog-proof'])
        .default('hcs27'),
    )
    .addOption(jsonOption().hideHelp())
    .addHelpText(
      'after',
      example(
        'treering prove entry.json --url http://127.0.0.1:8027 > proof.json',
        'treering prove --file app.tgz > proof.json',
        'treering prove entry.json --format cose > receipt.cose',
        'treering prove --from proof.json --url http://127.0.0.1:8027',
        'treering prove --renew proof.json --keys keys.json > renewed.json',
      ),
    )
    .action(prove.bind(null, io));
}

async function prove(io: Io, leaf: string | undefined, flags: ProveFlags): Promise<void> {
  if (flags.renew !== undefined) {
    if (leaf !== undefined) throw wrongCall('--renew takes no leaf, since each proof names its own');
    return (await import('../renew-proofs.js')).renewProofs(io, flags.renew, flags);
  }
  const isAnchored = (flags.topic ?? flags.payer ?? flags.mirror ?? flags.stream) !== undefined;
  if (isAnchored && (flags.format !== 'hcs27' || (flags.from ?? flags.size) !== undefined)) {
    throw wrongCall('with --topic the ledger decides the size, so it takes no --from, --size or --format');
  }
  if (flags.file && (leaf ?? flags.from) !== undefined)
    throw wrongCall('--file takes no leaf and no --from; give each file its own --file');
  const files = await hashFiles(io, flags);
  if (flags.format === 'tlog-proof') return proveFromTiles(io, files ?? leaf, flags);
  if (flags.format === 'cose') expectReceiptCall(io, leaf, flags);
  if (flags.from !== undefined && leaf !== undefined && flags.size !== undefined)
    throw wrongCall('give the new size only once');
  if (flags.from !== undefined && !/^\d+$/.test(flags.from)) {
    if (flags.from !== '-' && !existsSync(flags.from))
      throw wrongCall(`--from needs a size or a file, got ${quote(flags.from)}`);
    return (await import('../prove-from-file.js')).proveFromFile(io, flags.from, flags.size ?? leaf, flags);
  }
  if (flags.policy ?? flags.vkey) throw wrongCall('--policy and --vkey go with --format tlog-proof');
  const client = await connect(io, flags);
  if (flags.format === 'cose') return proveWithReceipt(io, client, files ?? leaf, flags);
  let proof: SignedAnswer | undefined;
  if (flags.from !== undefined) {
    proof = await client.consistencyProof(flags.from, flags.size ?? leaf);
    await io.printJson(proof);
  } else if (leaf === undefined && !files) {
    throw wrongCall(
      'name an index, a leaf hash, a file of entries or a --file, or give --from for a consistency proof',
    );
  } else {
    const proofOf = isAnchored
      ? await (await import('../../hedera/anchor.js')).anchoredProver(
          client,
          await checkpointTopicOf(flags),
          flags.stream,
        )
      : (name: string) => client.inclusionProof(name, flags.size);
    for (const file of files ?? []) {
      proof = await proveFile(client, file, proofOf).catch((error) => Promise.reject(about(file.name, error)));
      await io.printJson(proof);
    }
    for await (const { name, subject } of leaf === undefined ? [] : leavesNamedBy(io, leaf)) {
      proof = await proofOf(name).catch((error) => Promise.reject(about(subject, error)));
      await io.printJson(proof);
    }
  }
  noteWhatWasTrusted(io, flags, proof);
}

function expectReceiptCall(io: Io, leaf: string | undefined, { from, size, policy, vkey }: ProveFlags): void {
  if (size !== undefined || (from !== undefined && leaf !== undefined))
    throw wrongCall('a COSE receipt is always against the latest tree, so it takes no size');
  if (policy ?? vkey) throw wrongCall('--policy and --vkey go with --format tlog-proof');
  if (io.stdout.isTTY) throw wrongCall('a COSE receipt is binary, so send it to a file: add "> receipt.cose"');
}

async function proveWithReceipt(io: Io, client: Client, leaves: Leaves, flags: ProveFlags): Promise<void> {
  if (flags.from !== undefined) io.stdout.write(await client.consistencyReceipt(flags.from));
  else {
    const name = await onlyLeafIn(io, leaves);
    if (name === undefined) {
      throw wrongCall(
        'a COSE receipt is of one leaf: name an index, a leaf hash, a file of one entry or one --file, or give --from',
      );
    }
    io.stdout.write(await client.inclusionReceipt(name));
  }
  noteIfKeysAreServed(io, flags);
}

async function proveFromTiles(io: Io, leaves: Leaves, flags: ProveFlags): Promise<void> {
  const name = await onlyLeafIn(io, leaves);
  if (name === undefined || (flags.from ?? flags.size) !== undefined) {
    throw wrongCall("a tlog-proof is of one leaf in the log's checkpoint, so it takes no --from or --size");
  }
  const policy = await readPolicyText(io, flags);
  await io.printSigned(await fetchTlogProof(name, { ...(await clientOptions(io, flags)), policy }));
  noteIfNoPolicy(io, flags);
}

/** Returns the index or hash of the leaf that was named, or undefined if none or several were. */
async function onlyLeafIn(io: Io, leaves: Leaves): Promise<string | undefined> {
  const names = Array.isArray(leaves) ? leaves.map(({ entry }) => toHex(hashLeaf(entry))) : [];
  for await (const { name } of typeof leaves === 'string' ? leavesNamedBy(io, leaves) : [])
    if (names.push(name) > 1) break;
  return names.length === 1 ? names[0] : undefined;
}

/** Yields each leaf that the argument names: `name` is its index or hash, and `subject` is how an error refers to it. */
async function* leavesNamedBy(io: Io, argument: string): AsyncGenerator<{ name: string; subject: string }> {
  if (/^(\d+|[\da-f]{64})$/i.test(argument)) return yield { name: argument, subject: `leaf ${argument}` };
  if (argument !== '-' && !existsSync(argument)) {
    throw wrongCall(`${quote(argument)} is not an index, a leaf hash of 64 hex digits or a file`);
  }
  const input = io.input(argument);
  let position = 0;
  try {
    for await (const entry of entriesOf(input))
      yield { name: toHex(hashLeaf(entry)), subject: `${input.name}: entry ${++position}` };
  } catch (error) {
    throw suggestFileFlag(error);
  }
}
