// Proofs in a log of 1 million entries, and that log's size on disk.
import { execFileSync } from 'node:child_process';
import { cpSync, readdirSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { entryText } from '../entry.js';
import { alternate, describe, figure, report, SECONDS, sample } from '../measure.js';
import { fill, scratchFolder, startBare, startTreering, using } from '../servers.js';
import { wrk } from '../wrk.js';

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

export async function proofs(): Promise<void> {
  const load = { mode: 'proof', size: MILLION } as const;
  const [ours, bare] = await alternate([
    async () => sample(startTreering(await logOf(MILLION)), load, READERS),
    () => sample(startBare(), load, READERS),
  ]);
  report(
    `Random proofs at 1M, ${READERS} connections`,
    describe(ours),
    `Bare server: ${describe(bare)}`,
    ours.rate / bare.rate,
    { atLeast: 0.7 },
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

  const data = await logOf(MILLION);
  const files = readdirSync(data, { recursive: true, encoding: 'utf8' });
  const bytes = files.reduce((sum, name) => sum + statSync(join(data, name)).size, 0) / MILLION;
  const canonical = entryText('0'.repeat(12)).length;
  const size = `${figure(bytes)} bytes for an entry of ${canonical}`;
  report('Disk at 1M, beyond the entry', size, '', bytes - canonical, undefined, ' bytes');
}
