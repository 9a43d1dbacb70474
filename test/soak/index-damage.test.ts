// A stored index that is damaged, deleted, stale or another log's costs time, and never a wrong answer or notice.
import { copyFileSync, existsSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { openSqlite } from '../../src/io/sqlite.js';
import { Keyring } from '../../src/log/keys/keyring.js';
import { copyOf, failure, flipStoredBit, recordingLogger, sql, tempFolder, tempLog } from '../support/logs.js';
import { lookedUp, noticesOf, RULES, releases, skip } from '../support/lookups.js';
import { treering } from '../support/process.js';

const PKG_0 = { '/name': 'pkg-0' };

/** A stopped log with an index of `count` entries. */
async function indexedLog(count = 100, names = 2) {
  const { log, data } = await tempLog();
  await log.appendBatch(releases(count, names));
  await log.setRules(RULES);
  await log.lookup(PKG_0);
  await log.close();
  return data;
}

function alter(path, statement) {
  const database = openSqlite(path);
  database.function('flip', (bytes, at) => bytes.map((byte, i) => (i === at ? byte ^ 1 : byte)));
  expect(database.prepare(statement).run().changes).toBeGreaterThan(0);
  database.close();
}

const check = (data, ...flags) => treering(['check', '--data', data, ...flags]);

const DAMAGE = {
  'changed pages': (path) => alter(path, 'UPDATE pages SET bytes = flip(bytes, 5)'),
  'a changed list of entries': (path) => alter(path, 'UPDATE blocks SET bytes = flip(bytes, 37) WHERE start = 16'),
  'a changed root': (path) => alter(path, 'UPDATE state SET top = flip(top, 0)'),
  'a file cut short': (path) => truncateSync(path, 5000),
  'no database': (path) => writeFileSync(path, 'x'.repeat(9000)),
  "another log's index": async (path) => copyFileSync(join(await indexedLog(100, 3), 'index.db'), path),
};

test.each(Object.keys(DAMAGE))('%s: check names the file, and a server builds it again', async (kind) => {
  const data = await indexedLog();
  await DAMAGE[kind](join(data, 'index.db'));
  expect(await check(data)).toMatchObject({ code: 1, stdout: expect.stringMatching(/index\.db: .*--repair/s) });
  const logger = recordingLogger();
  const { log } = await tempLog({ data, logger });
  await log.appendBatch(releases(4, 2, 100));
  expect(await lookedUp(log, PKG_0)).toHaveLength(52);
  expect(logger.lines).toEqual([expect.stringContaining('discarded the lookup index')]);
  expect(await check(data)).toMatchObject({ code: 0 });
});

test('a restart reads no old entries, an older index catches up, and a repair leaves a finished one', async () => {
  const data = await indexedLog();
  const path = join(data, 'index.db');
  const older = copyOf(path, join(tempFolder(), 'index.db'));
  async function firstEntryRead(more) {
    const starts = [];
    const wrapStore = (store) => {
      const entries = store.entries.bind(store);
      store.entries = (start, count, maxBytes) => {
        if (count > 1) starts.push(start);
        return entries(start, count, maxBytes);
      };
      return store;
    };
    const { log } = await tempLog({ data, wrapStore });
    await log.appendBatch(releases(2, 2, more));
    skip();
    expect((await log.lookup(PKG_0)).entries).toHaveLength(more / 2 + 1);
    await log.close();
    return Math.min(...starts);
  }
  expect(await firstEntryRead(100)).toBe(101);
  copyFileSync(older, path);
  expect(await check(data)).toMatchObject({ code: 0 });
  expect(await firstEntryRead(102)).toBe(101);
  DAMAGE['changed pages'](path);
  expect(await check(data, '--repair')).toMatchObject({ code: 0, stderr: 'Rebuilt the lookup index.\n' });
  expect(await firstEntryRead(104)).toBe(107);
});

test('a running server builds its index again after a repair or a deletion, and a reader beside it has its own', async () => {
  const data = await indexedLog();
  const path = join(data, 'index.db');
  const { log } = await tempLog({ data });
  const { log: reader } = await tempLog({ data, readOnly: true });
  await lookedUp(log, PKG_0);
  DAMAGE['a changed list of entries'](path);
  expect(await check(data, '--repair')).toMatchObject({
    code: 0,
    stderr: expect.stringContaining('Its server builds'),
  });
  for (const count of [51, 52]) {
    await log.append({ name: 'pkg-0', count });
    expect(await lookedUp(log, PKG_0)).toHaveLength(count);
    expect(existsSync(path)).toBe(true);
    rmSync(path);
    await reader.keepUp();
    expect(await lookedUp(reader, PKG_0)).toHaveLength(count);
  }
  expect(existsSync(join(data, 'index-reader.db'))).toBe(true);
});

test('a damaged entry is not indexed', async () => {
  const { log, data } = await tempLog();
  await log.appendBatch(releases(10));
  flipStoredBit(data, 'entries', 'bytes', 'leaf_index = 5', 10);
  await log.setRules(RULES);
  await vi.waitFor(() => expect(log.status.index.problem).toMatch(/does not match its leaf hash/), 20_000);
  expect(log.size).toBe(11);
});

test('the list of notices is checked and repaired', async () => {
  const data = await indexedLog();
  const list = sql(data, "SELECT value FROM records WHERE name = 'notices'");
  sql(data, `UPDATE records SET value = '{"rules":[7],"index":[]}' WHERE name = 'notices'`);
  const { log } = await tempLog({ data });
  await expect(log.append({})).rejects.toMatchObject(failure('commit_failed', /listed as a rules notice/));
  await log.close();
  sql(data, "DELETE FROM records WHERE name = 'notices'");
  expect(await check(data)).toMatchObject({ code: 1, stdout: expect.stringContaining("lists the log's notices") });
  expect(await check(data, '--repair')).toMatchObject({ code: 0 });
  expect(sql(data, "SELECT value FROM records WHERE name = 'notices'")).toBe(list);
});

test('a server adds no notice to a false one, until the indexes are set anew', async () => {
  const { log, data } = await tempLog();
  await log.appendBatch(releases(10));
  const { signNotice } = Keyring.prototype;
  const faulty = vi.spyOn(Keyring.prototype, 'signNotice').mockImplementation(function (content, ...rest) {
    const root = Buffer.alloc(32).toString('base64');
    return signNotice.call(this, content.index ? { index: { ...content.index, root } } : content, ...rest);
  });
  await log.setRules(RULES);
  await vi.waitUntil(() => log.status.index.rebuilds === 2, 20_000);
  faulty.mockRestore();
  await log.append({ name: 'pkg-0' });
  const refused = log.lookup(PKG_0);
  await vi.waitFor(() => expect(log.status.index.problem).toMatch(/do not give the root/));
  await expect(refused).rejects.toMatchObject(failure('unavailable'));
  expect(await noticesOf(log, 'index')).toHaveLength(1);
  expect(await check(data)).toMatchObject({ code: 1, stdout: expect.stringContaining('signed a false index') });
  await log.setRules({ indexes: [['/name']] });
  skip(10_000);
  expect(await lookedUp(log, PKG_0)).toHaveLength(3);
});
