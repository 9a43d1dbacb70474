import type { Command } from 'commander';
import type { CheckReport } from '../../log/check.js';
import { EXIT } from '../exit.js';
import { type LocalFlags, withLocal, withStore } from '../local.js';
import { example, jsonOption } from '../options.js';
import { count, note, print, printJson } from '../output.js';
import { withProgress } from '../progress.js';

export function defineCheck(program: Command): void {
  withLocal(program.command('check'))
    .description('rehash every entry, node and head of a log, which may be running')
    .option('--repair', 'rebuild damaged tree nodes, if the entries still give the signed root')
    .addOption(jsonOption())
    .addHelpText('after', example('treering check --data ./data'))
    .action(async (flags: LocalFlags & { repair?: boolean }) => {
      const { checkLog } = await import('../../log/check.js');
      const check = (): Promise<CheckReport> =>
        withStore(flags, 'read', (store) => withProgress('entries checked', (progress) => checkLog(store, progress)));
      let report = await check();
      let repaired = 0;
      for (
        let last = '';
        flags.repair && report.repairs.length > 0 && report.damage[0].detail !== last;
        report = await check()
      ) {
        last = report.damage[0].detail;
        await withStore(flags, 'write', (store) => store.replaceTiles(report.repairs));
        repaired += report.repairs.length;
      }
      if (repaired > 0)
        note(`Rebuilt ${count(repaired, 'tile')}. Restart a running server, so that it reads them again.`);
      await printReport(report, flags, 'The log is sound');
    });
}

export function defineBackup(program: Command): void {
  withLocal(program.command('backup'))
    .description("copy a log's database, which may be running, and check the copy")
    .argument('<target>', 'a new or empty folder')
    .addOption(jsonOption())
    .addHelpText('after', example('treering backup --data ./data ./backup-monday'))
    .action(async (target: string, flags: LocalFlags) => {
      const { backUp } = await import('../../log/backup.js');
      const { DataFolder } = await import('../../log/folder.js');
      const [from, to] = [new DataFolder(flags.data, flags.log), new DataFolder(target)];
      const report = await withStore(flags, 'read', (store) =>
        withProgress('entries', (progress) => backUp(store, to, progress)),
      );
      await printReport(report, flags, `Copied to ${to.database} and checked`);
      note(
        report.damage.length > 0
          ? 'No backup was kept.'
          : `The private keys are not in it: keep a copy of ${from.keys.path} apart.`,
      );
    });
}

async function printReport(
  { treeSize, heads, damage, repairs }: CheckReport,
  { json }: LocalFlags,
  success: string,
): Promise<void> {
  const sound = damage.length === 0;
  const repairable = repairs.length > 0;
  if (!sound) process.exitCode = EXIT.failed;
  if (json) {
    const listed = damage.map((each) => ({ ...each, index: String(each.index) }));
    return printJson({ sound, treeSize: String(treeSize), heads, repairable, damage: listed });
  }
  if (sound) return print(`${success}: ${count(treeSize, 'entry', 'entries')} and ${count(heads, 'head')}.`);
  await print(
    `The log is damaged, first at index ${damage[0].index}:`,
    ...damage.map(({ detail }) => `  ${detail}`),
    repairable
      ? 'The entries are whole, so "treering check --repair" can rebuild the tiles.'
      : 'This cannot be rebuilt. Restore it from a backup.',
  );
}
