import type { Command } from 'commander';
import { count } from '../../errors.js';
import type { Io } from '../io.js';
import { example, jsonOption } from '../options.js';
import { withIndexProgress } from '../progress.js';
import { addSignerFlags, addStorageFlags, type SignerFlags, type StorageFlags } from '../storage-flags.js';

export function defineLogs(program: Command, io: Io): void {
  const logs = program
    .command('logs')
    .summary('create, list and freeze further logs in the same server')
    .description(
      'create, list and freeze further logs, which the same server serves under /logs/NAME/ without a restart',
    );
  const subcommand = (usage: string, description: string, call: string): Command =>
    addStorageFlags(logs.command(usage), { hasLogFlag: false })
      .description(description)
      .addOption(jsonOption())
      .addHelpText('after', example(call));

  addSignerFlags(
    subcommand(
      'create <name>',
      'make a log with keys of its own, and print its first token',
      'treering logs create 2027 --data ./data',
    ),
  )
    .option('--origin <fqdn>', "the new log's host name (default: the default log's)")
    .action(async (name: string, flags: StorageFlags & SignerFlags & { origin?: string }) => {
      const { createNamedLog } = await import('../../log/admin/named-logs.js');
      const { signer, noteSigner } = flags;
      const token = await createNamedLog(flags.data, name, flags.origin, flags.database, { signer, noteSigner });
      await (flags.json ? io.printJson({ name, token }) : io.print(token));
      io.note(`Created the log /logs/${name}/. That is its first token, which is not shown again.`);
      const { DataFolder } = await import('../../log/open/data-folder.js');
      if (!(signer || noteSigner) && new DataFolder(flags.data).keys.signerUris().length > 0)
        io.note("Its keys are files, unlike the default log's. A named log takes its own --signer and --note-signer.");
    });
  subcommand('list', "print each named log's size and state", 'treering logs list --data ./data').action(
    async (flags: StorageFlags) => {
      const { listNamedLogs } = await import('../../log/admin/named-logs.js');
      const all = await listNamedLogs(flags);
      if (flags.json) return io.printJson(all);
      await io.print(
        ...all.map(
          ({ name, treeSize, frozen }) =>
            `${name}  ${count(Number(treeSize), 'entry', 'entries')}${frozen ? '  frozen' : ''}`,
        ),
      );
    },
  );
  subcommand(
    'freeze <name>',
    'stop a log from growing, for good; it is still served',
    'treering logs freeze 2026 --data ./data',
  ).action(async (name: string, flags: StorageFlags) => {
    const { freezeNamedLog } = await import('../../log/admin/named-logs.js');
    const summary = await withIndexProgress(io, (progress) => freezeNamedLog(flags, name, progress));
    await (flags.json
      ? io.printJson(summary)
      : io.print(`Froze the log "${name}" at ${count(Number(summary.treeSize), 'entry', 'entries')}.`));
  });
}
