import { statSync } from 'node:fs';
import type { Command } from 'commander';
import { canonicalRecord } from '../../formats/json/records.js';
import { batchesOf } from '../../io/entry-batches.js';
import { recordsOf } from '../../io/input.js';
import { count, type Io } from '../io.js';
import { type ConnectionFlags, connect, example, jsonOption, noteUnpinned, withConnection } from '../options.js';
import { ProgressBar, withProgress } from '../progress.js';

export function defineAdd(program: Command, io: Io): void {
  withConnection(program.command('add'))
    .description('add entries to a log, and print one verified proof a line')
    .argument('<files...>', 'each a JSON object, an array of objects or JSON Lines; "-" is standard input')
    .addOption(jsonOption().hideHelp())
    .addHelpText('after', example('treering add releases.jsonl --url http://127.0.0.1:8027 > proofs.jsonl'))
    .action(add.bind(null, io));
}

async function add(io: Io, files: string[], flags: ConnectionFlags): Promise<void> {
  const client = await connect(io, flags);
  const total = await checkFirst(io, files);
  const bar = new ProgressBar(io.stderr);
  let added = 0;
  let duplicates = 0;
  try {
    for await (const batch of batchesOf(files.map((file) => io.input(file)))) {
      const receipts = await client.appendCanonical(batch);
      if (io.stdout.isTTY) bar.clear();
      await io.printJson(...receipts.map(({ proof }) => proof));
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
  noteUnpinned(io, flags);
}

/**
 * Reads the files through once, since nothing can be taken out of a log: a mistake on the last line must stop the
 * first from being sent. Returns the number of entries, unless some input is a pipe, which can be read only once.
 */
function checkFirst(io: Io, files: string[]): Promise<number | undefined> {
  return withProgress(io, 'entries checked', async (progress) => {
    const stats = files.map((file) => (file === '-' ? undefined : statSync(file, { throwIfNoEntry: false })));
    const readable = files.filter(
      (file, i) => file !== '-' && !stats[i]?.isFIFO() && !stats[i]?.isCharacterDevice() && !stats[i]?.isSocket(),
    );
    let entries = 0;
    for (const file of readable) {
      for await (const items of recordsOf(io.input(file), canonicalRecord)) {
        entries += items.length;
        progress(entries);
      }
    }
    return readable.length === files.length ? entries : undefined;
  });
}
