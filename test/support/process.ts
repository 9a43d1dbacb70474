import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const MAIN = `${ROOT}dist/cli/main.js`;

/** The environment without the settings of whoever runs the tests. */
export const cleanEnv = (extra = {}) => ({
  ...Object.fromEntries(Object.entries(process.env).filter(([name]) => !/^(TREERING_|VITEST|NODE_ENV)/.test(name))),
  ...extra,
});

export function start(command, args, { env = {}, cwd = undefined, detached = false } = {}) {
  const child = spawn(command, args, { env: cleanEnv(env), cwd, detached });
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) {
    child[name].setEncoding('utf8').on('data', (chunk) => {
      output[name] += chunk;
    });
  }
  child.stdin.on('error', () => {});
  const ended = once(child, 'close').then(([code]) => ({ code, ...output }));
  const stop = (signal = 'SIGTERM') => {
    if (child.exitCode === null && child.signalCode === null) process.kill(detached ? -child.pid : child.pid, signal);
    return ended;
  };
  return { child, output, ended, stop };
}

export function run(command, args, { input = '', ...options } = {}) {
  const { child, ended } = start(command, args, options);
  child.stdin.end(input);
  return ended;
}

export const treering = (args, options?) => run(process.execPath, [MAIN, ...args], options);

/** Waits for the JSON line in which a server gives its URL. */
export async function whenServing(server) {
  const [line] = await Promise.race([
    once(createInterface(server.child.stdout), 'line'),
    server.ended.then(({ stderr }) => Promise.reject(new Error(`the server ended: ${stderr}`))),
  ]);
  return { ...server, ...JSON.parse(line) };
}

/** Runs `treering serve` on a free port. The caller stops it. */
export const serve = (data, args = [], options?) =>
  whenServing(start(process.execPath, [MAIN, 'serve', '--data', data, '--port', '0', '--json', ...args], options));

export const jsonLines = (output) =>
  output
    .split('\n')
    .filter(Boolean)
    .map((line) => JSON.parse(line));
