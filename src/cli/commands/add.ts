import { Readable } from 'node:stream';
import type { Command } from 'commander';
import { appendInParts } from '../../client/split-batches.js';
import { count, quote, TreeringError } from '../../errors.js';
import type { EntrySigner } from '../../formats/rules/sign-entry.js';
import { batchesOf, checkEntries } from '../../io/entry-batches.js';
import { canBeReadTwice, type Input, streamInput } from '../../io/input.js';
import { withFileEntry } from '../../verify/hashed-file.js';
import { type ConnectionFlags, connect, noteWhatWasTrusted, type SignedAnswer } from '../connection-flags.js';
import { addFileFlags, type FileFlags, hashFiles, suggestFileFlag } from '../file-entries.js';
import type { Io } from '../io.js';
import { addConnectionFlagsWithDefault } from '../local-log.js';
import { example, jsonOption } from '../options.js';
import { readEntrySigner } from '../owner-keys.js';
import { ProgressBar, withProgress } from '../progress.js';

interface AddFlags extends ConnectionFlags, FileFlags {
  sign?: string;
}

/** The canonical entries to add. `total` is their number, if it is known before they are sent. */
interface Source {
  batches: AsyncIterable<Uint8Array[]>;
  total?: number;
}

export function defineAdd(program: Command, io: Io): void {
  addFileFlags(
    addConnectionFlagsWithDefault(program.command('add'), io),
    'log the SHA-256 of a file of any kind and size',
    'add a string member to the entry',
  )
    .description('add entries to a log, and print a verified proof for each')
    .argument(
      '[files...]',
      'files that each hold a JSON object, an array of objects or JSON Lines, plain or gzipped; "-" is standard input',
    )
    .option('--sign <file>', "sign each entry with an owner's private key; each proof then carries its entry")
    .addOption(jsonOption().hideHelp())
    .addHelpText(
      'after',
      example(
        'treering add releases.jsonl --url https://log.example.com > proofs.jsonl',
        'treering add release.json --sign acme.pem > proof.json',
        'treering add --file app.tgz --set name=app > proof.json',
      ),
    )
    .action((files, flags) =>
      add(io, files, flags).catch((error) => Promise.reject(flags.file ? error : suggestFileFlag(error))),
    );
}

async function openSource(io: Io, files: string[], flags: FileFlags, signer: EntrySigner | undefined): Promise<Source> {
  if (files.length > 0 && flags.file) {
    const message = `${quote(files[0])} has no --file before it; give each file its own, and add files of entries apart`;
    throw new TreeringError('invalid_argument', message);
  }
  const hashed = await hashFiles(io, flags);
  if (hashed) return { batches: batchesOf([linesInput(hashed.map(({ entry }) => entry))]), total: hashed.length };
  if (files.length === 0)
    throw new TreeringError('invalid_argument', 'name files of entries, "-" for standard input, or a --file');
  // Nothing can be taken out of a log, so a mistake on the last line must stop the first line from being sent.
  const inputs = files.filter((file) => file !== '-' && canBeReadTwice(file)).map((path) => io.input(path));
  const checked = await withProgress(io, 'entries checked', (progress) =>
    checkEntries(inputs, progress, signer?.check.bind(signer)),
  );
  const total = inputs.length === files.length ? checked : undefined;
  return { batches: batchesOf(files.map((file) => io.input(file))), total };
}

function linesInput(entries: Uint8Array[]): Input {
  return streamInput('--file', () => Readable.from(entries));
}

async function* signedBy(signer: EntrySigner, batches: Source['batches']): Source['batches'] {
  for await (const batch of batches) yield await signer.signAll(batch);
}

function suggestSignFlag(error: unknown): unknown {
  if (error instanceof TreeringError && error.code === 'not_owner' && error.message.endsWith('no "signature"'))
    error.message += ". Sign it with the owner's private key: --sign FILE";
  return error;
}

async function add(io: Io, files: string[], flags: AddFlags): Promise<void> {
  const client = await connect(io, flags);
  const signer = flags.sign === undefined ? undefined : await readEntrySigner(io.input(flags.sign));
  const { batches, total } = await openSource(io, files, flags, signer);
  const bar = new ProgressBar(io.stderr);
  let added = 0;
  let duplicates = 0;
  let lastProof: SignedAnswer | undefined;
  try {
    for await (const { entries, receipts } of appendInParts(client, signer ? signedBy(signer, batches) : batches)) {
      if (io.stdout.isTTY) bar.clear();
      await io.printJson(
        ...receipts.map(({ proof }, i) => (flags.file || signer ? withFileEntry(proof, entries[i]) : proof)),
      );
      lastProof = receipts[0].proof;
      added += receipts.length;
      duplicates += receipts.filter(({ duplicate }) => duplicate).length;
      bar.show(total && added / total, `${count(added, 'entry', 'entries')} logged`);
    }
  } catch (error) {
    if (added > 0) io.note(`Stopped after ${count(added, 'entry', 'entries')}. Adding the same input again is safe.`);
    throw suggestSignFlag(error);
  } finally {
    bar.clear();
  }
  io.note(
    `Logged ${count(added, 'entry', 'entries')}${duplicates > 0 ? `, of which the log already held ${duplicates}` : ''}.`,
  );
  noteWhatWasTrusted(io, flags, lastProof);
}
