import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { promisify } from 'node:util';

export interface Run {
  seconds: number;
  /** The most that was resident, in MB, as last seen. */
  memory: number;
}

/** Times a whole command, its start included. Its output must hold `expected`. */
export async function timed(command: string, args: string[], expected: string): Promise<Run> {
  const began = performance.now();
  const running = promisify(execFile)(command, args, { env: { ...process.env, TREERING_URL: '' } });
  let memory = 0;
  const watch = setInterval(() => {
    try {
      memory =
        (Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${running.child.pid}/status`, 'utf8'))?.[1]) * 1024) / 1e6 ||
        memory;
    } catch {
      // It has just ended.
    }
  }, 20);
  const { stdout } = await running.finally(() => clearInterval(watch));
  if (!stdout.includes(expected)) throw new Error(`expected ${expected} from ${command}, got ${stdout}`);
  return { seconds: (performance.now() - began) / 1000, memory };
}
