// Safeguards whose absence would show only in a rare order of events, each brought about on purpose.
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { checkLog } from '../../src/log/admin/check.js';
import { DataFolder } from '../../src/log/open/data-folder.js';
import { claimDatabase } from '../../src/log/safety/database-check.js';
import { GuardFile, readGuard } from '../../src/log/safety/guard-file.js';
import { GuardFolder } from '../../src/log/safety/guard-folder.js';
import { openDatabase } from '../../src/store/sqlite/schema.js';
import { failure, flipStoredBit, storeOf, tempLog } from '../support/logs.js';
import { numbered } from '../support/reference.js';

/** Calls `after` at the end of each commit, when the store has the commit and the log has yet to hear of it. */
function afterCommit(log, after) {
  const store = storeOf(log);
  const commit = store.commit.bind(store);
  return vi.spyOn(store, 'commit').mockImplementation((...args) => commit(...args).then(after));
}

test('an entry whose commit was not confirmed is not acknowledged as a duplicate until a commit succeeds', async () => {
  const { log } = await tempLog();
  const failing = afterCommit(log, () => Promise.reject(new Error('the sync failed')));
  for (const _attempt of [1, 2]) await expect(log.append({ n: 0 })).rejects.toMatchObject(failure('commit_failed'));
  failing.mockRestore();
  expect(await log.append({ n: 0 })).toMatchObject({ duplicate: true, proof: { leafIndex: '0' } });
});

test('a follower does not take in new leaves that do not give the signed root', async () => {
  const { log, data } = await tempLog();
  await log.appendBatch(numbered(3));
  const follower = (await tempLog({ data, readOnly: true })).log;
  await log.appendBatch(numbered(6));
  flipStoredBit(data, 'tiles', 'hashes', 'id = 0', 4 * 32);
  expect([await follower.refresh(), follower.size]).toEqual(['behind', 3]);
});

test('a head is not shown if the keys folder went to another database during its commit', async () => {
  const { log: first, data } = await tempLog();
  const guards = new GuardFolder(new DataFolder(data).keys);
  await claimDatabase(storeOf(first), guards);
  await first.close();
  const { log } = await tempLog({ data });
  await log.append({ n: 0 });
  const elsewhere = { ...JSON.parse(guards.readDatabaseRecord()), generation: 9, id: 'a copy' };
  afterCommit(log, () => guards.writeDatabaseRecord(JSON.stringify(elsewhere)));
  await expect(log.append({ n: 1 })).rejects.toMatchObject(failure('commit_failed', /database has changed/));
  expect(log.size).toBe(1);
});

test('a guard never goes back to a smaller head, however often that is written', async () => {
  const { log, data } = await tempLog();
  const { rootSignature } = (await log.append({ n: 0 })).proof;
  await log.append({ n: 1 });
  await log.close();
  const path = join(data, 'keys/guard');
  const guard = new GuardFile(path);
  onTestFinished(() => guard.close());
  for (const _slot of [1, 2, 3]) {
    guard.keep(1, rootSignature);
    await guard.sync();
  }
  expect(readGuard(path).treeSize).toBe(2n);
});

test('SQLite is told to sync each commit to the disk, which in WAL mode it does not by default', async () => {
  const { log, data } = await tempLog();
  await log.close();
  const database = openDatabase(join(data, 'log.db'), 'write');
  onTestFinished(() => database.close());
  // SQLite applies its default for WAL mode when it first reads the database in that mode.
  database.prepare('SELECT * FROM heads').get();
  const FULL = 2;
  expect(['journal_mode', 'synchronous', 'fullfsync'].map((name) => database.pragma(name, { simple: true }))).toEqual([
    'wal',
    FULL,
    1,
  ]);
});

test('a check finds no damage although the log grows before each of its reads', async () => {
  const { log } = await tempLog();
  await log.appendBatch(numbered(20));
  const growing = new Proxy(storeOf(log), {
    get(store, name) {
      if (typeof store[name] !== 'function') return store[name];
      return (...args) => log.appendBatch(numbered(7, log.size)).then(() => store[name](...args));
    },
  });
  const { treeSize, damage } = await checkLog(growing);
  expect([treeSize < log.size, damage]).toEqual([true, []]);
});
