import type { Command } from 'commander';
import { EVERY_LOG, printCheckReport, visitLogs } from '../check-report.js';
import type { Io } from '../io.js';
import { example, jsonOption } from '../options.js';
import { withProgress } from '../progress.js';
import { addStorageFlags, type StorageFlags } from '../storage-flags.js';

export function defineBackup(program: Command, io: Io): void {
  addStorageFlags(program.command('backup'), EVERY_LOG)
    .summary("copy a log's database, and check the copy")
    .description("copy a log's database and check the copy; the log may be running, and its keys are not copied")
    .argument('<target>', 'a new or empty folder')
    .addOption(jsonOption())
    .addHelpText('after', example('treering backup --data ./data ./backup-monday'))
    .action(backup.bind(null, io));
}

async function backup(io: Io, target: string, flags: StorageFlags): Promise<void> {
  const { backUpLog } = await import('../../log/admin/backup.js');
  const { DataFolder } = await import('../../log/open/data-folder.js');
  await visitLogs(io, flags, async (each) => {
    // A backup of every log has the layout of the data folder. One log that --log picks goes to the top of the target.
    const to = new DataFolder(target, flags.log === undefined ? each.log : undefined);
    const { report, database, keys } = await withProgress(io, 'entries', (progress) =>
      backUpLog(each, to, { progress, notify: (message) => io.note(message) }),
    );
    const success = `is copied to ${database} and checked`;
    await printCheckReport(io, report, { json: flags.json, log: each.log, success });
    io.note(
      report.damage.length > 0
        ? 'No backup of it was kept.'
        : `Its private keys are not in the copy: keep the .pem and .uri files of ${keys} apart, but never the guard.`,
    );
  });
}
