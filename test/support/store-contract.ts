// What every Store promises.
import { expect, onTestFinished, test } from 'vitest';
import { DataFolder } from '../../src/log/open/data-folder.js';
import { locationOf } from '../../src/log/open/location.js';
import { pack } from '../../src/store/store.js';
import { failure, tempFolder, text } from './logs.js';

const tile = (tier, index, hashes) => ({ tier, index, hashes: Buffer.from(hashes) });
const commit = (previousSize, entries, signature, tiles = []) => ({
  previousSize,
  entries: pack(entries.map((entry) => Buffer.from(entry))),
  tiles,
  head: { treeSize: previousSize + entries.length, signature },
});

/** Defines the tests. `newDatabase` gives the URL of an empty PostgreSQL database, or undefined for SQLite. */
export function testStoreContract(newDatabase) {
  async function created() {
    const place = locationOf(new DataFolder(tempFolder()), await newDatabase());
    expect(await place.exists()).toBe(false);
    await place.create(new Map([['name', "it's \\ é"]]), { treeSize: 0, signature: 'empty' });
    async function open(access) {
      const store = await place.open(access);
      onTestFinished(() => store.close());
      return store;
    }
    return { store: await open('write'), open };
  }

  test('keeps entries, equal ones and any bytes, and shows a commit to other connections at once', async () => {
    const { store, open } = await created();
    const reader = await open('read');
    await store.commit(commit(0, ['a\0\\', 'bb', 'bb', ''], 'four'));
    await store.withCommitLock((lock) => store.commit(commit(4, ['e'], 'five'), lock));
    const read = async (...range) => (await reader.entries(...range)).map(text);
    expect([
      await read(0, 9, Number.POSITIVE_INFINITY),
      await read(1, 2, 99),
      await read(0, 9, 4),
      await read(5, 1, 1),
    ]).toEqual([['a\0\\', 'bb', 'bb', '', 'e'], ['bb', 'bb'], ['a\0\\', 'bb'], []]);
    await expect(reader.commit(commit(5, ['f'], 'six'))).rejects.toMatchObject(failure('read_only'));
  });

  test('stores the list of notices with its commit or not at all, and shows it to the next holder of the lock', async () => {
    const { store, open } = await created();
    const other = await open('write');
    const listed = () => other.withCommitLock(async ({ notices }) => notices);
    await expect(store.commit({ ...commit(1, ['a'], 'two'), notices: 'lost' })).rejects.toThrow();
    expect(await listed()).toBeUndefined();
    for (const size of [0, 1]) await store.commit({ ...commit(size, ['a'], 'next'), notices: `list ${size}` });
    await store.commit(commit(2, ['b'], 'three'));
    expect([await listed(), (await (await open('read')).records()).get('notices')]).toEqual(['list 1', 'list 1']);
  });

  test('stores nothing of a commit that does not extend the latest size, and lets one of two racing ones in', async () => {
    const { store, open } = await created();
    const other = await open('write');
    const outcomes = await Promise.allSettled(
      [store, other].map((each, i) => each.commit(commit(0, [`${i}`], `${i}`, [tile(0, 0, `${i}`)]))),
    );
    const winner = String(outcomes.findIndex(({ status }) => status === 'fulfilled'));
    expect(outcomes.map(({ status }) => status).sort()).toEqual(['fulfilled', 'rejected']);
    await expect(store.commit(commit(2, ['x'], 'x', [tile(0, 0, 'x')]))).rejects.toThrow(/expected to extend size 2/);
    expect([
      text(await store.tiles(0, 0, 1)),
      (await store.entries(0, 9, 99)).map(text),
      await store.latestHead(),
    ]).toEqual([winner, [winner], { treeSize: 1, signature: winner }]);
  });

  test('keeps the first head of each size beside the latest', async () => {
    const { store } = await created();
    await store.commit({ ...commit(0, ['a', 'b', 'c'], 'three'), earlierHeads: [{ treeSize: 1, signature: 'one' }] });
    await store.commit(commit(3, [], 'again'));
    expect(await store.latestHead()).toEqual({ treeSize: 3, signature: 'again' });
    const signatures = async (...range) => (await store.heads(...range)).map(({ signature }) => signature);
    expect([await signatures(9, 9), await signatures(2, 1), await signatures(-1, 9)]).toEqual([
      ['three', 'one', 'empty'],
      ['one'],
      [],
    ]);
    const firstFrom = await Promise.all([0, 1, 2, 3, 4].map((size) => store.firstHeadFrom(size)));
    expect(firstFrom.map((head) => head?.signature)).toEqual(['empty', 'one', 'three', 'three', undefined]);
    expect(firstFrom[2].treeSize).toBe(3);
  });

  test('replaces tiles, and joins them by tier and in order', async () => {
    const { store } = await created();
    await store.commit(
      commit(0, ['a'], 'one', [tile(0, 1, 'B'), tile(0, 0, 'A'), tile(1, 0, 'U'), tile(0, 2 ** 40, 'F')]),
    );
    await store.commit(commit(1, ['b'], 'two', [tile(0, 1, 'BB')]));
    await store.replaceTiles([tile(0, 3, 'D')]);
    const joined = await Promise.all(
      [
        [0, 0, 4],
        [1, 0, 9],
        [0, 2, 1],
        [0, 2 ** 40, 1],
      ].map(async (range) => text(await store.tiles(...range))),
    );
    expect(joined).toEqual(['ABBD', 'U', '', 'F']);
  });

  test('swaps a record only from what it holds, and says when it is closed', async () => {
    const { store } = await created();
    const swapped = [];
    for (const [from, to] of [
      [undefined, '1'],
      [undefined, '2'],
      ['2', '3'],
      ['1', '4'],
      ['1', undefined],
      ['4', undefined],
    ])
      swapped.push(await store.swapRecord('k', from, to));
    expect([swapped, await store.records()]).toEqual([
      [true, false, false, true, false, true],
      new Map([['name', "it's \\ é"]]),
    ]);
    await store.close();
    await expect(store.records()).rejects.toMatchObject(failure('closed'));
  });
}
