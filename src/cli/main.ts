#!/usr/bin/env node
import { Command, CommanderError } from 'commander';
import { messageOf, TreeringError, VerificationError } from '../formats/errors.js';
import { VERSION } from '../version.js';
import { defineAdd } from './commands/add.js';
import { defineBatch } from './commands/batch.js';
import { defineBackup, defineCheck } from './commands/check.js';
import { defineHedera } from './commands/hedera.js';
import { defineKeys } from './commands/keys.js';
import { defineImport, defineMirror } from './commands/mirror.js';
import { defineAudit, defineMonitor } from './commands/monitor.js';
import { defineOts } from './commands/ots.js';
import { defineProve } from './commands/prove.js';
import { defineServe } from './commands/serve.js';
import { defineStac } from './commands/stac.js';
import { defineTokens } from './commands/tokens.js';
import { defineVerify } from './commands/verify.js';
import { defineWitness } from './commands/witness.js';
import { EXIT, exitCodeOf } from './exit.js';
import { note, printJson } from './output.js';

const program = new Command('treering')
  .description('An append-only transparency log for JSON.')
  .version(VERSION)
  .exitOverride()
  .showHelpAfterError('(add --help for usage)')
  .addHelpText(
    'after',
    '\nExit codes: 0 done or verified, 1 verification failed, 2 wrong call or unreadable input, 3 cannot tell yet.',
  );
// Commands load the server and SQLite only when they run, so `verify` starts quickly and needs no native code.
for (const define of [
  defineServe,
  defineAdd,
  defineProve,
  defineVerify,
  defineKeys,
  defineTokens,
  defineCheck,
  defineBackup,
  defineMonitor,
  defineAudit,
  defineMirror,
  defineImport,
  defineWitness,
  defineHedera,
  defineBatch,
  defineOts,
  defineStac,
]) {
  define(program);
}

process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  // The reader has left, as `head` does. The work is not done, and nobody is there to be told.
  if (error.code !== 'EPIPE') note(`treering: cannot write the output: ${error.message}`);
  process.exit(EXIT.wrongCall);
});

try {
  await program.parseAsync();
} catch (error) {
  if (error instanceof CommanderError) process.exitCode = error.exitCode === 0 ? EXIT.done : EXIT.wrongCall;
  else {
    const step = error instanceof VerificationError ? error.step : undefined;
    note(`treering: ${step ? `verification failed at step "${step}": ` : ''}${messageOf(error)}`);
    const code = error instanceof TreeringError ? error.code : 'internal';
    if (process.argv.includes('--json')) await printJson({ error: { code, step, detail: messageOf(error) } });
    process.exitCode = exitCodeOf(code);
  }
}
