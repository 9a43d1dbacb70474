import { alternate, describe, figure, report, SECONDS, sample } from '../measure.js';
import { scratchFolder, startTreering } from '../servers.js';
import { wrk } from '../wrk.js';
import { sampleBatches } from './writes.js';

const BATCH = { mode: 'batch' } as const;
/** The tests' own way to start a private cluster. It has no types, so it is loaded by a name that tsc does not follow. */
const SUPPORT = new URL('../../../test/support/postgres.js', import.meta.url).href;

export async function postgres(): Promise<void> {
  const cluster: { newDatabase(): Promise<string>; remove(): Promise<void> } = await (await import(SUPPORT)).cluster();
  const one = async (connections: number): ReturnType<typeof sample> =>
    sample(startTreering(scratchFolder(), '--database', await cluster.newDatabase()), BATCH, connections);
  async function three(): ReturnType<typeof sample> {
    const [data, database] = [scratchFolder(), await cluster.newDatabase()];
    const servers = await Promise.all([1, 2, 3].map(() => startTreering(data, '--database', database)));
    try {
      await Promise.all(servers.map((server) => wrk(server, BATCH, 2, 3)));
      const samples = await Promise.all(servers.map((server) => wrk(server, BATCH, 2, SECONDS)));
      return { ...samples[0], rate: samples.reduce((sum, { rate }) => sum + rate, 0) };
    } finally {
      await Promise.all(servers.map((server) => server.stop()));
    }
  }
  try {
    const [ours, sqlite, together, alone] = await alternate([() => one(4), sampleBatches, three, () => one(6)]);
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
