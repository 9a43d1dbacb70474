import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { Client } from '../../src/client/index.js';
import { openLog } from '../../src/index.js';
import { migrateLog } from '../../src/log/admin/migrate.js';
import { rotateKey } from '../../src/log/keys/rotate.js';
import { DataFolder } from '../../src/log/open/data-folder.js';
import { createToken, revokeToken } from '../../src/log/records/tokens.js';
import { SqliteStore } from '../../src/store/sqlite/store.js';
import { copyOf, expectSound, failure, payloadOf, storeOf, tempFolder, tempLog, tempServer } from '../support/logs.js';
import { cluster, hasPostgres, switchboard } from '../support/postgres.js';
import { serve, treering } from '../support/process.js';
import { numbered, treeOf } from '../support/reference.js';

const postgres = hasPostgres ? await cluster() : undefined;
afterAll(() => postgres?.remove());

describe.skipIf(!hasPostgres)('on PostgreSQL', () => {
  test('servers that start together, on a shared or a copied folder, write one history without duplicates', async () => {
    const [database, data] = [await postgres.newDatabase(), tempFolder()];
    const servers = await Promise.all([1, 2].map(() => tempServer({}, { data, database })));
    servers.push(await tempServer({}, { data: copyOf(data), database }));
    const receipts = await Promise.all(
      servers.map(({ log }) => Promise.all(numbered(40).map(({ n }) => log.appendBatch(numbered(30, 10 * n))))),
    );
    const places = new Map(receipts.flat(2).map(({ proof }) => [`${proof.leafHash} ${proof.leafIndex}`, proof]));
    expect([places.size, receipts.flat(2).filter(({ duplicate }) => !duplicate).length]).toEqual([420, 420]);
    await expectSound(data, 420, database);
    expect(readdirSync(data)).not.toContain('log.db');

    const [a, b, c] = servers;
    const poll = b.client.waitForHead(420, 60);
    for (let n = 1000; n < 1020; n++) {
      const { proof } = await a.log.append({ n });
      expect(await c.client.inclusionProof(proof.leafHash)).toEqual(proof);
    }
    expect(Number((await poll).treeSize)).toBeGreaterThan(420);

    const authorization = `Bearer ${await createToken(storeOf(a.log), 'ci')}`;
    const { kid } = await rotateKey(storeOf(a.log), new DataFolder(data).keys);
    expect(payloadOf((await (await c.post('/v1/entries', '{}', { authorization })).json()).rootSignature, 0).kid).toBe(
      kid,
    );
    expect([...(await storeOf(a.log).records()).values()].join()).not.toContain('PRIVATE');
    await revokeToken(storeOf(b.log), 'ci');
    expect((await c.post('/v1/entries', '{}', { authorization })).status).toBe(401);
  });

  test("servers find each other's entries in their runs of leaf hashes, also after one was away", async () => {
    const options = { database: await postgres.newDatabase(), data: tempFolder(), leafIndexSizes: { tableLeaves: 16 } };
    const open = async (more = {}) => (await tempLog({ ...options, ...more })).log;
    const logs = [await open(), await open()];
    const elsewhere = copyOf(options.data);
    logs.push(await open({ data: elsewhere }));
    const reader = await open({ readOnly: true });
    const added = [];
    for (let round = 0; round < 6; round++) {
      if (round === 2) await logs.pop().close();
      if (round === 4) logs.push(await open({ data: elsewhere }));
      const receipts = await Promise.all(logs.map((log) => log.appendBatch(numbered(50 * (round + 1)))));
      added.push(...receipts.flat().filter(({ duplicate }) => !duplicate));
    }
    expect(added).toHaveLength(300);
    await reader.refresh();
    for (const { proof } of added)
      expect((await reader.inclusionProof(proof.leafHash)).leafIndex).toBe(proof.leafIndex);
    await expectSound(options.data, 300, options.database);
    expect(readdirSync(options.data)).toEqual(expect.arrayContaining(['hashes', 'hashes-1', 'hashes-reader']));
  });

  test.each([
    ['between statements', 'COMMIT\0'],
    ['halfway through a statement', 'frozen entry'],
  ])('a server that falls silent %s loses its turn', async (_name, trigger) => {
    const [database, data] = [await postgres.newDatabase(), tempFolder()];
    const board = await switchboard(postgres);
    const { log } = await tempLog({ data, database });
    const frozen = (
      await tempLog({ data, database: database.replace(`:${postgres.port}`, `:${new URL(board.url).port}`) })
    ).log;
    onTestFinished(() => board.close());
    let isSilent = false;
    board.swallows = (chunk) => {
      if (isSilent) return false;
      isSilent = chunk.includes(trigger);
      return isSilent;
    };
    const lost = frozen.append({ a: 'frozen entry' }).catch((error) => error);
    await vi.waitUntil(() => isSilent, 10_000);
    expect((await log.append({ n: 0 })).proof.leafIndex).toBe('0');
    expect(await lost).toMatchObject(failure('commit_failed'));
    expect((await frozen.append({ a: 'frozen entry' })).proof.leafIndex).toBe('1');
  });

  test.each(['fsync', 'synchronous_commit'])('nothing is written while %s is off', async (setting) => {
    const [database, data] = [await postgres.newDatabase(), tempFolder()];
    const { log } = await tempLog({ data, database });
    await postgres.set(setting, 'off');
    onTestFinished(() => postgres.set(setting, 'on'));
    await expect(log.append({})).rejects.toMatchObject(failure('commit_failed', new RegExp(`${setting} off`)));
    await expect(openLog({ data, database })).rejects.toMatchObject(
      failure('cannot_open', new RegExp(`${setting} off`)),
    );
    await expectSound(data, 0, database);
  });

  test('nothing is written while commits would not wait for a synchronous replica', async () => {
    const { log } = await tempLog({ database: await postgres.newDatabase() });
    await postgres.set('synchronous_commit', 'local');
    onTestFinished(() =>
      postgres.set('synchronous_standby_names', '').then(() => postgres.set('synchronous_commit', 'on')),
    );
    expect((await log.append({})).proof.leafIndex).toBe('0');
    await postgres.set('synchronous_standby_names', 'replica');
    await expect(log.append({ n: 1 })).rejects.toMatchObject(failure('commit_failed', /synchronous_commit local/));
  });

  test('a start refuses a lost schema, a folder without the keys and a newer format, and keeps the password to itself', async () => {
    const [database, data] = [await postgres.newDatabase(), tempFolder()];
    await (await tempLog({ data, database })).log.close();
    const refuses = (options, message) =>
      expect(openLog(options)).rejects.toMatchObject(failure('cannot_open', message));
    await refuses({ data, database: await postgres.newDatabase() }, /schema treering is missing.*would fork/);
    await refuses({ data }, /log.db is missing.*--database/);
    await refuses({ data: tempFolder(), database }, /is missing/);
    await postgres.sql('UPDATE treering.format SET version = 3', database);
    await refuses({ data, database }, /format 3/);
    const { code, stderr } = await treering([
      'check',
      '--data',
      data,
      '--database',
      database.replace('postgres@', 'nobody:secret@'),
    ]);
    expect([code, stderr.includes('secret')]).toEqual([3, false]);
  });

  test('a log moves there and back with its heads, tokens and named logs, and each source is retired', async () => {
    const { log, data } = await tempLog();
    for (const size of [1, 2, 300]) await log.appendBatch(numbered(size));
    await log.submit([]);
    const token = await createToken(storeOf(log), 'ci');
    const heads = [await log.heads(300, 10), await log.head()];
    const [database, other] = [await postgres.newDatabase(), await postgres.newDatabase()];
    const call = (...args) => treering([...args, '--data', data]);
    await call('logs', 'create', 'shard');
    expect(await call('migrate', '--to', database)).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('in use'),
    });
    await log.close();
    expect(await call('migrate', '--to', database)).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(/300 entries and 4 heads.*"shard"/s),
    });
    expect(await call('migrate', '--to', other)).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('has moved'),
    });
    await expect(openLog({ data })).rejects.toMatchObject(failure('cannot_open', /has moved/));
    const moved = (await tempLog({ data, database, readOnly: true })).log;
    expect([await moved.heads(300, 10), await moved.head()]).toEqual(heads);

    // A server on another machine is still running when the log moves back.
    const server = await serve(copyOf(data), ['--database', database]);
    onTestFinished(() => server.stop());
    const client = new Client({ url: server.url, token, retries: 0 });
    await client.append({ n: 300 });
    expect((await fetch(`${server.url}/logs/shard/v1/head`)).status).toBe(200);
    const backup = join(tempFolder(), 'backup');
    expect([
      (await call('check', '--database', database)).code,
      (await call('backup', backup, '--database', database)).code,
    ]).toEqual([0, 0]);
    await expectSound(backup, 301);
    expect((await call('migrate', '--database', database, '--to', 'sqlite')).code).toBe(0);
    await expect(client.append({ n: -1 })).rejects.toMatchObject(failure('halted', /has moved/));
    expect((await (await tempLog({ data })).log.append({ n: 301 })).proof).toMatchObject(
      treeOf(numbered(302)).inclusionProof(301, 302),
    );
  });

  test('a migration that is cut off after retiring its source leaves neither side signing, and resumes', async () => {
    const { log, data } = await tempLog();
    await log.appendBatch(numbered(50));
    await log.close();
    const database = await postgres.newDatabase();
    const crash = vi.spyOn(SqliteStore.prototype, 'withCommitLock').mockRejectedValueOnce(new Error('a crash'));
    onTestFinished(() => crash.mockRestore());
    await expect(migrateLog(new DataFolder(data), undefined, database)).rejects.toThrow('a crash');
    for (const options of [{ data }, { data, database }])
      await expect(openLog(options)).rejects.toMatchObject(failure('cannot_open', /refusing to sign/));
    expect(await migrateLog(new DataFolder(data), undefined, database)).toMatchObject({ treeSize: 50, damage: [] });
    expect((await (await tempLog({ data, database })).log.append({ n: 50 })).proof.leafIndex).toBe('50');
  });
});
