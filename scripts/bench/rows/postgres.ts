import { alternate, describe, figure, report, SECONDS, WARM_UP_SECONDS } from '../measure.js';
import { scratchFolder, startTreering } from '../servers.js';
import { type Sample, wrk } from '../wrk.js';
import { sampleBatches } from './writes.js';

const BATCH = { mode: 'batch' } as const;
/** The tests' own way to start a private cluster. It has no types, so it is loaded by a name that tsc does not follow. */
const SUPPORT = new URL('../../../test/support/postgres.js', import.meta.url).href;

export async function postgres(): Promise<void> {
  const cluster: { newDatabase(): Promise<string>; remove(): Promise<void> } = await (await import(SUPPORT)).cluster();
  /** The clients are spread evenly. The latencies are those of the first server. */
  async function through(count: number, clients: number): Promise<Sample> {
    const [data, database] = [scratchFolder(), await cluster.newDatabase()];
    const servers = await Promise.all(Array.from({ length: count }, () => startTreering(data, '--database', database)));
    const load = (seconds: number): Promise<Sample[]> =>
      Promise.all(servers.map((server) => wrk(server, BATCH, clients / count, seconds)));
    try {
      // Each server gets as much time to warm up as a lone one.
      await load(WARM_UP_SECONDS * count);
      const samples = await load(SECONDS);
      return { ...samples[0], rate: samples.reduce((sum, { rate }) => sum + rate, 0) };
    } finally {
      await Promise.all(servers.map((server) => server.stop()));
    }
  }
  try {
    const [ours, sqlite, together, alone] = await alternate([
      () => through(1, 4),
      sampleBatches,
      () => through(3, 6),
      () => through(1, 6),
    ]);
    report('Batches into PostgreSQL', describe(ours), `SQLite: ${describe(sqlite)}`, ours.rate / sqlite.rate, {
      atLeast: 0.5,
    });
    report(
      'Three servers on PostgreSQL, 6 clients',
      `${figure(together.rate)}/s`,
      `One server: ${figure(alone.rate)}/s`,
      together.rate / alone.rate,
      { atLeast: 0.7 },
    );
  } finally {
    await cluster.remove();
  }
}
