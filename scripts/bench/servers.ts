import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { entryText } from './entry.js';

export const TOKEN = 'a-token-for-the-benchmark';
const here = (path: string): string => fileURLToPath(new URL(path, import.meta.url));
export const MAIN = here('../../dist/cli/main.js');

const SCRATCH = mkdtempSync(join(tmpdir(), 'treering-bench-'));
process.on('exit', () => rmSync(SCRATCH, { recursive: true, force: true }));

export function scratchFolder(): string {
  return mkdtempSync(join(SCRATCH, 'run-'));
}

export interface Server {
  url: string;
  /** From the start of the process to its listening. */
  startSeconds: number;
  size?(): Promise<number>;
  /** The most that has been resident, in MB, with the peaks of the server's workers. Linux only. */
  peakMemory(): number;
  stop(signal?: NodeJS.Signals): Promise<void>;
}

export async function launch(command: string, args: string[], env = {}): Promise<Server> {
  const began = performance.now();
  const child = spawn(command, args, { env: { ...process.env, TREERING_TOKEN: TOKEN, ...env } });
  const kill = (): boolean => child.kill('SIGKILL');
  process.on('exit', kill);
  let errors = '';
  child.stderr.on('data', (chunk) => {
    errors = (errors + chunk).slice(-2000);
  });
  const ended = once(child, 'exit').finally(() => process.off('exit', kill));
  const [line] = await Promise.race([
    once(createInterface(child.stdout), 'line'),
    ended.then(() => Promise.reject(new Error(`${command} ended: ${errors}`))),
  ]);
  return {
    url: JSON.parse(line).url,
    startSeconds: (performance.now() - began) / 1000,
    peakMemory: () => peakMemoryOf(String(child.pid)),
    async stop(signal = 'SIGTERM') {
      child.kill(signal);
      await ended;
    },
  };
}

function peakMemoryOf(pid: string): number {
  const own = (Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1]) * 1024) / 1e6;
  const children = readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').split(' ').filter(Boolean);
  return children.reduce((sum, child) => sum + peakMemoryOf(child), own);
}

export function startTreering(data = scratchFolder(), ...flags: string[]): Promise<Required<Server>> {
  return startTreeringWith({}, data, ...flags);
}

export async function startTreeringWith(
  env: object,
  data = scratchFolder(),
  ...flags: string[]
): Promise<Required<Server>> {
  const server = await launch(
    process.execPath,
    [MAIN, 'serve', '--data', data, '--port', '0', '--json', ...flags],
    env,
  );
  const size = async (): Promise<number> => {
    const head = (await (await fetch(`${server.url}/v1/head`)).json()) as { treeSize: string };
    return Number(head.treeSize);
  };
  return { ...server, size };
}

export function startBare(): Promise<Server> {
  return launch(process.execPath, [here('bare.mjs')]);
}

export interface TesseraSettings {
  batchSize: number;
  batchAgeMs: number;
  pollMs: number;
  bareIndex: boolean;
}

let tessera: string | undefined;

export function startTessera({ batchSize, batchAgeMs, pollMs, bareIndex }: TesseraSettings): Promise<Server> {
  if (!tessera) {
    tessera = join(SCRATCH, 'tessera');
    execFileSync('go', ['build', '-o', tessera, '.'], { cwd: here('tessera'), stdio: 'inherit' });
  }
  const flags = [
    `-batch-size=${batchSize}`,
    `-batch-age=${batchAgeMs}ms`,
    `-poll=${pollMs}ms`,
    `-bare-index=${bareIndex}`,
  ];
  return launch(tessera, [`-dir=${scratchFolder()}`, ...flags]);
}

/** Starts a server, uses it and stops it. */
export async function using<S extends Server, T>(starting: Promise<S>, use: (server: S) => Promise<T>): Promise<T> {
  const server = await starting;
  try {
    return await use(server);
  } finally {
    await server.stop();
  }
}

/** Grows a log to exactly `size` entries, in batches of 1,000. */
export async function fill(
  server: Required<Server>,
  size: number,
  textOf = (index: number): string => entryText(String(index).padStart(12, '0')),
): Promise<void> {
  let next = await server.size();
  async function writer(): Promise<void> {
    while (next < size) {
      const body = Array.from({ length: Math.min(1000, size - next) }, () => textOf(next++)).join('\n');
      const response = await fetch(`${server.url}/v1/entries/batch`, {
        method: 'POST',
        body,
        headers: { authorization: `Bearer ${TOKEN}` },
      });
      const answer = await response.text();
      if (!response.ok) throw new Error(answer);
    }
  }
  await Promise.all([writer(), writer(), writer()]);
}
