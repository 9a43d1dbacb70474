import { deepStrictEqual } from 'node:assert';
import { test } from 'vitest';
import { readReceipt } from '../../src/formats/cose/receipt.js';
import { verify } from '../../src/verify/index.js';
import { tempLog } from '../support/logs.js';
import { assembled, partsOf } from '../support/receipts.js';
import { numbered, treeOf } from '../support/reference.js';
import { fuzz } from './mutate.js';

test('COSE receipts: what verifies says what the original said', async () => {
  const { log } = await tempLog();
  await log.appendBatch(numbered(21));
  const keys = await log.keys();
  const root = (size) => treeOf(numbered(21)).root(size);
  for (const [receipt, options] of [
    [await log.inclusionReceipt(5), { keys, entry: { n: 5 } }],
    [await log.inclusionReceipt(20), { keys, entry: { n: 20 } }],
    [await log.consistencyReceipt(6), { keys, root: root(6) }],
    [await log.consistencyReceipt(16), { keys, root: root(16) }],
  ]) {
    const original = await verify(receipt, options);
    const check = async (input) => deepStrictEqual(await verify(input, options), original);
    await fuzz([receipt], check, 3000);

    // A change to the whole receipt seldom leaves the lengths around an inner value right, so those are changed apart.
    const parts = partsOf(receipt);
    const [[, [proof]]] = parts.unprotected.get(396);
    await fuzz([proof], (input) => check(assembled({ ...parts, encoded: [input] })), 3000);
    await fuzz([parts.protectedBytes], (input) => readReceipt(assembled({ ...parts, protectedBytes: input })), 5000);
  }
});
