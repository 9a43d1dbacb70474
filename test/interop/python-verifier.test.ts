// The verifier in docs/verify-without-treering.md, as it stands there.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { CompactSign, exportJWK, generateKeyPair } from 'jose';
import { describe, expect, test } from 'vitest';
import { payloadOf, TOKEN, tempFolder, tempServer } from '../support/logs.js';
import { ROOT, treering } from '../support/process.js';
import { blocksOf } from '../support/readme.js';
import { base64, numbered, treeOf } from '../support/reference.js';
import { followPage } from '../support/transcript.js';
import { hasPython, python } from './python/run.js';

const PAGE = 'docs/verify-without-treering.md';
const ENTRIES = [{ 'ä😀': [1e-7, 1e21, '\u2028'], b: null }, ...numbered(16)];

function savedVerifier() {
  const folder = tempFolder();
  writeFileSync(join(folder, 'verify.py'), blocksOf(PAGE, 'python')[0]);
  return folder;
}

/** Each case is the three arguments of the verifier. */
async function expectVerdict(verdict, cases) {
  const verdicts = await python('run_verifier.py', [join(savedVerifier(), 'verify.py')], JSON.stringify(cases));
  expect(verdicts).toHaveLength(cases.length);
  expect(cases.filter((_, i) => verdicts[i] !== verdict).map(([, ...rest]) => rest)).toEqual([]);
}

/** Every proof of a live log that has signed heads at only some of its sizes, and with two keys. */
async function everyProof() {
  const { log, url, data } = await tempServer();
  for (const [start, end] of [
    [0, 5],
    [5, 8],
  ])
    await log.appendBatch(ENTRIES.slice(start, end));
  expect((await treering(['keys', 'rotate', '--data', data])).code).toBe(0);
  await log.appendBatch(ENTRIES.slice(8));
  const get = async (path) => (await fetch(`${url}/${path}`)).json();
  const [keys, tree, cases] = [await get('.well-known/jwks.json'), treeOf(ENTRIES), []];
  for (let size = 0; size <= ENTRIES.length; size++) {
    for (let n = 0; n <= size; n++) {
      const head = { treeSize: String(n), rootHash: base64(tree.root(n)) };
      cases.push([keys, await get(`v1/proofs/consistency/${n}/${size}`), head]);
      if (n < size) cases.push([keys, await get(`v1/proofs/inclusion/${n}/${size}`), ENTRIES[n]]);
    }
  }
  return cases;
}

/** Copies of a JSON value, each with one string or number changed, or one array made shorter or longer. */
function tampered(value) {
  if (typeof value === 'number') return [value + 1];
  if (typeof value === 'string') {
    if (/^\d+$/.test(value)) return [`0${value}`, Number(value), String(Number(value) + 100)];
    const at = value.length - 10;
    return [value.slice(0, at) + (value[at] === 'a' ? 'b' : 'a') + value.slice(at + 1)];
  }
  if (Array.isArray(value)) {
    const changed = value.flatMap((item, i) => tampered(item).map((other) => value.with(i, other)));
    return [...changed, [...value, base64(new Uint8Array(32))], ...(value.length > 0 ? [value.slice(1)] : [])];
  }
  // Of a signed head beside a proof, the verifier believes only what the signature holds.
  const names = 'rootSignature' in value && !('path' in value) ? ['rootSignature'] : Object.keys(value);
  return names.flatMap((name) => tampered(value[name]).map((other) => ({ ...value, [name]: other })));
}

describe.skipIf(!hasPython)("the manual's Python verifier", () => {
  test('prints what its page shows', async () => {
    const { log, url } = await tempServer({}, { origin: 'log.example.com' });
    await log.appendBatch(numbered(5));
    const env = { TREERING_URL: url, TREERING_TOKEN: TOKEN };
    await followPage(PAGE, {
      folder: savedVerifier(),
      language: 'bash',
      path: [`${ROOT}test/interop/python/.venv/bin`],
      env,
    });
  });

  test('accepts every proof of a live log', async () => {
    await expectVerdict(true, await everyProof());
  });

  test('refuses a sample of them once any part is tampered with', async () => {
    // A path from size 0 means nothing, and HCS-27 demands that any be accepted.
    const cases = (await everyProof()).filter(([, proof]) => proof.oldTreeSize !== '0').filter((_, i) => i % 7 === 0);
    const falseCases = cases.flatMap(([keys, proof, given]) => tampered(proof).map((other) => [keys, other, given]));
    expect(falseCases.length).toBeGreaterThan(400);
    await expectVerdict(false, falseCases);
  });

  test('refuses a sound proof of something else, under other keys, or under a signature of another type', async () => {
    const cases = await everyProof();
    const [keys, proof, entry] = cases.find(([, { leafIndex, treeSize }]) => leafIndex === '2' && treeSize === '5');
    const [, growth, head] = cases.find(
      ([, { oldTreeSize, newTreeSize }]) => oldTreeSize === '3' && newTreeSize === '7',
    );
    const { publicKey, privateKey } = await generateKeyPair('ES256');
    const { kid } = payloadOf(proof.rootSignature, 0);
    const otherKeys = { keys: [{ ...(await exportJWK(publicKey)), kid }] };
    const signedAs = async (typ) => {
      const jws = new CompactSign(Buffer.from(JSON.stringify(payloadOf(proof.rootSignature))));
      return { ...proof, rootSignature: await jws.setProtectedHeader({ alg: 'ES256', kid, typ }).sign(privateKey) };
    };
    const unsigned = `${Buffer.from('{"alg":"none","typ":"JWT"}').toString('base64url')}.${proof.rootSignature.split('.')[1]}.`;
    await expectVerdict(true, [[otherKeys, await signedAs('JWT'), entry]]);
    await expectVerdict(false, [
      [keys, proof, ENTRIES[3]],
      [keys, { ...proof, leafIndex: '3' }, entry],
      [keys, growth, { ...head, rootHash: growth.newRootHash }],
      [keys, growth, { ...head, treeSize: '4' }],
      [keys, { ...growth, newTreeSize: '8' }, head],
      [otherKeys, proof, entry],
      [keys, await signedAs('JWT'), entry],
      [otherKeys, await signedAs('treering-endorsement+jwt'), entry],
      [keys, { ...proof, rootSignature: unsigned }, entry],
    ]);
  });

  test('refuses the test vectors that keys alone must refuse', async () => {
    const vectors = (name) => JSON.parse(readFileSync(`${ROOT}vectors/${name}.json`, 'utf8'));
    const entry = JSON.parse(vectors('entries').accepted[4].canonical);
    const mustFail = vectors('must-fail').filter(({ given }) => given.keys && !given.origin);
    await expectVerdict(true, [[mustFail[0].given.keys, { ...mustFail[0].proof, treeSize: '7' }, entry]]);
    await expectVerdict(
      false,
      mustFail.map(({ given, proof }) => [given.keys, proof, given.entry ?? entry]),
    );
  });
});
