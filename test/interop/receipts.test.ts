import { spawnSync } from 'node:child_process';
import { createPublicKey } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { generateKey } from '../../src/log/keys/signer.js';
import { verify } from '../../src/verify/index.js';
import { tempServer } from '../support/logs.js';
import { ROOT, run } from '../support/process.js';
import { base64, hex, leafOf, numbered, treeOf } from '../support/reference.js';
import { hasPython, python } from './python/run.js';

const hasGo = spawnSync('go', ['version']).status === 0;
if (!hasGo) console.warn('Skipping the tests of COSE receipts against go-cose: Go is not installed.');

const ENTRIES = numbered(21);
const entries = ENTRIES.map((entry) => JSON.stringify(entry));
const tree = treeOf(ENTRIES);
const pemOf = (key) => createPublicKey(key).export({ type: 'spki', format: 'pem' });

/** Each leaf's receipt, fetched straight after its write, and each receipt of the final tree, all in base64. */
async function ourReceipts() {
  const { log, get, post } = await tempServer({}, { origin: 'log.example' });
  const fetched = async (path) => base64(await (await get(`/v1/receipts/${path}`)).arrayBuffer());
  const fresh = [];
  for (const entry of entries)
    fresh.push(await fetched(`inclusion/${(await (await post('/v1/entries', entry)).json()).leafHash}`));
  return {
    key: pemOf({ key: (await log.keys()).keys[0], format: 'jwk' }),
    fresh,
    inclusions: await Promise.all(ENTRIES.map(({ n }) => fetched(`inclusion/${n}`))),
    consistencies: await Promise.all(ENTRIES.map(({ n }) => fetched(`consistency/${n + 1}`))),
  };
}

describe.skipIf(!hasGo)('go-cose', () => {
  async function go(command, request) {
    const options = { cwd: `${ROOT}test/interop/go`, input: JSON.stringify({ entries, ...request }) };
    const { code, stdout, stderr } = await run('go', ['run', './receipts', command], options);
    expect(code, stderr).toBe(0);
    return JSON.parse(stdout);
  }

  test('verifies our receipts of both kinds, and only with our key', async () => {
    const { key, ...kinds } = await ourReceipts();
    const receipts = Object.values(kinds).flat();
    expect(await go('verify', { key, receipts })).toEqual(Array(63).fill('verified'));
    expect(await go('verify', { key: pemOf(generateKey()), receipts })).toEqual(Array(63).fill('verification error'));
  });

  test('makes receipts that we verify, without vouching for their unsigned numbers', async () => {
    const { key: keys, inclusions, consistencies } = await go('issue', {});
    expect([inclusions.length, consistencies.length]).toEqual([21, 20]);
    const [rootHash, signature] = [base64(tree.root(21)), { kid: expect.any(String) }];
    for (const [n, receipt] of inclusions.entries()) {
      const check = (entry) => verify(Buffer.from(receipt, 'base64'), { keys, entry });
      expect(await check({ n })).toEqual({
        kind: 'inclusion-receipt',
        leafHash: hex(leafOf({ n })),
        rootHash,
        signature,
      });
      await expect(check({ n: n + 1 })).rejects.toMatchObject({ step: 'signature' });
    }
    for (const [i, receipt] of consistencies.entries()) {
      const oldRootHash = base64(tree.root(i + 1));
      expect(await verify(Buffer.from(receipt, 'base64'), { keys, root: oldRootHash })).toEqual({
        kind: 'consistency-receipt',
        oldRootHash,
        newRootHash: rootHash,
        signature,
      });
    }
  });
});

describe.skipIf(!hasPython)('scitt-cose', () => {
  const theirKey = generateKey();
  const scitt = (request) => {
    const privateKey = theirKey.export({ type: 'pkcs8', format: 'pem' });
    return python('receipts.py', [], JSON.stringify({ entries, privateKey, ...request }));
  };

  test('verifies our receipts of inclusion, and only for their entries', async () => {
    const { key, fresh, inclusions } = await ourReceipts();
    const verdictsOn = async (receipts) => (await scitt({ key, receipts })).verdicts;
    expect(await verdictsOn(fresh)).toEqual(ENTRIES.map(({ n }) => [n + 1, n, 'log.example']));
    expect(await verdictsOn(inclusions)).toEqual(ENTRIES.map(({ n }) => [21, n, 'log.example']));
    expect(await verdictsOn(inclusions.slice(1))).toEqual(Array(20).fill('signature'));
  });

  test('makes receipts that we verify', async () => {
    const { issued } = await scitt({ receipts: [] });
    expect(issued).toHaveLength(21);
    for (const [n, receipt] of issued.entries()) {
      const options = { keys: pemOf(theirKey), entry: { n }, origin: 'other.example' };
      expect(await verify(Buffer.from(receipt, 'base64'), options)).toEqual({
        kind: 'inclusion-receipt',
        leafHash: hex(leafOf({ n })),
        rootHash: base64(tree.root(21)),
        signature: { kid: expect.any(String), origin: 'other.example', timestamp: 1_700_000_000 },
      });
    }
  });
});
