import type { Command } from 'commander';
import { count, TreeringError } from '../../errors.js';
import { EXIT } from '../exit.js';
import type { Io } from '../io.js';
import { example, jsonOption } from '../options.js';
import { withProgress } from '../progress.js';
import { addStorageFlags, type StorageFlags } from '../storage-flags.js';

export function defineMigrate(program: Command, io: Io): void {
  addStorageFlags(program.command('migrate'), { hasLogFlag: false })
    .summary('move logs between SQLite and PostgreSQL')
    .description(
      "move a data folder's logs between SQLite and PostgreSQL, and retire the source; stop its servers first",
    )
    .requiredOption('--to <target>', 'a postgres:// URL, or "sqlite" for log.db in the data folder')
    .addOption(jsonOption())
    .addHelpText('after', example('treering migrate --data ./data --to postgres://db.example.com/treering'))
    .action(migrate.bind(null, io));
}

async function migrate(io: Io, { data, database, to, json }: StorageFlags & { to: string }): Promise<void> {
  const { migrateFolder } = await import('../../log/admin/migrate.js');
  if (to === 'sqlite' && !database) throw new TreeringError('invalid_argument', 'name the source with --database');
  const target = to === 'sqlite' ? undefined : to;
  await withProgress(io, 'entries', async (progress, clearBar) => {
    for await (const { log, report } of migrateFolder(data, database, target, progress)) {
      clearBar();
      const which = log === undefined ? 'the default log' : `the log "${log}"`;
      if (report?.damage.length) {
        io.exitCode = EXIT.failed;
        io.note(`The copy of ${which} is damaged: ${report.damage[0].detail}. Run "treering check" on the source.`);
      } else if (json) {
        await io.printJson({ log: log ?? null, treeSize: report && String(report.treeSize), heads: report?.heads });
      } else if (report) {
        const moved = `${count(report.treeSize, 'entry', 'entries')} and ${count(report.heads, 'head')}`;
        await io.print(`Moved ${which}: ${moved}, checked.`);
      } else await io.print(`Already moved: ${which}.`);
    }
  });
  if (io.exitCode !== EXIT.done) return;
  io.note(
    `The source is retired, and will not sign again. From now on, serve ${target ? 'with' : 'without'} --database.`,
  );
}
