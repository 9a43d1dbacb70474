import type { Command } from 'commander';
import { count } from '../../errors.js';
import type { StoredLog } from '../../log/admin/stored-log.js';
import type { Guards } from '../../log/safety/guard-folder.js';
import type { Store } from '../../store/store.js';
import { EVERY_LOG, visitLogs } from '../check-report.js';
import type { Io } from '../io.js';
import { example, jsonOption } from '../options.js';
import { addStorageFlags, type StorageFlags } from '../storage-flags.js';

export function defineRecovery(program: Command, io: Io): void {
  addStorageFlags(program.command('confirm-database'), EVERY_LOG)
    .summary('let a log sign again on a copied or promoted database')
    .description(
      'let a log sign on a database that was copied, restored or promoted; a running server needs no restart',
    )
    .addOption(jsonOption())
    .addHelpText(
      'after',
      '\nYou vouch that this database has every commit, and that no other copy of it will be served.',
    )
    .addHelpText(
      'after',
      example('treering confirm-database --data ./data --database postgres://db.example.com/treering'),
    )
    .action((flags: StorageFlags) => visitLogs(io, flags, (each) => confirm(io, each, flags)));
  addStorageFlags(program.command('reset-clock'), EVERY_LOG)
    .summary("correct the heads' time after the clock ran ahead")
    .description("let heads go back to this machine's time, after a wrong clock dated them in the future")
    .addOption(jsonOption())
    .addHelpText('after', example('treering reset-clock --data ./data'))
    .action((flags: StorageFlags) => visitLogs(io, flags, (each) => reset(io, each, flags)));
}

async function withGuards<T>(stored: StoredLog, work: (store: Store, guards: Guards) => Promise<T>): Promise<T> {
  const { withStore } = await import('../../log/admin/stored-log.js');
  const { GuardFolder } = await import('../../log/safety/guard-folder.js');
  return withStore(stored, 'write', (store, { keys }) => {
    keys.expectPresent();
    return work(store, new GuardFolder(keys));
  });
}

function subjectOf({ log }: StoredLog): string {
  return log === undefined ? 'The log' : `The log "${log}"`;
}

async function confirm(io: Io, stored: StoredLog, { json }: StorageFlags): Promise<void> {
  const { confirmDatabase } = await import('../../log/admin/recover.js');
  const { treeSize, wasInDoubt } = await withGuards(stored, confirmDatabase);
  if (json) return io.printJson({ log: stored.log ?? null, treeSize: String(treeSize), changed: wasInDoubt });
  const entries = count(treeSize, 'entry', 'entries');
  await io.print(
    `${subjectOf(stored)} ${wasInDoubt ? 'now' : 'already'} signs on this database, which has ${entries}.`,
  );
}

async function reset(io: Io, stored: StoredLog, { json }: StorageFlags): Promise<void> {
  const { resetClock } = await import('../../log/admin/recover.js');
  const done = await withGuards(stored, resetClock);
  if (json) return io.printJson({ log: stored.log ?? null, reset: done ?? null });
  if (!done) return io.print(`${subjectOf(stored)} needs no reset.`);
  const [wrong, right] = [done.wrongTimestamp, done.timestamp].map((seconds) => new Date(seconds * 1000).toISOString());
  await io.print(`${subjectOf(stored)} goes back from ${wrong} to ${right}. Its /v1/info tells auditors of the reset.`);
}
