import { execFile } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { TEMPLATE } from './entry.js';
import { type Server, TOKEN } from './servers.js';

export type Load = { mode: 'single' | 'batch' } | { mode: 'proof'; size: number } | { mode: 'paths'; file: string };

export interface Sample {
  /** Entries or proofs a second */
  rate: number;
  /** Milliseconds */
  p50: number;
  p99: number;
  max: number;
}

const SCRIPT = fileURLToPath(new URL('load.lua', import.meta.url));

/** A closed loop: each connection sends its next request when the last is answered. */
export async function wrk(server: Server, load: Load, connections: number, seconds: number): Promise<Sample> {
  const read = 'size' in load ? String(load.size) : 'file' in load ? load.file : undefined;
  const extra = read === undefined ? [TEMPLATE, randomBytes(3).toString('hex')] : [read];
  const options = ['-t1', `-c${connections}`, `-d${seconds}s`, '--timeout', '60s', '-s', SCRIPT];
  const call = [...options, '-H', `Authorization: Bearer ${TOKEN}`, server.url, '--', load.mode, ...extra];
  const before = await server.size?.();
  const { stdout } = await promisify(execFile)('wrk', call);
  const { requests, seconds: took, refused, lost, p50, p99, max } = JSON.parse(stdout.slice(stdout.lastIndexOf('{')));
  if (refused + lost > 0) throw new Error(`${refused} requests were refused and ${lost} lost, of ${requests}`);
  const done = requests * (load.mode === 'batch' ? 1000 : 1);
  if (read === undefined && server.size && (await server.size()) - (before as number) < done) {
    throw new Error('the log grew by less than was acknowledged, so the entries were not distinct');
  }
  return { rate: done / took, p50, p99, max };
}
