import { webcrypto } from 'node:crypto';
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { calculateJwkThumbprint, compactVerify, createLocalJWKSet } from 'jose';
import { expect, onTestFinished, test, vi } from 'vitest';
import { LeafIndex } from '../../src/log/leaf-index/leaf-index.js';
import { verify } from '../../src/verify/index.js';
import { expectSound, failure, payloadOf, setClock, tempLog, text } from '../support/logs.js';
import { base64, hex, leafOf, numbered, treeOf } from '../support/reference.js';

const places = (receipts) => receipts.map(({ proof, duplicate }) => [Number(proof.leafIndex), duplicate]);

test('a head is a JWS with exactly the fields of HCS-27, which jose verifies', async () => {
  setClock(1_800_000_000);
  const { log } = await tempLog({ origin: 'log.example.com' });
  const { proof } = await log.append({ n: 0 });
  const jwks = await log.keys();
  const { payload, protectedHeader } = await compactVerify(proof.rootSignature, createLocalJWKSet(jwks));
  const kid = await calculateJwkThumbprint(jwks.keys[0]);
  expect(protectedHeader).toEqual({
    alg: 'ES256',
    kid,
    raid: expect.any(String),
    timestamp: 1_800_000_000,
    typ: 'JWT',
  });
  expect(JSON.parse(text(payload))).toEqual({
    checkpointFormat: 'c2sp/v1',
    origin: 'log.example.com',
    rootHash: base64(leafOf({ n: 0 })),
    timestamp: 1_800_000_000,
    treeSize: 1,
  });
  expect(Object.keys(jwks.keys[0])).not.toContain('d');
});

test('an entry is logged once: within a batch, among concurrent appends and across a restart', async () => {
  const { log, data } = await tempLog();
  expect(places(await log.appendBatch([{ n: 0 }, { n: 1 }, '{"n":0.0}']))).toEqual([
    [0, false],
    [1, false],
    [0, true],
  ]);
  const racing = await Promise.all(Array.from({ length: 300 }, (_, i) => log.append({ n: i % 50 })));
  expect(places(racing)).toEqual(racing.map((_, i) => [i % 50, i < 2 || i >= 50]));
  await log.close();
  const again = await tempLog({ data });
  expect(places(await again.log.appendBatch(numbered(2, 49)))).toEqual([
    [49, true],
    [50, false],
  ]);
  await expectSound(data, 51);
});

test('a matching fingerprint alone never makes a duplicate', async () => {
  const { log } = await tempLog();
  await log.append({ n: 0 });
  const candidates = vi.spyOn(LeafIndex.prototype, 'candidates').mockReturnValue([0]);
  onTestFinished(() => candidates.mockRestore());
  expect(places([await log.append({ n: 1 })])).toEqual([[1, false]]);
  await expect(log.inclusionProof(hex(leafOf({ n: 2 })))).rejects.toMatchObject(failure('not_found'));
});

test('appends that wait together share one commit and one signature', async () => {
  const { log } = await tempLog();
  const entries = numbered(200);
  const receipts = await Promise.all(entries.map((entry) => log.append(entry)));
  expect(new Set(receipts.map(({ proof }) => proof.rootSignature)).size).toBe(1);
  expect(receipts[0].proof.rootHash).toBe(base64(treeOf(entries).root(200)));
});

test('a batch with one bad entry changes nothing', async () => {
  const { log, data } = await tempLog();
  await expect(log.appendBatch([{ n: 0 }, '{"n":1,"n":2}'])).rejects.toMatchObject(
    failure('duplicate_key', /^entry 2:/),
  );
  await expect(log.appendBatch(numbered(10_001))).rejects.toMatchObject(failure('batch_too_large', /10000/));
  await expectSound(data, 0);
});

test('an idle log signs afresh, keeps the first head of each size, and never lets time go back', async () => {
  setClock(1_800_000_000);
  const { log, data } = await tempLog();
  const first = (await log.append({ n: 0 })).proof.rootSignature;
  setClock(1_800_000_045);
  await log.keepUp();
  expect(payloadOf((await log.head()).rootSignature).timestamp).toBe(1_800_000_045);
  expect((await log.head(1)).rootSignature).toBe(first);
  await log.close();

  setClock(1_700_000_000);
  const again = await tempLog({ data });
  expect(payloadOf((await again.log.append({ n: 1 })).proof.rootSignature).timestamp).toBe(1_800_000_045);
  expect((await again.log.inclusionProof(0, 1)).rootSignature).toBe(first);
  await expectSound(data, 2);
});

test('closing answers the appends already made, and leaves one database file and private keys', async () => {
  const { log, data } = await tempLog();
  const pending = log.appendBatch(numbered(500));
  await log.close();
  expect(await pending).toHaveLength(500);
  await expect(log.append({})).rejects.toMatchObject(failure('closed'));
  expect(readdirSync(data).sort()).toEqual(['keys', 'lock', 'log.db']);
  const mode = (...parts) => statSync(join(data, 'keys', ...parts)).mode & 0o777;
  expect([mode(), ...readdirSync(join(data, 'keys')).map((name) => mode(name))]).toEqual([0o700, 0o600, 0o600, 0o600]);
});

test('a signer of your own keeps its key out of the folder, and its bad signatures out of the log', async () => {
  const pair = await webcrypto.subtle.generateKey({ name: 'ECDSA', namedCurve: 'P-256' }, false, ['sign']);
  let isBroken = false;
  const signer = {
    publicKey: await webcrypto.subtle.exportKey('jwk', pair.publicKey),
    sign: async (bytes) =>
      new Uint8Array(
        isBroken ? 64 : await webcrypto.subtle.sign({ name: 'ECDSA', hash: 'SHA-256' }, pair.privateKey, bytes),
      ),
  };
  const { log, data } = await tempLog({ signer });
  await verify((await log.append({ n: 0 })).proof, { keys: { keys: [signer.publicKey] } });
  expect(readdirSync(join(data, 'keys')).sort()).toEqual(['guard', 'note.pem']);
  isBroken = true;
  await expect(log.append({ n: 1 })).rejects.toMatchObject(failure('commit_failed', /does not verify/));
  await expectSound(data, 1);
});
