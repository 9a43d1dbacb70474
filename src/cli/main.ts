#!/usr/bin/env node
import { CommanderError } from 'commander';
import { messageOf, TreeringError, VerificationError } from '../errors.js';
import { EXIT, exitCodeOf } from './exit.js';
import { note, printJson } from './output.js';
import { createProgram } from './program.js';

process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  // The reader has left, as `head` does. The work is not done, and nobody is there to be told.
  if (error.code !== 'EPIPE') note(`treering: cannot write the output: ${error.message}`);
  process.exit(EXIT.wrongCall);
});

try {
  await createProgram().parseAsync();
} catch (error) {
  if (error instanceof CommanderError) process.exitCode = error.exitCode === 0 ? EXIT.done : EXIT.wrongCall;
  else {
    const step = error instanceof VerificationError ? error.step : undefined;
    note(`treering: ${step ? `verification failed at step "${step}": ` : ''}${messageOf(error)}`);
    const isFileError = error instanceof Error && 'syscall' in error && 'path' in error;
    const code = error instanceof TreeringError ? error.code : isFileError ? 'invalid_argument' : 'internal';
    if (process.argv.includes('--json')) await printJson({ error: { code, step, detail: messageOf(error) } });
    process.exitCode = exitCodeOf(code);
  }
}
