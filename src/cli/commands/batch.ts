import { existsSync } from 'node:fs';
import { type Command, Option } from 'commander';
import type { Batch } from '../../batch/batch.js';
import { batchOfFiles, proveFiles } from '../../batch/files.js';
import { checkStoredProof, readBatch, writeBatch, writeSeal } from '../../batch/folder.js';
import { batchOfRecords, proveRecords } from '../../batch/records.js';
import { about, count, quote, TreeringError } from '../../errors.js';
import type { MerkleProof, Spelling } from '../../formats/trackforge/proof.js';
import { addConnectionFlags, type ConnectionFlags, connect, noteWhatWasTrusted } from '../connection-flags.js';
import { hashFiles } from '../file-entries.js';
import type { Io } from '../io.js';
import { example, jsonOption } from '../options.js';
import { withProgress } from '../progress.js';

const PROOFS_PER_WRITE = 256;

interface BuildFlags extends ConnectionFlags {
  out: string;
  hashes?: boolean;
  column?: string;
  file?: string[];
  canonical: Spelling;
  json?: boolean;
}

interface ProveFlags {
  all?: boolean;
  file?: string[];
}

export function defineBatch(program: Command, io: Io): void {
  const batch = program
    .command('batch')
    .summary('put a finished set of records or files under one root')
    .description('put a finished set of records or files under one root, with TrackForge proofs');
  addConnectionFlags(batch.command('build'), { needsUrl: false })
    .description('build a batch; with --url, also seal its root in that log')
    .argument('[inputs...]', 'files of records, as for "add"')
    .requiredOption('--out <dir>', 'the folder for the batch')
    .addOption(new Option('--file <files...>', 'files of any kind, each hashed byte for byte').conflicts('canonical'))
    .addOption(
      new Option('--hashes', 'the inputs list SHA-256 digests, as from sha256sum or in a CSV').conflicts('canonical'),
    )
    .option('--column <name>', "with --hashes: the name or number of a table's column of digests")
    .addOption(
      new Option('--canonical <spelling>', 'how records are spelled for hashing')
        .choices(['rfc8785', 'python'])
        .default('rfc8785'),
    )
    .addOption(jsonOption())
    .addHelpText(
      'after',
      example('treering batch build tracks.jsonl --out ./release', 'treering batch build --file *.wav --out ./masters'),
    )
    .action(build.bind(null, io));
  batch
    .command('prove')
    .description("print the proof of each record or file in a batch, as TrackForge's MerkleProof")
    .argument('<dir>', "the batch's folder")
    .argument('[leaf]', 'a leaf hash in hex, or a file of records')
    .option('--file <files...>', 'prove these files, by the SHA-256 of their bytes')
    .option('--all', 'prove every leaf')
    .addOption(jsonOption().hideHelp())
    .addHelpText('after', example('treering batch prove ./release track.json > proof.json'))
    .action(prove.bind(null, io));
  addConnectionFlags(batch.command('seal'))
    .description("append a batch's root to a log, and keep the signed proof as seal.json")
    .argument('<dir>', "the batch's folder")
    .addOption(jsonOption().hideHelp())
    .addHelpText('after', example('treering batch seal ./release --url https://log.example.com'))
    .action((dir: string, flags: ConnectionFlags) => seal(io, dir, readBatch(dir), flags));
}

async function build(io: Io, paths: string[], flags: BuildFlags): Promise<void> {
  const batch = await readInputs(io, paths, flags);
  writeBatch(flags.out, batch);
  if (flags.url) await seal(io, flags.out, batch, flags);
  const { rootHash, totalLeaves } = batch;
  await (flags.json
    ? io.printJson({ root_hash: rootHash, total_leaves: totalLeaves })
    : io.print(`Built a batch of ${count(totalLeaves, flags.file ? 'file' : 'record')} with the root ${rootHash}.`));
}

async function readInputs(io: Io, paths: string[], { file, hashes, column, canonical }: BuildFlags): Promise<Batch> {
  if (column !== undefined && !hashes) throw new TreeringError('invalid_argument', '--column goes with --hashes');
  if (paths.length === 0 && !file)
    throw new TreeringError(
      'invalid_argument',
      'name files of records, lists of digests with --hashes, or give --file',
    );
  if (paths.length > 0 && file && !hashes)
    throw new TreeringError(
      'invalid_argument',
      'a batch cannot hold both records and files; put all files after --file',
    );
  const inputs = paths.map((path) => io.input(path));
  if (file || hashes)
    return batchOfFiles((await hashFiles(io, { file })) ?? [], inputs, { column, note: (line) => io.note(line) });
  return withProgress(io, 'records read', (progress) => batchOfRecords(inputs, canonical, progress)).catch((error) => {
    throw ifNotJson(error, '--hashes reads a list of digests, and --file takes files of any kind');
  });
}

/** Adds advice to an error that says that an input is not JSON, and returns the error. */
function ifNotJson(error: unknown, advice: string): unknown {
  if (error instanceof TreeringError && ['invalid_json', 'invalid_encoding', 'not_an_object'].includes(error.code))
    error.message += `. ${advice}`;
  return error;
}

async function seal(io: Io, dir: string, batch: Batch, flags: ConnectionFlags): Promise<void> {
  const sealed = await batch.seal(await connect(io, flags)).catch((error) => {
    throw about(`the batch is built, but not sealed ("treering batch seal" tries again)`, error);
  });
  io.note(`Sealed as entry ${sealed.proof.leafIndex} of the log, in ${writeSeal(dir, sealed)}.`);
  noteWhatWasTrusted(io, flags, sealed.proof);
}

async function prove(io: Io, dir: string, leaf: string | undefined, { all, file }: ProveFlags): Promise<void> {
  if ([leaf, all, file].filter((given) => given !== undefined).length !== 1)
    throw new TreeringError('invalid_argument', 'give one of these: a leaf hash, a file of records, --file or --all');
  const batch = readBatch(dir);
  const files = await hashFiles(io, { file });
  const proofs = files
    ? proveFiles(batch, files)
    : leaf === undefined
      ? batch.proofs()
      : proofsNamedBy(io, batch, leaf);
  let unwritten: MerkleProof[] = [];
  for await (const proof of proofs) {
    checkStoredProof(dir, proof);
    if (unwritten.push(proof) < PROOFS_PER_WRITE) continue;
    await io.printJson(...unwritten);
    unwritten = [];
  }
  await io.printJson(...unwritten);
}

async function* proofsNamedBy(io: Io, batch: Batch, leaf: string): AsyncGenerator<MerkleProof> {
  if (/^[\da-f]{64}$/i.test(leaf)) return yield batch.prove(leaf);
  if (leaf !== '-' && !existsSync(leaf))
    throw new TreeringError('invalid_argument', `${quote(leaf)} is not a hash of 64 hex digits or a file`);
  try {
    yield* proveRecords(batch, io.input(leaf));
  } catch (error) {
    throw ifNotJson(error, '--file proves a file by the SHA-256 of its bytes');
  }
}
