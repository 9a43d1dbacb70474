import type { Command } from 'commander';
import { messageOf, TreeringError } from '../../errors.js';
import type { CheckReport } from '../../log/admin/check.js';
import { EXIT, exitCodeOf } from '../exit.js';
import { count, type Io } from '../io.js';
import { type LocalFlags, withLocal, withStore } from '../local.js';
import { example, jsonOption } from '../options.js';
import { withProgress } from '../progress.js';

const ONLY = { log: 'only this named log (default: every log of the folder)' };

export function defineCheck(program: Command, io: Io): void {
  withLocal(program.command('check'), ONLY)
    .description('rehash every entry, node and head of a log, which may be running')
    .option('--repair', 'rebuild damaged tree nodes, if the entries still give the signed root')
    .addOption(jsonOption())
    .addHelpText('after', example('treering check --data ./data'))
    .action((flags: LocalFlags & { repair?: boolean }) =>
      forEachLog(io, flags, async (one) => {
        const report = await check(io, one);
        await printReport(io, flags.repair ? await repair(io, one, report) : report, one, 'is sound');
      }),
    );
}

export function defineBackup(program: Command, io: Io): void {
  withLocal(program.command('backup'), ONLY)
    .description("copy a log's database, which may be running, and check the copy")
    .argument('<target>', 'a new or empty folder')
    .addOption(jsonOption())
    .addHelpText('after', example('treering backup --data ./data ./backup-monday'))
    .action(async (target: string, flags: LocalFlags) => {
      const { backUp } = await import('../../log/admin/backup.js');
      const { DataFolder } = await import('../../log/open/data-folder.js');
      await forEachLog(io, flags, async (one) => {
        const to = new DataFolder(target, flags.log === undefined ? one.log : undefined);
        const report = await withStore(one, 'read', (store) =>
          withProgress(io, 'entries', (progress) => backUp(store, to, progress)),
        );
        await printReport(io, report, one, `is copied to ${to.database} and checked`);
        const { keys } = new DataFolder(one.data, one.log);
        io.note(
          report.damage.length > 0
            ? 'No backup of it was kept.'
            : `Its private keys are not in the copy: keep ${keys.path}/*.pem apart, but never the guard.`,
        );
      });
    });
}

/** A named log that cannot be opened does not keep the others from their turn. */
async function forEachLog(io: Io, flags: LocalFlags, work: (one: LocalFlags) => Promise<void>): Promise<void> {
  const { DataFolder } = await import('../../log/open/data-folder.js');
  await work(flags);
  for (const log of flags.log === undefined ? new DataFolder(flags.data).namedLogs() : []) {
    await work({ ...flags, log }).catch((error) => {
      if (!(error instanceof TreeringError)) throw error;
      io.exitCode ||= exitCodeOf(error.code);
      io.note(`The log "${log}" failed: ${error.message}`);
    });
  }
}

async function check(io: Io, flags: LocalFlags): Promise<CheckReport> {
  const { checkLog } = await import('../../log/admin/check.js');
  const { Guards } = await import('../../log/safety/rollback-check.js');
  return withStore(flags, 'read', (store, { keys }) => {
    let guards: InstanceType<typeof Guards> | undefined;
    try {
      guards = new Guards(keys, undefined);
    } catch (error) {
      io.note(`The guard was not compared: ${messageOf(error)}`);
    }
    return withProgress(io, 'entries checked', (progress) => checkLog(store, progress, guards));
  });
}

function isRepairable({ repairs, falseCheckpoint }: CheckReport): boolean {
  return repairs.length > 0 || falseCheckpoint !== undefined;
}

/** Repairs and checks again, for as long as that gets further. */
async function repair(io: Io, flags: LocalFlags, first: CheckReport): Promise<CheckReport> {
  const { RECORD_NAMES } = await import('../../log/records/records.js');
  let report = first;
  for (let last = ''; isRepairable(report) && report.damage[0].detail !== last; report = await check(io, flags)) {
    const { damage, repairs, falseCheckpoint } = report;
    last = damage[0].detail;
    await withStore<unknown>(flags, 'write', (store) =>
      falseCheckpoint === undefined
        ? store.replaceTiles(repairs)
        : store.swapRecord(RECORD_NAMES.checkpoint, falseCheckpoint, undefined),
    );
    io.note(
      falseCheckpoint === undefined
        ? `Rebuilt ${count(repairs.length, 'tile')}. Restart a running server, so that it reads them again.`
        : 'Dropped the stored checkpoint. The server signs another.',
    );
  }
  return report;
}

async function printReport(io: Io, report: CheckReport, { json, log }: LocalFlags, success: string): Promise<void> {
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
      : 'This cannot be rebuilt. Restore it from a backup.',
  );
}
