import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test, vi } from 'vitest';
import { importLog } from '../../src/log/admin/import.js';
import { rotateKey } from '../../src/log/keys/rotate.js';
import { readPrivateKey } from '../../src/log/keys/signer.js';
import { DataFolder } from '../../src/log/open/data-folder.js';
import { copyOf, expectSound, failure, payloadOf, storeOf, tempFolder, tempLog, tempServer } from '../support/logs.js';
import { entriesOf, lookedUp, noticesOf, RULES, releases, skip } from '../support/lookups.js';
import { ROOT, treering } from '../support/process.js';

const PKG_0 = { '/name': 'pkg-0' };

async function idleFor(log, ms) {
  for (const step of [0, ms]) {
    skip(step);
    await log.keepUp();
    await sleep(50);
  }
}

test('entries get their index notice when a lookup waits or some time has passed, and notices cause no more', async () => {
  const { log } = await tempLog();
  await log.appendBatch(releases(10));
  await idleFor(log, 60_000);
  expect([log.size, await log.rules()]).toEqual([10, undefined]);
  await expect(log.lookup(PKG_0)).rejects.toMatchObject(failure('invalid_argument', /has no indexes/));

  expect([await log.setRules(RULES), await log.setRules(JSON.stringify(RULES, null, 2))]).toEqual([true, false]);
  expect(await lookedUp(log, PKG_0)).toHaveLength(2);
  expect(await lookedUp(log, { '/name': 'pkg-0', '/version': '9' })).toEqual([]);
  await log.appendBatch(releases(10, 5, 10));
  await idleFor(log, 2000);
  expect(log.size).toBe(22);
  await idleFor(log, 20_000);
  await vi.waitUntil(() => log.size === 23, 20_000);
  await idleFor(log, 120_000);
  expect(await lookedUp(log, PKG_0)).toHaveLength(4);
  const notices = await noticesOf(log, 'index');
  expect(notices.map(({ leafIndex, index }) => [leafIndex, index.treeSize])).toEqual([
    ['11', '11'],
    ['22', '22'],
  ]);
});

test('a writer finds its own entry, and lookups share at most one notice a second', async () => {
  const { log } = await tempLog();
  await log.setRules(RULES);
  const written = [];
  await lookedUp(log, PKG_0);
  const commit = storeOf(log).commit.bind(storeOf(log));
  vi.spyOn(storeOf(log), 'commit').mockImplementation((...args) => {
    if (args[0].notices) written.push(performance.now());
    return commit(...args);
  });
  skip();
  async function publish(name) {
    for (const version of ['1', '2']) {
      await log.append({ name, version });
      expect((await log.lookup({ '/name': name }, { latest: true })).entries).toMatchObject([{ entry: { version } }]);
    }
  }
  await Promise.all(['a', 'b', 'c', 'd'].map(publish));
  expect(written).toHaveLength(2);
  expect(written[1] - written[0]).toBeGreaterThan(995);
});

test('indexes can be changed and removed, and cover the entries from before', async () => {
  const { log, data } = await tempLog();
  await log.appendBatch([{ name: 'pkg-0', tags: ['a', 'b'] }, { tags: ['b'] }]);
  await log.setRules(RULES);
  expect(await lookedUp(log, PKG_0)).toHaveLength(1);
  await log.setRules({ indexes: [['/tags/*']] });
  expect(await lookedUp(log, { '/tags/*': 'b' })).toHaveLength(2);
  await expect(log.lookup(PKG_0)).rejects.toMatchObject(
    failure('invalid_argument', /its indexes are \["\/tags\/\*"\]/),
  );
  await log.setRules({});
  await log.append({ name: 'pkg-0' });
  await idleFor(log, 60_000);
  expect([log.size, (await log.rules()).notice.rules]).toEqual([8, {}]);
  await log.setRules(RULES);
  expect(await lookedUp(log, PKG_0)).toHaveLength(2);
  await expectSound(data, 10);
});

test('the limit on keys binds exactly from the rules on, and refuses only the batch that passes it', async () => {
  const { log } = await tempLog();
  const crowded = (n) => ({ n, ids: Array.from({ length: 4097 }, (_, i) => i) });
  await log.append(crowded(0));
  await log.setRules({ indexes: [['/ids/*']] });
  const [refused, taken, retried] = await Promise.allSettled([
    log.appendBatch([{ ids: [1] }, crowded(1)]),
    log.append({ ids: [4096] }),
    log.append(crowded(0)),
  ]);
  expect(refused.reason).toMatchObject(failure('entry_too_large', /^entry 2: .*4,097 keys/));
  expect([taken.value.duplicate, retried.value.duplicate]).toEqual([false, true]);
  skip();
  expect((await log.lookup({ '/ids/*': 4096 })).entries).toHaveLength(2);
  expect((await log.lookup({ '/ids/*': 1 })).entries).toHaveLength(1);
});

test('a page ends after a megabyte of entries', async () => {
  const { log, get } = await tempServer();
  await log.appendBatch(releases(20, 1).map((entry) => ({ ...entry, text: 'é'.repeat(30_000) })));
  await log.setRules(RULES);
  expect(await lookedUp(log, PKG_0)).toHaveLength(20);
  const { key, entries } = await (await get('/v1/lookup?/name=pkg-0')).json();
  expect(entries).toHaveLength(18);
  expect((await (await get(`/v1/lookup/${key}`)).json()).entries).toEqual(entries);
});

test('a lookalike from a user or from an import is an ordinary entry, and a notice is not indexed', async () => {
  const { log, data } = await tempLog();
  await log.setRules({ indexes: [['/type']] });
  const [notice] = await entriesOf(log);
  const ofType = { '/type': notice.type };
  expect(await lookedUp(log, ofType)).toEqual([]);
  const forged = [
    { ...notice, leafIndex: '2', rules: {} },
    { ...notice, leafIndex: '3', signature: 3 },
  ];
  const receipts = await log.appendBatch([...forged, notice]);
  expect(receipts.map(({ proof }) => proof.leafIndex)).toEqual(['2', '3', '0']);
  expect(await lookedUp(log, ofType)).toEqual(forged.reverse());
  expect((await log.rules()).notice).toEqual(notice);

  const [{ kid }] = (await log.keys()).keys;
  const key = readPrivateKey(readFileSync(join(data, `keys/es256-${kid}.pem`)), 'the key');
  const imported = tempFolder();
  await importLog({ data: imported, key }, [await log.entries(0, 5, 1e6)]);
  const { log: copy } = await tempLog({ data: imported });
  expect(await copy.rules()).toBeUndefined();
  await copy.setRules({ indexes: [['/type']] });
  expect(await lookedUp(copy, ofType)).toHaveLength(5);
  await expectSound(imported, 7);
});

test('after a key rotation, a lookup gets a notice that the new key has signed', async () => {
  const { log, data } = await tempLog();
  await log.appendBatch(releases(5));
  await log.setRules(RULES);
  await lookedUp(log, PKG_0);
  const { kid } = await rotateKey(storeOf(log), new DataFolder(data).keys);
  await log.keepUp();
  expect(await lookedUp(log, PKG_0)).toHaveLength(1);
  expect(payloadOf((await log.lookup(PKG_0)).notice.signature, 0).kid).toBe(kid);
});

test.each([false, true])('a notice whose commit fails (stored: %s) is written once', async (isStored) => {
  const { log, data } = await tempLog();
  const store = storeOf(log);
  const commit = store.commit.bind(store);
  const failOnce = () =>
    vi.spyOn(store, 'commit').mockImplementationOnce(async (...args) => {
      if (isStored) await commit(...args);
      throw new Error('the disk failed');
    });
  failOnce();
  await expect(log.setRules(RULES)).rejects.toMatchObject(failure('commit_failed'));
  expect(await log.setRules(RULES)).toBe(!isStored);
  await lookedUp(log, PKG_0);
  await log.appendBatch(releases(5));
  failOnce();
  expect(await lookedUp(log, PKG_0)).toHaveLength(1);
  expect((await entriesOf(log)).map((entry) => 'type' in entry).filter(Boolean)).toHaveLength(3);
  await expectSound(data, 8);
});

test('during a long build, lookups get 503 with its progress, and writes go on', async () => {
  const { log, get } = await tempServer();
  await log.appendBatch(releases(2000));
  const store = storeOf(log);
  const entries = store.entries.bind(store);
  const slow = vi.spyOn(store, 'entries').mockImplementation(async (start, count, maxBytes) => {
    if (count > 1) await sleep(20).then(() => skip(100));
    return entries(start, Math.min(count, 2), maxBytes);
  });
  await log.setRules(RULES);
  await vi.waitUntil(() => log.status.index.built !== undefined, 20_000);
  const refused = await get('/v1/lookup?/name=pkg-0');
  expect([refused.status, refused.headers.get('retry-after')]).toEqual([503, '1']);
  expect((await refused.json()).detail).toMatch(/being built, and \d+% done/);
  await log.append({ name: 'pkg-0' });
  slow.mockRestore();
  await vi.waitUntil(() => log.status.index.covers, 20_000);
  expect((await log.lookup(PKG_0)).entries).toHaveLength(401);
});

test('a data folder of format 2 opens whole, and goes on', async () => {
  const fixture = `${ROOT}test/fixtures/format-2`;
  const { keys, rules, answer } = JSON.parse(readFileSync(`${fixture}/expected.json`, 'utf8'));
  const data = copyOf(`${fixture}/data`);
  expect(await treering(['check', '--data', data])).toMatchObject({ code: 0 });
  const { log } = await tempLog({ data });
  expect([await log.keys(), (await log.rules()).notice]).toMatchObject([keys, rules]);
  const { notice, leaf, path, entries } = answer;
  expect(await log.lookup(PKG_0)).toMatchObject({ notice, leaf, path, entries });
  await log.append({ name: 'pkg-0' });
  expect(await lookedUp(log, PKG_0)).toHaveLength(entries.length + 1);
  expect(log.status.index.rebuilds).toBe(0);
});
