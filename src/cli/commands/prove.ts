import { existsSync } from 'node:fs';
import { type Command, Option } from 'commander';
import type { Client } from '../../client/client.js';
import { fetchTlogProof } from '../../client/tlog-proof.js';
import { about, quote, TreeringError } from '../../errors.js';
import { toHex } from '../../formats/hcs27/encoding.js';
import { canonicalEntry } from '../../formats/json/entry.js';
import { hashLeaf } from '../../formats/merkle/hash.js';
import { readQuestion } from '../../formats/rules/question.js';
import { entriesOf } from '../../io/input.js';
import { type ConnectionFlags, clientOptions, connect, noteWhatWasTrusted, type Signed } from '../connection-flags.js';
import {
  addFileFlags,
  type FileFlags,
  type HashedFile,
  hashFiles,
  suggestFileFlag,
  withFileEntry,
} from '../file-entries.js';
import { addTopicFlags, checkpointTopicOf, type TopicFlags } from '../hedera-flags.js';
import type { Io } from '../io.js';
import { addConnectionFlagsWithDefault } from '../local-log.js';
import { example, jsonOption } from '../options.js';
import { addPolicyFlags, type PolicyFlags, readPolicyText } from '../policy-flags.js';

interface ProveFlags extends ConnectionFlags, PolicyFlags, TopicFlags, FileFlags {
  format: 'hcs27' | 'tlog-proof';
  from?: string;
  size?: string;
}

export function defineProve(program: Command, io: Io): void {
  addFileFlags(
    addTopicFlags(addPolicyFlags(addConnectionFlagsWithDefault(program.command('prove'), io))),
    'prove the entry that "add --file" logged for this file',
    'a string member that the entry has',
  )
    .description('fetch a proof from a log, verify it and print it')
    .argument('[leaf]', 'an index, a leaf hash in hex, or a file of entries; with --from, the new size')
    .option(
      '--from <file|size>',
      'prove instead that the log extends an earlier head or proof, or its own tree of a size',
    )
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
        'treering prove --file app.tgz > proof.json',
        'treering prove --from proof.json --url http://127.0.0.1:8027',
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
  if (flags.file && (leaf ?? flags.from) !== undefined)
    throw new TreeringError('invalid_argument', '--file takes no leaf and no --from; give each file its own --file');
  const files = await hashFiles(io, flags);
  if (flags.format === 'tlog-proof') return proveFromTiles(io, files ?? leaf, flags);
  if (flags.from !== undefined && leaf !== undefined && flags.size !== undefined)
    throw new TreeringError('invalid_argument', 'give the new size only once');
  if (flags.from !== undefined && !/^\d+$/.test(flags.from)) {
    if (flags.from !== '-' && !existsSync(flags.from))
      throw new TreeringError('invalid_argument', `--from needs a size or a file, got ${quote(flags.from)}`);
    return (await import('../prove-from-file.js')).proveFromFile(io, flags.from, flags.size ?? leaf, flags);
  }
  if (flags.policy ?? flags.vkey)
    throw new TreeringError('invalid_argument', '--policy and --vkey go with --format tlog-proof');
  const client = await connect(io, flags);
  let proof: Signed | undefined;
  if (flags.from !== undefined) {
    proof = await client.consistencyProof(flags.from, flags.size ?? leaf);
    await io.printJson(proof);
  } else if (leaf === undefined && !files) {
    throw new TreeringError(
      'invalid_argument',
      'name an index, a leaf hash, a file of entries or a --file, or give --from for a consistency proof',
    );
  } else {
    const proofOf = isAnchored
      ? await (await import('../../hedera/audit.js')).anchoredProver(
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

/** Proves the entry that `add` makes of a file. Failing that, the log's index may know an entry with more in it. */
async function proveFile(
  client: Client,
  file: HashedFile,
  proofOf: (leaf: string) => Promise<Signed>,
): Promise<Signed> {
  const prove = async (entry: Uint8Array): Promise<Signed> =>
    withFileEntry(await proofOf(toHex(hashLeaf(entry))), entry);
  try {
    return await prove(file.entry);
  } catch (error) {
    if (!(error instanceof TreeringError) || error.code !== 'not_found') throw error;
    const answer = await client.lookupPages(readQuestion(file.conditions[0]), {}).catch((refusal) => {
      const hasNoIndex = refusal.code === 'invalid_argument' || refusal.code === 'not_found';
      if (!hasNoIndex) throw refusal;
      error.message += '; if the file was added with --set, give the same --set here';
      throw error;
    });
    for await (const page of answer.pages) {
      const found = page.find(({ entry }) => !file.mismatchIn(entry));
      if (found) return prove(canonicalEntry(JSON.stringify(found.entry)));
    }
    throw error;
  }
}

async function proveFromTiles(io: Io, leaf: HashedFile[] | string | undefined, flags: ProveFlags): Promise<void> {
  const names = Array.isArray(leaf) ? leaf.map(({ entry }) => toHex(hashLeaf(entry))) : [];
  for await (const { name } of typeof leaf === 'string' ? leavesNamedBy(io, leaf) : []) if (names.push(name) > 1) break;
  if (names.length !== 1 || (flags.from ?? flags.size) !== undefined) {
    throw new TreeringError(
      'invalid_argument',
      "a tlog-proof is of one leaf in the log's checkpoint, so it takes no --from or --size",
    );
  }
  const policy = await readPolicyText(io, flags);
  await io.printSigned(await fetchTlogProof(names[0], { ...(await clientOptions(io, flags)), policy }));
  if (policy === undefined)
    io.note('Checked against the key that the log itself shows; give --policy or --vkey to use your own copy.');
}

/** Yields each leaf that the argument names: `name` is its index or hash, and `subject` is how an error refers to it. */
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
  try {
    for await (const entry of entriesOf(input))
      yield { name: toHex(hashLeaf(entry)), subject: `${input.name}: entry ${++position}` };
  } catch (error) {
    throw suggestFileFlag(error);
  }
}
