#!/usr/bin/env node
import { printable } from '../errors.js';
import { EXIT } from './exit.js';
import { fetchThroughProxy } from './proxy.js';
import { run } from './run.js';

const { stdout, stderr, env } = process;

globalThis.fetch = fetchThroughProxy(env, fetch);

stdout.on('error', (error: NodeJS.ErrnoException) => {
  // EPIPE means that the reader has left, as `head` does. That needs no message, but the work is not done.
  if (error.code !== 'EPIPE') stderr.write(`treering: cannot write the output: ${printable(error.message)}\n`);
  process.exit(EXIT.wrongCall);
});

// A closed pipe or a full disk behind stderr must not end a server, or any command with the exit code of a false proof.
stderr.on('error', () => {});

/** A second signal is ignored, because npm passes on the one that the terminal has already sent to this process. */
function stopSignal(): AbortSignal {
  const controller = new AbortController();
  for (const name of ['SIGTERM', 'SIGINT']) process.on(name, () => controller.abort());
  return controller.signal;
}

process.exitCode = await run(process.argv.slice(2), { stdin: () => process.stdin, stdout, stderr, env, stopSignal });
