// What `check` and `backup` share: they visit each log of a data folder, and print a report of each.
import { count } from '../errors.js';
import type { CheckReport } from '../log/admin/check.js';
import type { StoredLog } from '../log/admin/stored-log.js';
import { EXIT, exitCodeOf } from './exit.js';
import type { Io } from './io.js';
import type { StorageFlags } from './storage-flags.js';

export const EVERY_LOG = { log: 'only this named log (default: every log)' };

/** Calls `work` for each log that the flags cover. A named log that fails is noted, and sets the exit code. */
export async function visitLogs(io: Io, flags: StorageFlags, work: (each: StoredLog) => Promise<void>): Promise<void> {
  const { forEachLog } = await import('../log/admin/stored-log.js');
  await forEachLog(flags, work, (log, error) => {
    io.exitCode ||= exitCodeOf(error.code);
    io.note(`The log "${log}" failed: ${error.message}`);
  });
}

/** `success` ends the sentence "The log …" for a sound log. Damage sets the exit code. */
export async function printCheckReport(
  io: Io,
  report: CheckReport,
  { json, log, success }: { json?: boolean; log?: string; success: string },
): Promise<void> {
  const { isRepairable } = await import('../log/admin/repair.js');
  const { treeSize, heads, damage } = report;
  const sound = damage.length === 0;
  const repairable = isRepairable(report);
  if (!sound) io.exitCode = EXIT.failed;
  if (json) {
    const listed = damage.map((each) => ({ ...each, index: String(each.index) }));
    return io.printJson({ log: log ?? null, sound, treeSize: String(treeSize), heads, repairable, damage: listed });
  }
  const subject = log === undefined ? 'The log' : `The log "${log}"`;
  if (sound)
    return io.print(`${subject} ${success}: ${count(treeSize, 'entry', 'entries')} and ${count(heads, 'head')}.`);
  await io.print(
    `${subject} is damaged, first at index ${damage[0].index}:`,
    ...damage.map(({ detail }) => `  ${detail}`),
    repairable
      ? 'The entries are whole, so "treering check --repair" can mend this.'
      : damage[0].kind === 'notice'
        ? 'The log has signed a false index. docs/rules.md says how to go on.'
        : `This cannot be rebuilt. Restore it from ${damage[0].kind === 'guard' ? 'a newer copy' : 'a backup'}.`,
  );
}
