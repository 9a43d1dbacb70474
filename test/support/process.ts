import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { PassThrough } from 'node:stream';
import { setTimeout } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const MAIN = `${ROOT}dist/cli/main.js`;

/** The environment without the settings of whoever runs the tests. */
export const cleanEnv = (extra = {}) => ({
  ...Object.fromEntries(Object.entries(process.env).filter(([name]) => !/^(TREERING_|VITEST|NODE_ENV)/.test(name))),
  ...extra,
});

/** An object whose `stdout` and `stderr` hold all that the two streams have carried so far. */
function collect(streams) {
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) {
    streams[name].setEncoding('utf8').on('data', (chunk) => {
      output[name] += chunk;
    });
  }
  return output;
}

/** Starts any program in a process of its own. */
export function start(command, args, { env = {}, cwd = undefined, detached = false } = {}) {
  const child = spawn(command, args, { env: cleanEnv(env), cwd, detached });
  const output = collect(child);
  child.stdin.on('error', () => {});
  const ended = once(child, 'close').then(([code]) => ({ code, ...output }));
  const stop = (signal = 'SIGTERM') => {
    if (child.exitCode === null && child.signalCode === null) process.kill(detached ? -child.pid : child.pid, signal);
    return ended;
  };
  return { child, stdout: child.stdout, output, ended, stop };
}

export function run(command, args, { input = '', ...options } = {}) {
  const { child, ended } = start(command, args, options);
  child.stdin.end(input);
  return ended;
}

const HOME = process.cwd();
const visitors = { folder: HOME, count: 0 };

/** Runs `work` in another working directory. A process has only one, so calls that overlap must name the same folder. */
async function inFolder(folder, work) {
  if (folder === undefined) return work();
  if (visitors.count > 0 && visitors.folder !== folder) throw new Error(`a command still runs in ${visitors.folder}`);
  process.chdir(folder);
  visitors.folder = folder;
  visitors.count++;
  try {
    return await work();
  } finally {
    if (--visitors.count === 0) process.chdir(HOME);
  }
}

/** Starts a `treering` command in this process. `stop()` does what SIGTERM would. */
export function startTreering(args, { env = {}, cwd = undefined } = {}) {
  const [stdin, stdout, stderr] = [new PassThrough(), new PassThrough(), new PassThrough()];
  const output = collect({ stdout, stderr });
  const stopping = new AbortController();
  const ended = inFolder(cwd, async () => {
    // Loaded here, since many tests import this file only for ROOT.
    const cli = await import('../../src/cli/run.js');
    const code = await cli.run(args, { stdin: () => stdin, stdout, stderr, env, stopSignal: () => stopping.signal });
    await Promise.all([stdout, stderr].map((stream) => once(stream.end(), 'end')));
    return { code, ...output };
  });
  const stop = async () => {
    stopping.abort();
    await ended;
    // Lets `fetch` see that its kept-alive connections are closed, before a test starts a server on the same port.
    await setTimeout(5);
    return ended;
  };
  return { stdin, stdout, output, ended, stop };
}

/** Runs a `treering` command in this process, and gives its `code`, `stdout` and `stderr`. */
export function treering(args, { input = '', ...options } = {}) {
  const { stdin, ended } = startTreering(args.map(String), options);
  stdin.end(input);
  return ended;
}

/** As `treering`, but in a process of its own, for tests of what Node itself reads, such as NODE_PATH. */
export const spawnTreering = (args, options?) => run(process.execPath, [MAIN, ...args], options);

/** Waits for the JSON line in which a server gives its URL. */
export async function whenServing(server) {
  const [line] = await Promise.race([
    once(createInterface(server.stdout), 'line'),
    server.ended.then(({ stderr }) => Promise.reject(new Error(`the server ended: ${stderr}`))),
  ]);
  return { ...server, ...JSON.parse(line) };
}

/** The number of workers of each server that a test starts. `npm run test:workers` raises it. */
export const WORKERS = Number(process.env.TREERING_TEST_WORKERS ?? 1);

/** Returns the ids of a process's children. It works only on Linux. */
export const childrenOf = (pid) =>
  readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').split(' ').filter(Boolean).map(Number);

export const serveArgs = (data, args = []) => [
  'serve',
  '--data',
  data,
  '--port',
  '0',
  '--json',
  `--workers=${WORKERS}`,
  ...args,
];

/** Runs `treering serve` in this process, on a free port. The caller stops it. */
export const serve = (data, args = [], options?) => whenServing(startTreering(serveArgs(data, args), options));

/** As `serve`, but in a process of its own, for tests of signals, kills and load. */
export const spawnServer = (data, args = [], options?) =>
  whenServing(start(process.execPath, [MAIN, ...serveArgs(data, args)], options));

export const jsonLines = (output) =>
  output
    .split('\n')
    .filter(Boolean)
    .map((line) => JSON.parse(line));
