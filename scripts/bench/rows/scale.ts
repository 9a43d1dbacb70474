// Proofs, and what changes between a log of 1 million entries and one of 10 million.
import { execFileSync } from 'node:child_process';
import { cpSync, readdirSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { entryText } from '../entry.js';
import { alternate, describe, figure, median, report, SECONDS, sample } from '../measure.js';
import { fill, scratchFolder, startBare, startTreering, using } from '../servers.js';
import { type Sample, wrk } from '../wrk.js';

const MILLION = 1_000_000;
const BATCH = { mode: 'batch' } as const;
const READERS = 64;

const logs = new Map<number, string>();

/** A stopped log of this size, which must not be written to. */
export async function logOf(size: number): Promise<string> {
  if (!logs.has(size)) {
    const data = scratchFolder();
    await using(startTreering(data), (server) => fill(server, size));
    logs.set(size, data);
  }
  return logs.get(size) as string;
}

/** Uses a copy of a data folder, or of the log of a given size. */
export async function onCopy<T>(source: string | number, use: (data: string) => Promise<T>): Promise<T> {
  const data = scratchFolder();
  cpSync(typeof source === 'string' ? source : await logOf(source), data, { recursive: true });
  // Otherwise the first commit would wait for the copy to reach the disk.
  execFileSync('sync');
  return use(data).finally(() => rmSync(data, { recursive: true }));
}

async function sampleProofs(size: number): Promise<Sample> {
  return sample(startTreering(await logOf(size)), { mode: 'proof', size }, READERS);
}

export async function proofs(): Promise<void> {
  const load = { mode: 'proof', size: MILLION } as const;
  const [ours, bare] = await alternate([() => sampleProofs(MILLION), () => sample(startBare(), load, READERS)]);
  report(
    `Random proofs at 1M, ${READERS} connections`,
    describe(ours),
    `Bare server: ${describe(bare)}`,
    ours.rate / bare.rate,
    { atLeast: 0.5 },
  );

  const [mixed] = await alternate([
    () =>
      onCopy(MILLION, (data) =>
        using(startTreering(data), async (server) => {
          await wrk(server, load, READERS, 2);
          const [reads, writes] = await Promise.all([
            wrk(server, load, READERS, 2 * SECONDS),
            wrk(server, BATCH, 4, 2 * SECONDS),
          ]);
          return { ...reads, written: writes.rate };
        }),
      ),
  ]);
  const beside = `Written meanwhile: ${figure(mixed.written)}/s`;
  report(
    'Proofs during batches: p99',
    `${describe(mixed)}, slowest ${figure(mixed.max)} ms`,
    beside,
    mixed.p99,
    { atMost: 100 },
    ' ms',
  );
}

export async function scale(): Promise<void> {
  const sizes = [10 * MILLION, MILLION];
  const [large, small] = await alternate(sizes.map((size) => () => sampleProofs(size)));
  report('Proofs at 10M', describe(large), `At 1M: ${describe(small)}`, large.rate / small.rate, { atLeast: 0.8 });
  const [late, early] = await alternate(
    sizes.map((size) => () => onCopy(size, (data) => sample(startTreering(data), BATCH, 4))),
  );
  report('Batches from 10M', describe(late), `From 1M: ${describe(early)}`, late.rate / early.rate, { atLeast: 0.8 });

  const data = await logOf(10 * MILLION);
  const files = readdirSync(data, { recursive: true, encoding: 'utf8' });
  const bytes = files.reduce((sum, name) => sum + statSync(join(data, name)).size, 0) / (10 * MILLION);
  const canonical = entryText('0'.repeat(12)).length;
  report(
    'Disk at 10M, beyond the entry',
    `${figure(bytes)} bytes for an entry of ${canonical}`,
    '',
    bytes - canonical,
    { atMost: 80 },
    ' bytes',
  );

  await onCopy(10 * MILLION, async (copy) => {
    let server = await startTreering(copy);
    const clean = server.startSeconds;
    await wrk(server, { mode: 'proof', size: 10 * MILLION }, READERS, 3 * SECONDS);
    await wrk(server, BATCH, 4, SECONDS);
    const memory = server.peakMemory();
    const afterKill: number[] = [];
    for (let i = 0; i < 3; i++) {
      const writing = wrk(server, BATCH, 4, 1).catch(() => 'cut off by the kill');
      await sleep(500);
      await server.stop('SIGKILL');
      await writing;
      server = await startTreering(copy);
      afterKill.push(server.startSeconds);
    }
    await server.stop();
    report('Memory at 10M', 'Peak, after proofs and batches', '', memory, { atMost: 500 }, ' MB');
    const starts = `${figure(clean)} s; after kill -9, ${figure(median(afterKill))} s`;
    report('Start at 10M', starts, '', Math.max(clean, median(afterKill)), { atMost: 5 }, ' s');
  });
}
