import { existsSync } from 'node:fs';
import { type Command, Option } from 'commander';
import { Batch, Digests } from '../../batch/batch.js';
import { readDigestList } from '../../batch/digest-list.js';
import { damagedBatch, readBatch, writeBatch, writeSeal } from '../../batch/folder.js';
import { about, quote, TreeringError } from '../../errors.js';
import { toHex } from '../../formats/hcs27/encoding.js';
import { canonicalRecord, type JsonRecord } from '../../formats/json/records.js';
import { sha256 } from '../../formats/merkle/hash.js';
import { checkMerkleProof, hashRecord, type MerkleProof, type Spelling } from '../../formats/trackforge/proof.js';
import { recordsOf, recordText } from '../../io/input.js';
import { count, type Io } from '../io.js';
import { type ConnectionFlags, connect, example, jsonOption, noteUnpinned, withConnection } from '../options.js';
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
  withConnection(batch.command('build'), { needsUrl: false })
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
  withConnection(batch.command('seal'))
    .description("append a batch's root to a log, and keep the signed proof as seal.json")
    .argument('<dir>', "the batch's folder")
    .addOption(jsonOption().hideHelp())
    .addHelpText('after', example('treering batch seal ./release --url https://log.example.com'))
    .action((dir: string, flags: ConnectionFlags) => seal(io, dir, readBatch(dir), flags));
}

function hasher(spelling: Spelling): (record: JsonRecord) => Uint8Array {
  return (record) =>
    spelling === 'python' ? hashRecord(recordText(record), spelling) : sha256(canonicalRecord(record));
}

async function build(io: Io, files: string[], flags: BuildFlags): Promise<void> {
  const digests = new Digests();
  const inputs = files.map((file) => io.input(file));
  const starts: number[] = [];
  await withProgress(io, 'records read', async (progress) => {
    for (const input of inputs) {
      starts.push(digests.count);
      if (flags.hashes)
        await readDigestList(input.chunks, digests).catch((error) => Promise.reject(about(input.name, error)));
      else {
        for await (const hashes of recordsOf(input, hasher(flags.canonical))) {
          for (const hash of hashes) digests.add(hash);
          progress(digests.count);
        }
      }
    }
  });
  const batch = Batch.of(digests, flags.hashes ? undefined : flags.canonical, (position) => {
    const file = starts.findLastIndex((start) => start <= position);
    return `${flags.hashes ? 'digest' : 'record'} ${position - starts[file] + 1} of ${inputs[file].name}`;
  });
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
  noteUnpinned(io, flags);
}

async function prove(io: Io, dir: string, leaf: string | undefined, { all }: { all?: boolean }): Promise<void> {
  if ((leaf === undefined) === !all)
    throw new TreeringError('invalid_argument', 'name a leaf hash or a file of records, or give --all');
  const batch = readBatch(dir);
  let checked: MerkleProof[] = [];
  for await (const proof of leaf === undefined ? batch.proofs() : proofsOf(io, batch, leaf)) {
    try {
      checkMerkleProof(proof);
    } catch {
      throw damagedBatch(dir);
    }
    if (checked.push(proof) < PROOFS_PER_WRITE) continue;
    await io.printJson(...checked);
    checked = [];
  }
  await io.printJson(...checked);
}

async function* proofsOf(io: Io, batch: Batch, leaf: string): AsyncGenerator<MerkleProof> {
  if (/^[\da-f]{64}$/i.test(leaf)) return yield batch.prove(leaf);
  if (leaf !== '-' && !existsSync(leaf))
    throw new TreeringError('invalid_argument', `${quote(leaf)} is not a hash of 64 hex digits or a file`);
  const proveRecord = (record: JsonRecord): MerkleProof => {
    // Ready digests may have been made in either spelling.
    const spellings: Spelling[] = batch.spelling ? [batch.spelling] : ['python', 'rfc8785'];
    for (const spelling of spellings) {
      try {
        return batch.prove(toHex(hasher(spelling)(record)));
      } catch (error) {
        if (!(error instanceof TreeringError) || error.code !== 'not_found') throw error;
      }
    }
    throw new TreeringError('not_found', `record ${record.position + 1} is not in the batch`);
  };
  for await (const proofs of recordsOf(io.input(leaf), proveRecord)) yield* proofs;
}
