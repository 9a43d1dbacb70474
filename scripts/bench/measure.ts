import { parseArgs } from 'node:util';
import { type Server, using } from './servers.js';
import { type Load, type Sample, wrk } from './wrk.js';

export const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    seconds: { type: 'string', default: '5' },
    rounds: { type: 'string', default: '3' },
    scale: { type: 'string', default: '1' },
    chart: { type: 'string' },
    keep: { type: 'string' },
  },
});
export const SECONDS = Number(flags.seconds);
const ROUNDS = Number(flags.rounds);
export const WARM_UP_SECONDS = 2;

export function median(values: number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** Runs the sides in turn, round after round, so that a slow spell hits them alike. Gives each figure's median. */
export async function alternate<T extends object>(sides: (() => Promise<T>)[]): Promise<T[]> {
  const samples = sides.map((): T[] => []);
  for (let round = 0; round < ROUNDS; round++) {
    for (const [i, side] of sides.entries()) samples[i].push(await side());
  }
  return samples.map(medians);
}

/** `runs` are numbers, or objects of one shape that hold numbers at any depth. */
function medians<T>(runs: T[]): T {
  if (typeof runs[0] !== 'object') return median(runs as number[]) as T;
  const keys = Object.keys(runs[0] as object) as (keyof T)[];
  return Object.fromEntries(keys.map((key) => [key, medians(runs.map((run) => run[key]))])) as T;
}

/** One sample from a server that is started for it, and warmed up first. */
export function sample(starting: Promise<Server>, load: Load, connections: number, seconds = SECONDS): Promise<Sample> {
  return using(starting, async (server) => {
    // One client needs longer to send enough requests for the compiler to optimise the server.
    await wrk(server, load, connections, WARM_UP_SECONDS * (connections === 1 ? 4 : 1));
    return wrk(server, load, connections, seconds);
  });
}

export function figure(value: number): string {
  return Number(value.toPrecision(3)).toLocaleString('en-US', { maximumFractionDigits: 4 });
}

export function describe({ rate, p50, p99 }: Sample): string {
  return `${figure(rate)}/s, p50 ${figure(p50)} ms, p99 ${figure(p99)} ms`;
}

export type Target = { atLeast: number } | { atMost: number };

/** Prints a row of the result table. */
export function report(
  workload: string,
  ours: string,
  theirs: string,
  result: number,
  target?: Target,
  unit = '×',
): void {
  const isMet = target && ('atLeast' in target ? result >= target.atLeast : result <= target.atMost);
  const bound = target && ('atLeast' in target ? `≥ ${target.atLeast}` : `≤ ${target.atMost}`);
  console.log(
    `| ${workload} | ${ours} | ${theirs} | ${figure(result)}${unit} | ${target ? `${bound}${isMet ? '' : ', **missed**'}` : ''} |`,
  );
}
