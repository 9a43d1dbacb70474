import type { Command } from 'commander';
import { EVERY_LOG, printCheckReport, visitLogs } from '../check-report.js';
import type { Io } from '../io.js';
import { example, jsonOption } from '../options.js';
import { withProgress } from '../progress.js';
import { addStorageFlags, type StorageFlags } from '../storage-flags.js';

export function defineCheck(program: Command, io: Io): void {
  addStorageFlags(program.command('check'), EVERY_LOG)
    .summary("check a log's stored data for damage")
    .description(
      "check a log's stored data for damage, by rehashing every entry, node, head and index; the log may be running",
    )
    .option('--repair', 'rebuild damaged tree nodes and lookup indexes, if the entries still give the signed root')
    .addOption(jsonOption())
    .addHelpText('after', example('treering check --data ./data'))
    .action(check.bind(null, io));
}

async function check(io: Io, flags: StorageFlags & { repair?: boolean }): Promise<void> {
  const { checkStoredLog, repairStoredLog } = await import('../../log/admin/repair.js');
  const examine = flags.repair ? repairStoredLog : checkStoredLog;
  await visitLogs(io, flags, async (each) => {
    const report = await withProgress(io, 'entries checked', (progress) =>
      examine(each, { progress, notify: (message) => io.note(message) }),
    );
    await printCheckReport(io, report, { json: flags.json, log: each.log, success: 'is sound' });
  });
}
