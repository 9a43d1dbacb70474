import type { Command } from 'commander';
import { TreeringError } from '../../errors.js';
import type { Store } from '../../store/store.js';
import { EXIT } from '../exit.js';
import { count, type Io } from '../io.js';
import { type LocalFlags, withLocal, withStore } from '../local.js';
import { example, jsonOption } from '../options.js';
import { withProgress } from '../progress.js';

interface Summary {
  name: string;
  origin: string;
  raid: string;
  treeSize: string;
  frozen: boolean;
}

async function summaryOf(name: string, store: Store): Promise<Summary> {
  const { readRecords } = await import('../../log/records/records.js');
  const { identity, isFrozen } = await readRecords(store);
  return {
    name,
    origin: identity.origin,
    raid: identity.raid,
    treeSize: String((await store.latestHead())?.treeSize),
    frozen: isFrozen,
  };
}

export function defineLogs(program: Command, io: Io): void {
  const logs = program
    .command('logs')
    .description('create, list and freeze the named logs under /logs/{name}/; a running server follows');
  const subcommand = (usage: string, description: string, call: string): Command =>
    withLocal(logs.command(usage), { isOfOneLog: false })
      .description(description)
      .addOption(jsonOption())
      .addHelpText('after', example(call));

  subcommand(
    'create <name>',
    'make a log with keys of its own, and print its first token',
    'treering logs create 2027 --data ./data',
  )
    .option('--origin <fqdn>', "its host name (default: the default log's)")
    .action(async (name: string, flags: LocalFlags & { origin?: string }) => {
      const { createNamedLog } = await import('../../log/admin/named-logs.js');
      const { createToken } = await import('../../log/records/tokens.js');
      const { DataFolder } = await import('../../log/open/data-folder.js');
      // Opening the default log shows that the new one goes to the database that the server uses.
      const isAlone = flags.origin !== undefined && new DataFolder(flags.data).keys.isEmpty;
      const beside = isAlone ? undefined : await withStore(flags, 'read', (store) => summaryOf('', store));
      const origin = (flags.origin ?? beside?.origin) as string;
      await createNamedLog(flags.data, name, origin, flags.database);
      const token = await withStore({ ...flags, log: name }, 'write', (store) => createToken(store, 'first'));
      await (flags.json ? io.printJson({ name, token }) : io.print(token));
      io.note(`Created the log /logs/${name}/. That is its first token, which is not shown again.`);
    });
  subcommand('list', "print each named log's size and state", 'treering logs list --data ./data').action(
    async (flags: LocalFlags) => {
      const { DataFolder } = await import('../../log/open/data-folder.js');
      const all: Summary[] = [];
      for (const log of new DataFolder(flags.data).namedLogs())
        all.push(await withStore({ ...flags, log }, 'read', (store) => summaryOf(log, store)));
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
  ).action(async (name: string, flags: LocalFlags) => {
    const { freezeLog } = await import('../../log/admin/named-logs.js');
    const summary = await withStore({ ...flags, log: name }, 'write', (store) =>
      freezeLog(store).then(() => summaryOf(name, store)),
    );
    await (flags.json
      ? io.printJson(summary)
      : io.print(`Froze the log "${name}" at ${count(Number(summary.treeSize), 'entry', 'entries')}.`));
  });
}

export function defineMigrate(program: Command, io: Io): void {
  withLocal(program.command('migrate'), { isOfOneLog: false })
    .description(
      "move a data folder's logs between SQLite and PostgreSQL, and retire the source; stop its servers first",
    )
    .requiredOption('--to <target>', 'a postgres:// URL, or "sqlite" for log.db in the data folder')
    .addOption(jsonOption())
    .addHelpText('after', example('treering migrate --data ./data --to postgres://db.example.com/treering'))
    .action(async (flags: LocalFlags & { to: string }) => {
      const { DataFolder } = await import('../../log/open/data-folder.js');
      const { migrateLog } = await import('../../log/admin/migrate.js');
      const { data, database, to } = flags;
      if (to === 'sqlite' && !database) throw new TreeringError('invalid_argument', 'name the source with --database');
      for (const name of [undefined, ...new DataFolder(data).namedLogs()]) {
        const report = await withProgress(io, 'entries', (progress) =>
          migrateLog(new DataFolder(data, name), database, to === 'sqlite' ? undefined : to, progress),
        );
        const which = name === undefined ? 'the default log' : `the log "${name}"`;
        if (report?.damage.length) {
          io.exitCode = EXIT.failed;
          return io.note(
            `The copy of ${which} is damaged: ${report.damage[0].detail}. Run "treering check" on the source.`,
          );
        }
        if (flags.json)
          await io.printJson({ log: name ?? null, treeSize: report && String(report.treeSize), heads: report?.heads });
        else
          await io.print(
            report
              ? `Moved ${which}: ${count(report.treeSize, 'entry', 'entries')} and ${count(report.heads, 'head')}, checked.`
              : `Already moved: ${which}.`,
          );
      }
      io.note(
        `The source is retired, and will not sign again. From now on, serve ${to === 'sqlite' ? 'without' : 'with'} --database.`,
      );
    });
}
