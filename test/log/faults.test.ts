import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { checkLog } from '../../src/log/admin/check.js';
import { rotateKey } from '../../src/log/keys/rotate.js';
import { DataFolder } from '../../src/log/open/data-folder.js';
import { createToken, revokeToken } from '../../src/log/records/tokens.js';
import { Tree } from '../../src/log/tree/tree.js';
import { verify } from '../../src/verify/index.js';
import {
  copyOf,
  expectSound,
  failure,
  flipStoredBit,
  sql,
  storeOf,
  tempLog,
  tempServer,
  text,
} from '../support/logs.js';
import { base64, numbered, treeOf } from '../support/reference.js';

/** Makes the `nth` call of one operation fail: before it happens, or after it has. */
function fault(operation, nth, isStored) {
  const state = { calls: 0, hasStruck: false };
  const wrapStore = (store) =>
    new Proxy(store, {
      get(target, name) {
        if (name !== operation) return target[name]?.bind?.(target) ?? target[name];
        return async (...args) => {
          if (++state.calls !== nth) return target[name](...args);
          state.hasStruck = true;
          if (isStored) await target[name](...args);
          throw new Error('an injected fault');
        };
      },
    });
  return { state, wrapStore };
}

describe.each([false, true])('when a store operation fails, having happened: %s', (isStored) => {
  const WRITES = { withCommitLock: 3, commit: 3, instance: 2, replaceTiles: 1, swapRecord: 3 };
  const READS = { latestHead: 1, heads: 2, entries: 2, tiles: 6, records: 3 };
  // A read changes nothing, so its two ways of failing are the same to the log.
  const OPERATIONS = isStored ? WRITES : { ...WRITES, ...READS };

  test.each(Object.entries(OPERATIONS))('retries get past %s, and the log is whole', async (operation, calls) => {
    const entries = numbered(60);
    const tree = treeOf(entries);
    const first = await tempLog();
    await first.log.appendBatch(entries.slice(0, 20));
    await first.log.close();
    async function story(nth) {
      const data = copyOf(first.data);
      const { state, wrapStore } = fault(operation, nth, isStored);
      const retried = (step) => step().catch(step);
      const { log } = await retried(() => tempLog({ data, wrapStore }));
      const store = storeOf(log);

      const receipts = await retried(() => log.appendBatch(entries.slice(10, 40)));
      receipts.push(await retried(() => log.append(entries[40])));
      // A token or a rotation that was stored makes the retry say so, or add another.
      await retried(() => createToken(store, 'ci')).catch((error) => expect(error.message).toMatch(/there is a token/));
      await retried(() => revokeToken(store, 'ci'));
      await retried(() => rotateKey(store, new DataFolder(data).keys));
      receipts.push(...(await retried(() => log.appendBatch(entries.slice(41)))));
      flipStoredBit(data, 'tiles', 'hashes', 'id = 2');
      await retried(async () => store.replaceTiles((await checkLog(store)).repairs));

      const keys = await retried(() => log.keys());
      for (const [i, { proof }] of receipts.entries())
        expect(proof).toMatchObject(tree.inclusionProof(10 + i, proof.treeSize));
      // Proofs from one commit share their signed head, so one of them shows that the signature is right.
      for (const proof of new Map(receipts.map(({ proof }) => [proof.treeSize + proof.rootSignature, proof])).values())
        await verify(proof, { keys });
      expect(text(await retried(() => log.entry(35)))).toBe('{"n":35}');
      expect((await retried(() => log.head(20))).rootHash).toBe(base64(tree.root(20)));
      expect(state.hasStruck, `call ${nth}`).toBe(true);
      await log.close();
      await expectSound(data, 60);
    }
    await Promise.all(Array.from({ length: calls }, (_, i) => story(i + 1)));
  });

  test('the waiting writers get 503, readiness tells, and each retry succeeds exactly once', async () => {
    const { log, data, get, post } = await tempServer({}, { wrapStore: fault('commit', 1, isStored).wrapStore });
    const send = () => post('/v1/entries/batch', JSON.stringify(numbered(3)));
    const refused = await send();
    expect([refused.status, refused.headers.get('retry-after'), (await refused.json()).code]).toEqual([
      503,
      '1',
      'commit_failed',
    ]);
    expect((await (await send()).json()).entries).toMatchObject(
      ['0', '1', '2'].map((leafIndex) => ({ leafIndex, duplicate: isStored })),
    );
    await log.keepUp();
    expect((await get('/readyz')).status).toBe(200);
    await expectSound(data, 3);
  });
});

test('while commits fail, reads go on and /readyz says 503; it recovers with no write to prompt it', async () => {
  const { log, get, post } = await tempServer();
  await log.append({ n: 0 });
  const commit = vi.spyOn(storeOf(log), 'commit').mockRejectedValue(new Error('no room'));
  expect((await post('/v1/entries', '{"n":1}')).status).toBe(503);
  expect([(await get('/readyz')).status, (await get('/healthz')).status, (await get('/v1/entries/0')).status]).toEqual([
    503, 200, 200,
  ]);
  commit.mockRestore();
  await vi.waitUntil(async () => (await get('/readyz')).ok, 20_000);
});

describe('a bit that flips in memory stops the commit', () => {
  const FLIPS = {
    'in an entry, after it was hashed': ({ entries }) => entries[3],
    'in a new leaf hash': ({ tiles }) => tiles[0].hashes.subarray(-1),
    'in an old leaf hash that is stored again': ({ tiles }) => tiles[0].hashes,
    'in an upper tile': ({ tiles }) => tiles.at(-1).hashes.subarray(-1),
    'in the root': ({ tree }) => tree.root,
  };
  test.each(Object.keys(FLIPS))('%s', async (place) => {
    const { log, data } = await tempLog();
    await log.appendBatch(numbered(300));
    const entries = numbered(20, 300).map((entry) => Buffer.from(JSON.stringify(entry)));
    const { extend } = Tree.prototype;
    const spy = vi.spyOn(Tree.prototype, 'extend').mockImplementationOnce(function (hashes) {
      const extension = extend.call(this, hashes);
      FLIPS[place]({ ...extension, entries })[0] ^= 1;
      return extension;
    });
    onTestFinished(() => spy.mockRestore());
    await expect(log.submit(entries)).rejects.toMatchObject(failure('commit_failed', /memory may be faulty/));
    await expectSound(data, 300);
    expect((await log.appendBatch(numbered(20, 300)))[0].proof).toMatchObject(
      treeOf(numbered(320)).inclusionProof(300, 320),
    );
  });

  test('in the right edge that the log keeps between commits, which is then read again', async () => {
    const { log, data } = await tempLog();
    const { snapshot } = await log.submit(numbered(300).map((entry) => Buffer.from(JSON.stringify(entry))));
    snapshot.tree.edgeTile(2).hashes[0] ^= 1;
    await expect(log.append({ n: 300 })).rejects.toMatchObject(failure('commit_failed', /previous head/));
    expect((await log.append({ n: 300 })).proof).toMatchObject(treeOf(numbered(301)).inclusionProof(300, 301));
    await expectSound(data, 301);
  });
});

test('a store that goes back under a running log halts it for good', async () => {
  const { log, data, get, post } = await tempServer();
  await log.append({ n: 0 });
  const { proof } = await log.append({ n: 1 });
  sql(data, 'DELETE FROM heads WHERE tree_size = 2');
  sql(data, 'DELETE FROM entries WHERE leaf_index = 1');
  await expect(log.append({ n: 2 })).rejects.toMatchObject({ code: expect.stringMatching(/commit_failed|halted/) });
  await expect(log.append({ n: 2 })).rejects.toMatchObject(
    failure('halted', /ends at size 1, but the log has signed size 2/),
  );
  expect([(await post('/v1/entries', '{}')).status, (await get('/readyz')).status]).toEqual([503, 503]);
  expect(sql(data, 'SELECT max(tree_size) FROM heads')).toBe(1);
  // Even the return of what was lost does not let this process sign again.
  sql(data, 'INSERT INTO entries VALUES (1, ?)', Buffer.from('{"n":1}'));
  sql(data, 'INSERT INTO heads VALUES (2, ?, NULL)', proof.rootSignature);
  await expectSound(data, 2);
  await expect(log.append({ n: 2 })).rejects.toMatchObject(failure('halted'));
});
