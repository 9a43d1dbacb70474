// Nothing is shown before it is as durable as the operator has asked.
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { rotateKey } from '../../src/log/keys/rotate.js';
import { DataFolder } from '../../src/log/open/data-folder.js';
import { createToken } from '../../src/log/records/tokens.js';
import { checked, failure, storeOf, tempFolder, tempLog, tempServer } from '../support/logs.js';
import { cluster, hasPostgres, SOON } from '../support/postgres.js';
import { treering } from '../support/process.js';
import { numbered } from '../support/reference.js';
import { replicated } from '../support/replicated.js';

const WAITING = "FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
const whenWaiting = (primary) =>
  vi.waitUntil(async () => (await primary.sql(`SELECT pid ${WAITING}`)).length > 0, SOON);
const sizeIn = async (server) => (await server.sql('SELECT max(tree_size)::int AS size FROM treering.heads'))[0].size;

/** The size that a server shows, or its status if it refuses. */
async function shownBy({ get }) {
  const response = await get('/v1/head');
  return response.ok ? Number((await response.json()).treeSize) : response.status;
}

describe.skipIf(!hasPostgres)('while the synchronous replica is down', () => {
  test('a commit that a restart made visible is shown by no server, and a failover then forks nothing', async () => {
    const { primary, replica, board, database, data } = await replicated({ synchronous: true });
    const [a, b] = [await tempServer({}, { data, database }), await tempServer({}, { data, database })];
    const other = await cluster(primary, 'asynchronous');
    onTestFinished(() => other.remove());
    await a.log.appendBatch(numbered(3));
    const readers = await Promise.all(
      [database, other.url].map((url) =>
        vi.waitFor(() => tempServer({}, { data: tempFolder(), database: url, readOnly: true }), SOON),
      ),
    );
    for (const reader of readers) await vi.waitUntil(async () => (await shownBy(reader)) === 3, SOON);

    await replica.crash();
    const waiting = a.post('/v1/entries', '{"n":"lost"}');
    await whenWaiting(primary);
    await vi.waitUntil(async () => (await sizeIn(other)) === 4, SOON);
    expect(await shownBy(readers[1])).toBe(3);
    await primary.crash();
    await primary.start();
    expect([(await waiting).status, await sizeIn(primary)]).toEqual([503, 4]);

    const backup = `${tempFolder()}/backup`;
    const [retried, late, copied] = await Promise.all([
      b.post('/v1/entries', '{"n":"lost"}'),
      vi.waitFor(() => tempServer({}, { data, database }), SOON),
      treering(['backup', backup, '--data', data, '--database', database]),
    ]);
    expect([retried.status, copied.code]).toEqual([503, 3]);
    for (const shown of await Promise.all([a, b, late, ...readers].map(shownBy))) expect([3, 503]).toContain(shown);
    // The transactions that still wait for the replica do not pile up: each server leaves at most one of each kind.
    expect((await primary.sql(`SELECT pid ${WAITING}`)).length).toBeLessThanOrEqual(8);

    await primary.crash();
    await replica.start();
    await replica.promote();
    board.target = replica;
    for (const [i, { log }] of [b, a, late].entries())
      expect((await vi.waitFor(() => log.append({ n: 3 + i }), SOON)).proof.leafIndex).toBe(String(3 + i));
    expect(await checked(data, database)).toMatchObject({ treeSize: 6, damage: [] });
  });

  test('a write whose wait is cancelled fails whatever the settings, and counts once the replica is back', async () => {
    const { primary, replica, database, data } = await replicated({ synchronous: true });
    await primary.set('client_min_messages', 'error');
    const server = await tempServer({}, { data, database });
    await server.log.append({ n: 0 });
    await server.log.keepUp();
    await replica.crash();
    const cancelling = setInterval(() => primary.sql(`SELECT pg_cancel_backend(pid) ${WAITING}`), 100);
    onTestFinished(() => clearInterval(cancelling));

    for (const _attempt of [1, 2]) expect((await server.post('/v1/entries', '{"n":1}')).status).toBe(503);
    expect([await sizeIn(primary), await shownBy(server), (await server.get('/v1/entries/1')).status]).toEqual([
      2, 1, 503,
    ]);
    const store = storeOf(server.log);
    await expect(createToken(store, 'ci')).rejects.toMatchObject(failure('unavailable', /synchronous replication/));
    // A rotation whose last step was stored here alone does not show in the keys.
    const swap = store.swapRecord.bind(store);
    vi.spyOn(store, 'swapRecord').mockImplementation((name, ...rest) =>
      swap(name, ...rest).catch((error) => name.startsWith('wrapped-key/') || Promise.reject(error)),
    );
    await expect(rotateKey(store, new DataFolder(data).keys)).rejects.toMatchObject(failure('unavailable'));
    expect([(await store.records()).has('key/1'), (await server.log.keys()).keys.length]).toEqual([true, 1]);

    clearInterval(cancelling);
    await replica.start();
    expect(await vi.waitFor(() => server.log.append({ n: 1 }), SOON)).toMatchObject({ duplicate: true });
  });
});

test.skipIf(!hasPostgres)('a reload cannot turn synchronous_commit off in the middle of a commit', async () => {
  const postgres = await cluster();
  onTestFinished(() => postgres.remove());
  const { log } = await tempLog({ database: postgres.url });
  await storeOf(log).withCommitLock(async ({ client }) => {
    await postgres.set('synchronous_commit', 'off');
    expect((await client.query('SHOW synchronous_commit')).rows).toEqual([{ synchronous_commit: 'on' }]);
  });
});
