// What changes between a log of 1 million small entries and one of 100 million, with one worker.
import { execFileSync } from 'node:child_process';
import { createHash, randomInt } from 'node:crypto';
import { closeSync, existsSync, openSync, readdirSync, readFileSync, readSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { alternate, describe, figure, flags, report, SECONDS, WARM_UP_SECONDS } from '../measure.js';
import { type Server, scratchFolder, startTreeringWith, using } from '../servers.js';
import { type Load, type Sample, wrk } from '../wrk.js';
import { onCopy } from './proofs.js';

const FILL = fileURLToPath(new URL('../fill.mjs', import.meta.url));
const BATCH = { mode: 'batch' } as const;
const READERS = 64;
const HASHES_ASKED = 200_000;

interface FilledLog {
  data: string;
  size: number;
  /** A file with the paths of the proofs of random leaf hashes. */
  paths: string;
}

const start = (data: string): Promise<Required<Server>> => startTreeringWith({ TREERING_WORKERS: '1' }, data);

/** Fills a log, or finds it filled. */
function filledLog(size: number): FilledLog {
  const data = join(flags.keep ?? scratchFolder(), String(size));
  execFileSync(process.execPath, [FILL, data, String(size)], { stdio: 'inherit' });
  const paths = join(scratchFolder(), 'paths');
  const pathOf = (n: number): string =>
    `/v1/proofs/inclusion/${createHash('sha256').update(`\0{"n":${n}}`).digest('hex')}`;
  writeFileSync(paths, Array.from({ length: HASHES_ASKED }, () => pathOf(randomInt(size))).join('\n'));
  return { data, size, paths };
}

function runsOf(data: string): string[] {
  const folder = join(data, 'hashes');
  return existsSync(folder) ? readdirSync(folder).map((name) => join(folder, name)) : [];
}

/** Reads a log's files, so that the system's cache holds as much of them as it will. */
function readIntoCache(data: string): void {
  const buffer = Buffer.alloc(8 * 1024 * 1024);
  for (const path of [join(data, 'log.db'), ...runsOf(data)]) {
    const file = openSync(path, 'r');
    while (readSync(file, buffer) > 0);
    closeSync(file);
  }
}

/** How many MB the whole machine has read from its disks. */
function diskReads(): number {
  return (Number(/pgpgin (\d+)/.exec(readFileSync('/proc/vmstat', 'utf8'))?.[1]) * 1024) / 1e6;
}

/** Puts one server under each load in turn, kills another while it writes, and times the next start. */
async function measure({ size, paths }: FilledLog, data: string) {
  readIntoCache(data);
  const loaded = await using(start(data), async (server) => {
    const warm = async (load: Load, connections: number): Promise<Sample & { fromDisk: number }> => {
      await wrk(server, load, connections, WARM_UP_SECONDS);
      const before = diskReads();
      return { ...(await wrk(server, load, connections, SECONDS)), fromDisk: diskReads() - before };
    };
    const proofs = await warm({ mode: 'proof', size }, READERS);
    const byHash = await warm({ mode: 'paths', file: paths }, READERS);
    const batches = await warm(BATCH, 4);
    return { proofs, byHash, batches, memory: server.peakMemory(), start: server.startSeconds };
  });
  const victim = await start(data);
  const writing = wrk(victim, BATCH, 4, 2).catch(() => 'cut off by the kill');
  await sleep(1500);
  await victim.stop('SIGKILL');
  await writing;
  return { ...loaded, afterKill: await using(start(data), async (server) => server.startSeconds) };
}

export async function large(): Promise<void> {
  const [big, small] = [100e6, 1e6].map((size) => filledLog(Math.round(size * Number(flags.scale))));
  const [at, atSmall] = [big, small].map(({ size }) => `${figure(size / 1e6)}M`);
  // The large log is too large to copy, so it keeps the batches of each round.
  const [late, early] = await alternate([
    () => measure(big, big.data),
    () => onCopy(small.data, (copy) => measure(small, copy)),
  ]);

  for (const [workload, key] of [
    ['Start', 'start'],
    ['Start after kill -9', 'afterKill'],
  ] as const) {
    const beside = `At ${atSmall}: ${figure(early[key])} s`;
    report(`${workload} at ${at}`, `${figure(late[key])} s`, beside, late[key] / early[key], { atMost: 2 });
  }
  for (const [workload, key, target] of [
    ['Batches', 'batches', { atLeast: 0.8 }],
    ['Random proofs', 'proofs', { atLeast: 0.6 }],
    ['Random proofs by leaf hash', 'byHash', undefined],
  ] as const) {
    const [ours, theirs] = [late[key], early[key]].map(
      (each) => `${describe(each)}, ${figure(each.fromDisk)} MB from disk`,
    );
    report(`${workload} at ${at}`, ours, `At ${atSmall}: ${theirs}`, late[key].rate / early[key].rate, target);
  }
  const beside = `At ${atSmall}: ${figure(early.memory)} MB`;
  report(`Memory at ${at}`, 'Peak, after proofs and batches', beside, late.memory, { atMost: 600 }, ' MB');

  const bytes = runsOf(big.data).reduce((sum, path) => sum + statSync(path).size, 0);
  const entries = await using(start(big.data), (server) => server.size());
  const onDisk = `${figure(bytes / 1e6)} MB`;
  report(`The index of leaf hashes at ${at}, for each entry`, onDisk, '', bytes / entries, undefined, ' bytes');
}
