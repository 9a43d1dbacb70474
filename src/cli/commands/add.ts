import type { Command } from 'commander';
import { count } from '../../errors.js';
import { batchesOf, checkEntries } from '../../io/entry-batches.js';
import { canBeReadTwice, fileInput } from '../../io/input.js';
import {
  addConnectionFlags,
  type ConnectionFlags,
  connect,
  noteWhatWasTrusted,
  type Signed,
} from '../connection-flags.js';
import type { Io } from '../io.js';
import { example, jsonOption } from '../options.js';
import { ProgressBar, withProgress } from '../progress.js';

export function defineAdd(program: Command, io: Io): void {
  addConnectionFlags(program.command('add'))
    .description('add entries to a log, and print one verified proof a line')
    .argument('<files...>', 'each a JSON object, an array of objects or JSON Lines; "-" is standard input')
    .addOption(jsonOption().hideHelp())
    .addHelpText('after', example('treering add releases.jsonl --url http://127.0.0.1:8027 > proofs.jsonl'))
    .action(add.bind(null, io));
}

async function add(io: Io, files: string[], flags: ConnectionFlags): Promise<void> {
  const client = await connect(io, flags);
  // Nothing can be taken out of a log, so a mistake on the last line must stop the first line from being sent.
  const paths = files.filter((file) => file !== '-' && canBeReadTwice(file));
  const checked = await withProgress(io, 'entries checked', (progress) => checkEntries(paths.map(fileInput), progress));
  const total = paths.length === files.length ? checked : undefined;
  const bar = new ProgressBar(io.stderr);
  let added = 0;
  let duplicates = 0;
  let lastProof: Signed | undefined;
  try {
    for await (const batch of batchesOf(files.map((file) => io.input(file)))) {
      const receipts = await client.appendCanonical(batch);
      if (io.stdout.isTTY) bar.clear();
      await io.printJson(...receipts.map(({ proof }) => proof));
      lastProof = receipts[0].proof;
      added += receipts.length;
      duplicates += receipts.filter(({ duplicate }) => duplicate).length;
      bar.show(total && added / total, `${count(added, 'entry', 'entries')} logged`);
    }
  } catch (error) {
    if (added > 0) io.note(`Stopped after ${count(added, 'entry', 'entries')}. Adding the same input again is safe.`);
    throw error;
  } finally {
    bar.clear();
  }
  io.note(
    `Logged ${count(added, 'entry', 'entries')}${duplicates > 0 ? `, of which the log already held ${duplicates}` : ''}.`,
  );
  noteWhatWasTrusted(io, flags, lastProof);
}
