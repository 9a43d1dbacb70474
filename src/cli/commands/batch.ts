import { existsSync } from 'node:fs';
import { type Command, Option } from 'commander';
import type { Batch } from '../../batch/batch.js';
import { checkStoredProof, readBatch, writeBatch, writeSeal } from '../../batch/folder.js';
import { buildBatch, proveRecords } from '../../batch/records.js';
import { about, count, quote, TreeringError } from '../../errors.js';
import type { MerkleProof, Spelling } from '../../formats/trackforge/proof.js';
import { addConnectionFlags, type ConnectionFlags, connect, noteWhatWasTrusted } from '../connection-flags.js';
import type { Io } from '../io.js';
import { example, jsonOption } from '../options.js';
import { withProgress } from '../progress.js';

const PROOFS_PER_WRITE = 256;

interface BuildFlags extends ConnectionFlags {
  out: string;
  hashes?: boolean;
  canonical: Spelling;
  json?: boolean;
}

export function defineBatch(program: Command, io: Io): void {
  const batch = program
    .command('batch')
    .description('put a finished set of records under one root, with TrackForge proofs');
  addConnectionFlags(batch.command('build'), { needsUrl: false })
    .description('build a batch; with --url, also seal its root in that log')
    .argument('<files...>', 'records, as for "add"')
    .requiredOption('--out <dir>', 'the folder for the batch')
    .addOption(new Option('--hashes', 'the files hold SHA-256 digests in hex, one a line').conflicts('canonical'))
    .addOption(
      new Option('--canonical <spelling>', 'how records are spelled for hashing')
        .choices(['rfc8785', 'python'])
        .default('rfc8785'),
    )
    .addOption(jsonOption())
    .addHelpText('after', example('treering batch build tracks.jsonl --out ./release'))
    .action(build.bind(null, io));
  batch
    .command('prove')
    .description('print MerkleProof objects, one a line')
    .argument('<dir>', "the batch's folder")
    .argument('[leaf]', 'a leaf hash in hex, or a file of records')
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

async function build(io: Io, files: string[], flags: BuildFlags): Promise<void> {
  const inputs = files.map((file) => io.input(file));
  const canonical = flags.hashes ? undefined : flags.canonical;
  const batch = await withProgress(io, 'records read', (progress) => buildBatch(inputs, canonical, progress));
  writeBatch(flags.out, batch);
  if (flags.url) await seal(io, flags.out, batch, flags);
  const { rootHash, totalLeaves } = batch;
  await (flags.json
    ? io.printJson({ root_hash: rootHash, total_leaves: totalLeaves })
    : io.print(`Built a batch of ${count(totalLeaves, 'record')} with the root ${rootHash}.`));
}

async function seal(io: Io, dir: string, batch: Batch, flags: ConnectionFlags): Promise<void> {
  const sealed = await batch.seal(await connect(io, flags)).catch((error) => {
    throw about(`the batch is built, but not sealed ("treering batch seal" tries again)`, error);
  });
  io.note(`Sealed as entry ${sealed.proof.leafIndex} of the log, in ${writeSeal(dir, sealed)}.`);
  noteWhatWasTrusted(io, flags, sealed.proof);
}

async function prove(io: Io, dir: string, leaf: string | undefined, { all }: { all?: boolean }): Promise<void> {
  if ((leaf === undefined) === !all)
    throw new TreeringError('invalid_argument', 'name a leaf hash or a file of records, or give --all');
  const batch = readBatch(dir);
  const proofs = leaf === undefined ? batch.proofs() : proofsNamedBy(io, batch, leaf);
  let unwritten: MerkleProof[] = [];
  for await (const proof of proofs) {
    checkStoredProof(dir, proof);
    if (unwritten.push(proof) < PROOFS_PER_WRITE) continue;
    await io.printJson(...unwritten);
    unwritten = [];
  }
  await io.printJson(...unwritten);
}

function proofsNamedBy(io: Io, batch: Batch, leaf: string): Iterable<MerkleProof> | AsyncIterable<MerkleProof> {
  if (/^[\da-f]{64}$/i.test(leaf)) return [batch.prove(leaf)];
  if (leaf === '-' || existsSync(leaf)) return proveRecords(batch, io.input(leaf));
  throw new TreeringError('invalid_argument', `${quote(leaf)} is not a hash of 64 hex digits or a file`);
}
