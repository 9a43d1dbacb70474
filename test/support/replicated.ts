import { onTestFinished, vi } from 'vitest';
import { tempFolder } from './logs.js';
import { cluster, SOON, switchboard } from './postgres.js';

/** A primary and its replica behind a switchboard, until the test ends. */
export async function replicated({ synchronous = false } = {}) {
  const primary = await cluster();
  onTestFinished(() => primary.remove());
  const replica = await cluster(primary);
  onTestFinished(() => replica.remove());
  await vi.waitUntil(async () => (await primary.sql('SELECT 1 FROM pg_stat_replication')).length > 0, SOON);
  if (synchronous) await primary.set('synchronous_standby_names', 'replica');
  const board = await switchboard(primary);
  onTestFinished(() => board.close());
  return { primary, replica, board, database: board.url, data: tempFolder() };
}
