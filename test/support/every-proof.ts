// Compares every proof of a small log with the reference's. The work is quadratic, so `npm test` stops at a smaller size
// than the soak does.
import { deepStrictEqual } from 'node:assert';
import { expect } from 'vitest';
import { Frontier } from '../../src/formats/merkle/frontier.js';
import { verify } from '../../src/verify/index.js';
import { tempLog } from './logs.js';
import { base64, numbered, treeOf } from './reference.js';

export const unsigned = ({ rootSignature: _, signedHead: _head, signedHeadPath: _path, ...proof }) => proof;

// The loops use `deepStrictEqual`, because `expect` is slow.
export async function expectEveryProofWhileGrowing(lastSize) {
  const { log } = await tempLog();
  const entries = numbered(lastSize);
  const reference = treeOf(entries);
  for (let size = 1; size <= entries.length; size++) {
    expect(unsigned((await log.append(entries[size - 1])).proof)).toEqual(reference.inclusionProof(size - 1, size));
    for (let i = 0; i <= size; i++) {
      const consistency = await log.consistencyProof(i);
      deepStrictEqual(unsigned(consistency), reference.consistencyProof(i, size));
      await verify(consistency, { root: reference.root(i) });
      if (i === size) continue;
      const inclusion = await log.inclusionProof(i);
      deepStrictEqual(unsigned(inclusion), reference.inclusionProof(i, size));
      await verify(inclusion, { root: reference.root(size), entry: entries[i] });
      const path = inclusion.path.map((hash) => Buffer.from(hash, 'base64'));
      deepStrictEqual(base64(Frontier.before(i, size, path).root()), consistency.oldRootHash);
    }
  }
}

export async function expectEveryPastProof(lastSize) {
  const entries = numbered(300);
  const reference = treeOf(entries);
  const first = await tempLog();
  await first.log.appendBatch(entries);
  await first.log.close();
  const { log } = await tempLog({ data: first.data });
  for (let size = 0; size <= lastSize; size++) {
    for (let i = 0; i <= size; i++) {
      deepStrictEqual(unsigned(await log.consistencyProof(i, size)), reference.consistencyProof(i, size));
      if (i < size) deepStrictEqual(unsigned(await log.inclusionProof(i, size)), reference.inclusionProof(i, size));
    }
  }
}
