import type { Command } from 'commander';
import { VERSION } from '../version.js';
import { defineAdd } from './commands/add.js';
import { defineAudit } from './commands/audit.js';
import { defineBackup } from './commands/backup.js';
import { defineBatch } from './commands/batch.js';
import { defineCheck } from './commands/check.js';
import { defineGet } from './commands/get.js';
import { defineHead } from './commands/head.js';
import { defineHedera } from './commands/hedera.js';
import { defineImport } from './commands/import.js';
import { defineKeys } from './commands/keys.js';
import { defineLogs } from './commands/logs.js';
import { defineLookup } from './commands/lookup.js';
import { defineMigrate } from './commands/migrate.js';
import { defineMirror } from './commands/mirror.js';
import { defineMonitor } from './commands/monitor.js';
import { defineOts } from './commands/ots.js';
import { defineProve } from './commands/prove.js';
import { defineRecovery } from './commands/recover.js';
import { defineRules } from './commands/rules.js';
import { defineServe } from './commands/serve.js';
import { defineSign } from './commands/sign.js';
import { defineStac } from './commands/stac.js';
import { defineTokens } from './commands/tokens.js';
import { defineVerify } from './commands/verify.js';
import { defineWitness } from './commands/witness.js';
import { type Io, withoutPins } from './io.js';
import { CommandWithSettings } from './settings.js';
import { warnOfPlainDatabases } from './storage-flags.js';

/** The commands, under the headings with which `treering --help` lists them. */
const COMMANDS_BY_USER = {
  'For publishers, who add entries:': [defineAdd, defineSign],
  'For readers, who check entries:': [defineLookup, defineGet, defineProve, defineVerify],
  'For auditors and monitors, who check the log:': [
    defineHead,
    defineAudit,
    defineMonitor,
    defineMirror,
    defineWitness,
  ],
  'For operators, who run a log:': [
    defineServe,
    defineTokens,
    defineRules,
    defineKeys,
    defineLogs,
    defineCheck,
    defineBackup,
    defineImport,
    defineMigrate,
    defineRecovery,
  ],
  'For other formats and ledgers:': [defineBatch, defineOts, defineStac, defineHedera],
};

const AFTERWORD = `
"treering COMMAND --help" shows a command's flags and an example.

Exit codes:
  0  done, or verified
  1  shown to be false
  2  a wrong call, or unreadable input
  3  cannot tell yet; try again later`;

export function createProgram(io: Io): Command {
  const program = new CommandWithSettings('treering', io)
    .description('An append-only transparency log for JSON.')
    .version(VERSION)
    .exitOverride()
    .configureOutput({
      writeOut: (text) => io.stdout.write(text),
      writeErr: (text) => io.stderr.write(withoutPins(text)),
      getOutHelpWidth: () => io.stdout.columns ?? 80,
      getErrHelpWidth: () => io.stderr.columns ?? 80,
    })
    .hook('preAction', (_program, command) => warnOfPlainDatabases(io, command))
    .showHelpAfterError('(add --help for usage)')
    .addHelpText('after', AFTERWORD);
  // Commands load the server and SQLite only when they run, so `verify` starts quickly and needs no native code.
  for (const [heading, definitions] of Object.entries(COMMANDS_BY_USER)) {
    program.commandsGroup(heading);
    for (const define of definitions) define(program, io);
  }
  return program;
}
