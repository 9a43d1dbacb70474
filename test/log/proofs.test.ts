import { expect, test, vi } from 'vitest';
import { History } from '../../src/log/history.js';
import { expectEveryPastProof, expectEveryProofWhileGrowing, unsigned } from '../support/every-proof.js';
import { copyOf, failure, storeOf, tempLog } from '../support/logs.js';
import { numbered, treeOf } from '../support/reference.js';

test('as a log grows to 66, every proof at every size is the one that RFC 9162 defines, and verifies', () =>
  expectEveryProofWhileGrowing(66));

test('after a restart, every proof at every past size up to 66 is still the same', () => expectEveryPastProof(66));

test('proofs are right where tiles fill, and each reads at most two tiles a tier', async () => {
  const sizes = [256, 4096, 65_536].flatMap((size) => [size - 1, size, size + 1]);
  const entries = numbered(65_537);
  const reference = treeOf(entries);
  const first = await tempLog();
  for (let size = 0; size < entries.length; ) {
    const next = Math.min(
      size + 9973,
      sizes.find((each) => each > size),
    );
    const receipts = await first.log.appendBatch(entries.slice(size, next));
    expect(unsigned(receipts[0].proof)).toEqual(reference.inclusionProof(size, next));
    expect(unsigned(receipts.at(-1).proof)).toEqual(reference.inclusionProof(next - 1, next));
    size = next;
  }
  await first.log.close();

  const { log } = await tempLog({ data: first.data });
  const store = storeOf(log);
  const read = store.tiles.bind(store);
  let tilesRead = 0;
  store.tiles = (tier, index, count) => {
    tilesRead += count;
    return read(tier, index, count);
  };
  for (const size of sizes) {
    for (const i of [0, 15, 16, 40_000, ...sizes.map((each) => each - 1)].filter((each) => each < size)) {
      tilesRead = 0;
      const { leafHash, ...rest } = reference.inclusionProof(i, size);
      expect(unsigned(await log.inclusionProof(leafHash, size))).toEqual({ leafHash, ...rest });
      expect(tilesRead).toBeLessThanOrEqual(10);
      expect(unsigned(await log.consistencyProof(i + 1, size))).toEqual(reference.consistencyProof(i + 1, size));
    }
  }
});

test('a log that follows another, by a few leaves or by many, gives the proofs that the writer does', async () => {
  const { log, data } = await tempLog();
  const follower = (await tempLog({ data, readOnly: true })).log;
  let size = 0;
  for (const batches of [[1], [14], [1], [17], [4100], [10_000, 10_000, 1], [3]]) {
    for (const count of batches) size += (await log.appendBatch(numbered(count, size))).length;
    await follower.refresh();
    for (const index of [0, size >> 1, size - 1]) {
      const proof = await log.inclusionProof(index);
      expect(await follower.inclusionProof(proof.leafHash)).toEqual(proof);
    }
  }
});

test('of two catch-ups that overlap and find different histories, the later one halts', async () => {
  const { log: first, data } = await tempLog();
  await first.appendBatch(numbered(5));
  await first.close();
  const [{ log }, { log: fork }] = [await tempLog({ data: copyOf(data) }), await tempLog({ data: copyOf(data) })];
  await log.appendBatch(numbered(9));
  await fork.appendBatch(numbered(7, 100));
  const catchUp = vi.spyOn(History.prototype, 'catchUp');
  const store = storeOf((await tempLog({ data, readOnly: true })).log);
  const history = catchUp.mock.contexts.at(-1);
  catchUp.mockRestore();
  const [ofLog, ofFork] = await Promise.all([log, fork].map((each) => storeOf(each).latestHead()));
  // The fork's leaves arrive only after the other history has been taken in.
  vi.spyOn(store, 'tiles')
    .mockImplementationOnce(async (...place) => history.catchUp(ofLog).then(() => storeOf(fork).tiles(...place)))
    .mockImplementationOnce((...place) => storeOf(log).tiles(...place));
  await expect(history.catchUp(ofFork)).rejects.toMatchObject(
    failure('halted', /differs from the head signed at size 9/),
  );
  expect(history.current.tree.size).toBe(9);
});
