// The log knows which database it signs on.
import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { openLog } from '../../src/index.js';
import { copyOf, expectSound, failure, recordingLogger, tempFolder, tempLog, tempServer } from '../support/logs.js';
import { cluster, hasPostgres, SOON } from '../support/postgres.js';
import { jsonLines, treering } from '../support/process.js';
import { numbered } from '../support/reference.js';
import { replicated } from '../support/replicated.js';

const postgres = hasPostgres ? await cluster() : undefined;
afterAll(() => postgres?.remove());

const refuses = (options, message) => expect(openLog(options)).rejects.toMatchObject(failure('cannot_open', message));
const stops = (log, message) =>
  vi.waitFor(() => expect(log.append({ n: 'more' })).rejects.toMatchObject(failure('halted', message)), SOON);
const call = ({ data, database }, ...args) => treering([...args, '--data', data, '--database', database]);

describe.skipIf(!hasPostgres)('a copy of the database', () => {
  test('from pg_dump signs only once the operator confirms it, and the original then stops', async () => {
    const [database, data] = [await postgres.newDatabase(), tempFolder()];
    const { log } = await tempLog({ data, database });
    await log.appendBatch(numbered(3));
    const copy = { data, database: await postgres.dumpAndRestore(database) };
    for (const folder of [data, copyOf(data)])
      await refuses({ ...copy, data: folder }, /copy or a restore.*treering confirm-database/);
    for (const command of [
      ['keys', 'rotate'],
      ['migrate', '--to', 'sqlite'],
    ])
      expect(await call({ ...copy, data: copyOf(data) }, ...command)).toMatchObject({
        code: 2,
        stderr: expect.stringContaining('confirm-database'),
      });
    expect((await tempLog({ ...copy, readOnly: true })).log.size).toBe(3);
    expect((await call({ data, database }, 'confirm-database')).stdout).toContain('already signs');

    expect(await call(copy, 'confirm-database')).toMatchObject({
      code: 0,
      stdout: expect.stringContaining('now signs on this database, which has 3 entries'),
    });
    await expect(log.append({ n: 'original' })).rejects.toMatchObject(failure('halted', /used with another copy/));
    expect((await (await tempLog(copy)).log.append({ n: 3 })).proof.leafIndex).toBe('3');
    expect(await call({ data, database }, 'confirm-database')).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('has signed size 4'),
    });
  });

  test('of a log that has no record of its database yet is told from the original by the keys folder', async () => {
    const [database, data] = [await postgres.newDatabase(), tempFolder()];
    await (await tempLog({ data, database })).log.close();
    await postgres.sql("DELETE FROM treering.records WHERE name = 'database'", database);
    rmSync(join(data, 'keys/database'));
    const copy = await postgres.dumpAndRestore(database);
    const { log } = await tempLog({ data, database });
    await refuses({ data, database: copy }, /used with another copy/);
    expect((await log.append({})).proof.leafIndex).toBe('0');
  });

  test('made of its files never signs beside the original', async () => {
    const [original, data] = [await cluster(), tempFolder()];
    onTestFinished(() => original.remove());
    const { log } = await tempLog({ data, database: original.url });
    await log.appendBatch(numbered(3));
    const clone = await cluster(original, 'clone');
    onTestFinished(() => clone.remove());
    // Nothing tells such a copy from a restart, so it takes over.
    const second = (await tempLog({ data, database: clone.url })).log;
    await expect(log.append({ n: 'original' })).rejects.toMatchObject(failure('halted', /used with another copy/));
    expect((await second.append({ n: 3 })).proof.leafIndex).toBe('3');
  });

  test('in a backup does not sign beside PostgreSQL until the operator confirms it', async () => {
    const live = { database: await postgres.newDatabase(), data: tempFolder() };
    await (await tempLog(live)).log.close();
    const backup = tempFolder();
    expect((await call(live, 'backup', backup)).code).toBe(0);
    const data = copyOf(live.data, backup);
    await refuses({ data }, /copy or a restore/);
    expect((await treering(['confirm-database', '--data', data])).code).toBe(0);
    expect((await (await tempLog({ data })).log.append({})).proof.leafIndex).toBe('0');
  });

  test('goes unnoticed by fewer facts, with a warning, where the role may not ask for them all', async () => {
    const admin = await postgres.newDatabase();
    await postgres.sql(`CREATE ROLE plain LOGIN; GRANT CREATE ON DATABASE ${admin.split('/').at(-1)} TO plain`, admin);
    const options = { data: tempFolder(), database: admin.replace('postgres@', 'plain@') };
    const [full, limited] = [recordingLogger(), recordingLogger()];
    await (await tempLog({ ...options, logger: full })).log.close();
    await postgres.sql('REVOKE EXECUTE ON FUNCTION pg_current_wal_lsn() FROM PUBLIC', admin);
    await call(options, 'confirm-database');
    expect((await (await tempLog({ ...options, logger: limited })).log.append({})).proof.leafIndex).toBe('0');
    expect([full.lines, limited.lines]).toEqual([[], [expect.stringContaining('withholds')]]);
  });
});

describe.skipIf(!hasPostgres)('after an asynchronous failover', () => {
  test('a server that never saw the lost commits waits for the operator, and one that did marks the database', async () => {
    const { primary, replica, board, database, data } = await replicated();
    const logger = recordingLogger();
    const { log } = await tempLog({ data, database, logger });
    expect(logger.lines).toEqual([expect.stringMatching(/^warn: .*commits do not wait.*synchronous_standby_names/)]);
    await log.appendBatch(numbered(3));
    const unaware = copyOf(data);
    await replica.detachFrom(primary);
    await log.appendBatch(numbered(5));
    await log.close();
    await primary.crash();
    await replica.promote();
    board.target = replica;

    await refuses({ data: unaware, database }, /waited for no replica.*confirm-database/);
    await refuses({ data, database }, /ends at size 3, but the log has signed size 5/);
    await refuses({ data: unaware, database }, /has signed size 5/);
    expect((await call({ data: unaware, database }, 'confirm-database')).code).toBe(2);
    await expectSound(data, 3, database);
  });

  test('that lost nothing, running servers stop and go on by themselves once the operator confirms', async () => {
    const { primary, replica, board, database, data } = await replicated();
    const first = await tempServer({}, { data, database });
    const second = await tempServer({}, { data: copyOf(data), database });
    await first.log.appendBatch(numbered(3));
    await first.log.keepUp();
    await replica.detachFrom(primary);
    await primary.crash();
    await replica.promote();
    board.target = replica;
    for (const { log, get } of [first, second]) {
      await stops(log, /waited for no replica.*confirm-database/);
      expect([(await get('/readyz')).status, (await get('/v1/entries/2')).status]).toEqual([503, 200]);
    }
    expect(jsonLines((await call({ data, database }, 'confirm-database', '--json')).stdout)).toEqual([
      { log: null, treeSize: '3', changed: true },
    ]);
    for (const [i, { log, get }] of [first, second].entries()) {
      await vi.waitUntil(async () => (await get('/readyz')).ok, SOON);
      expect((await log.append({ n: 3 + i })).proof.leafIndex).toBe(String(3 + i));
    }
  });

  test("a running server finds the lost commits in another server's guard", async () => {
    const { primary, replica, board, database, data } = await replicated();
    const { log } = await tempLog({ data, database });
    await log.appendBatch(numbered(3));
    await replica.detachFrom(primary);
    await replica.promote();
    board.cutOver(undefined);
    const other = (await tempLog({ data, database: primary.url })).log;
    await other.appendBatch(numbered(5));
    await other.close();
    board.cutOver(replica);
    await stops(log, /has signed size 5, as the guard .*guard-1 shows/);
    await vi.waitUntil(
      async () => (await replica.sql("SELECT 1 FROM treering.records WHERE name = 'halted'")).length > 0,
      SOON,
    );
  });
});

describe.skipIf(!hasPostgres)('check, backup and migrate', () => {
  test.each([true, false])(
    'cover the named logs without the data folder, with a default log: %s',
    async (hasDefault) => {
      const options = { database: await postgres.newDatabase(), data: tempFolder() };
      if (hasDefault) await (await tempLog(options)).log.close();
      for (const name of ['a', 'b-2']) await call(options, 'logs', 'create', name, '--origin', 'log.example');
      const expected = hasDefault ? [null, 'a', 'b-2'] : ['a', 'b-2'];
      for (const data of [options.data, join(tempFolder(), 'absent')]) {
        const backup = tempFolder();
        for (const command of [['check'], ['backup', backup]]) {
          const { code, stdout, stderr } = await call({ ...options, data }, ...command, '--json');
          expect([code, jsonLines(stdout).map(({ log }) => log)]).toEqual([0, expected]);
          expect(stderr.includes('The guard was not compared')).toBe(data !== options.data);
        }
        expect(existsSync(join(backup, 'logs/b-2/log.db'))).toBe(true);
        expect(jsonLines((await call({ ...options, data }, 'logs', 'list', '--json')).stdout)[0]).toHaveLength(2);
      }
      const moved = await call(options, 'migrate', '--to', 'sqlite', '--json');
      expect(jsonLines(moved.stdout).map(({ log }) => log)).toEqual(expected);
    },
  );

  test('do not call a database checked that is behind its guard', async () => {
    const { log, data } = await tempLog();
    await log.appendBatch(numbered(3));
    await log.close();
    const stale = copyOf(data);
    await (await tempLog({ data })).log.appendBatch(numbered(5));
    copyOf(join(data, 'keys'), join(stale, 'keys'));
    const database = await postgres.newDatabase();
    expect(await treering(['migrate', '--data', stale, '--to', database])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('has signed size 5'),
    });
    await refuses({ data: stale, database }, /unfinished copy/);
  });
});
