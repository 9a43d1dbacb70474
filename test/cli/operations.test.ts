import { generateKeyPairSync } from 'node:crypto';
import { cpSync, existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { calculateJwkThumbprint, exportJWK, generateKeyPair } from 'jose';
import { describe, expect, onTestFinished, test } from 'vitest';
import { Client } from '../../src/client/index.js';
import {
  checked,
  copyOf,
  expectSound,
  flipStoredBit,
  payloadOf,
  sql,
  tempFolder,
  tempLog,
  tempServer,
} from '../support/logs.js';
import { serve, spawnServer, treering } from '../support/process.js';
import { numbered, treeOf } from '../support/reference.js';

/** Heads at 0, 100 and 600, and closed. */
async function stoppedLog() {
  const { log, data } = await tempLog();
  await log.appendBatch(numbered(100));
  await log.appendBatch(numbered(600));
  await log.close();
  return data;
}
const UPPER_TILE = `id = ${-(2 ** 48) + 1}`;

describe('damage', () => {
  test.each([
    ['an entry', ['entries', 'bytes', 'leaf_index = 37', 5], ['/v1/entries/37', '/v1/entries?start=30'], 'entry', 37],
    [
      'a leaf hash',
      ['tiles', 'hashes', 'id = 2', 5 * 32 + 9],
      ['/v1/proofs/inclusion/33', '/v1/proofs/consistency/40'],
      'tile',
      37,
    ],
    [
      'an upper node',
      ['tiles', 'hashes', UPPER_TILE, 32],
      ['/v1/proofs/inclusion/300', '/v1/entries/300'],
      'tile',
      272,
    ],
    [
      'an old head',
      ['heads', 'signature', 'tree_size = 100', 400],
      ['/v1/heads/100', '/v1/proofs/inclusion/1/100', '/v1/heads'],
      'head',
      100,
    ],
  ])('to %s gives errors, never wrong answers, and a check names it', async (_name, place, paths, kind, index) => {
    const data = await stoppedLog();
    flipStoredBit(data, ...place);
    const { get } = await tempServer({}, { data });
    for (const path of paths)
      expect(await (await get(path)).json(), path).toMatchObject({ status: 500, code: 'damaged' });
    expect(await (await get('/v1/proofs/inclusion/200')).json()).toMatchObject(
      treeOf(numbered(600)).inclusionProof(200, 600),
    );
    const report = await checked(data);
    expect(report.damage[0]).toMatchObject({ kind, index });
    expect(report.repairs.length > 0).toBe(kind === 'tile');
  });

  test('that takes the first head away is found', async () => {
    const data = await stoppedLog();
    sql(data, 'DELETE FROM heads WHERE tree_size = 0');
    expect((await checked(data)).damage).toEqual([{ kind: 'head', index: 0, detail: 'the head of size 0 is missing' }]);
  });

  test('to derived data is repaired, even if it is all gone', async () => {
    const data = await stoppedLog();
    sql(data, 'DELETE FROM tiles');
    expect(await treering(['check', '--data', data])).toMatchObject({
      code: 1,
      stdout: expect.stringMatching(/first at index 0.*--repair/s),
    });
    expect(await treering(['check', '--data', data, '--repair'])).toMatchObject({
      code: 0,
      stdout: expect.stringContaining('600 entries and 3 heads'),
    });
    await expectSound(data, 600);
  });

  test('to the stored checkpoint is named and repaired', async () => {
    const data = await stoppedLog();
    flipStoredBit(data, 'records', 'value', "name = 'checkpoint'", 3);
    expect((await checked(data)).damage).toMatchObject([{ kind: 'checkpoint' }]);
    expect((await treering(['check', '--data', data, '--repair'])).code).toBe(0);
    await expectSound(data, 600);
  });

  test('in the form of an older copy shows against the guard, and against a checkpoint, which no repair drops', async () => {
    const data = await stoppedLog();
    const stale = copyOf(data);
    const { log } = await tempLog({ data });
    await log.append({ late: true });
    await log.close();
    const checkpoint = sql(data, "SELECT value FROM records WHERE name = 'checkpoint'");
    cpSync(join(stale, 'log.db'), join(data, 'log.db'));
    sql(stale, "UPDATE records SET value = ? WHERE name = 'checkpoint'", checkpoint);
    for (const [folder, witness] of [
      [data, 'guard'],
      [stale, 'stored checkpoint'],
    ]) {
      expect(await treering(['check', '--data', folder, '--repair'])).toMatchObject({
        code: 1,
        stdout: expect.stringContaining(`has signed size 601, as the ${witness}`),
      });
    }
  });

  test('to an entry is never covered up by a repair, nor kept as a backup', async () => {
    const data = await stoppedLog();
    flipStoredBit(data, 'entries', 'bytes', 'leaf_index = 512', 5);
    const before = readFileSync(join(data, 'log.db'));
    const result = await treering(['check', '--data', data, '--repair', '--json']);
    expect([result.code, JSON.parse(result.stdout).damage[0]]).toMatchObject([1, { kind: 'entry', index: '512' }]);
    expect(readFileSync(join(data, 'log.db')).equals(before)).toBe(true);
    const target = tempFolder();
    expect([(await treering(['backup', '--data', data, target])).code, readdirSync(target)]).toEqual([1, []]);
    sql(data, 'DELETE FROM entries WHERE leaf_index = 9');
    expect((await checked(data)).damage[0]).toMatchObject({ kind: 'entry', index: 9 });
  });

  test("to SQLite's own pages is reported as damage", async () => {
    const data = await stoppedLog();
    const page = sql(data, "SELECT rootpage FROM sqlite_schema WHERE name = 'entries'") - 1;
    const size = sql(data, 'PRAGMA page_size');
    writeFileSync(join(data, 'log.db'), readFileSync(join(data, 'log.db')).fill(0xff, page * size, page * size + 8));
    expect((await checked(data)).damage[0].kind).toBe('database');
  });
});

test('check and backup work while the log is written to, and the backup serves read-only', async () => {
  const { log, data } = await tempLog();
  let size = 0;
  let isDone = false;
  const writing = (async () => {
    for (; !isDone; size += 7) await log.appendBatch(numbered(7, size));
  })();
  const target = join(tempFolder(), 'backup');
  const results = await Promise.all([
    treering(['check', '--data', data]),
    treering(['backup', '--data', data, target, '--json']),
  ]);
  isDone = true;
  await writing;
  expect(results).toMatchObject([{ code: 0 }, { code: 0 }]);
  expect(readdirSync(target)).toEqual(['log.db']);
  expect(await treering(['backup', '--data', data, target])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('not empty'),
  });
  const copy = (await tempLog({ data: target, readOnly: true })).log;
  const { treeSize } = JSON.parse(results[1].stdout);
  expect(await copy.head()).toEqual(await log.head(treeSize));
});

test('no command acts on a database that the log has left', async () => {
  const data = await stoppedLog();
  sql(data, `INSERT INTO records VALUES ('retired', '{"reason":"it has moved"}')`);
  const calls = [
    ['tokens', 'create'],
    ['keys', 'rotate'],
    ['backup', tempFolder()],
    ['logs', 'create', 'a', '--origin', 'a.example'],
  ];
  expect(await Promise.all(calls.map((call) => treering([...call, '--data', data])))).toMatchObject(
    calls.map(() => ({ code: 2, stderr: expect.stringContaining('retired: it has moved') })),
  );
});

test('an operator brings keys as PEM or JWK, and rotates them while the server runs', async () => {
  const folder = tempFolder();
  const [data, pem, jwkFile, wrong] = ['data', 'own.pem', 'own.jwk', 'wrong.pem'].map((name) => join(folder, name));
  const pemOf = (namedCurve) =>
    generateKeyPairSync('ec', {
      namedCurve,
      privateKeyEncoding: { type: 'sec1', format: 'pem' },
      publicKeyEncoding: { type: 'spki', format: 'pem' },
    });
  const jwk = await exportJWK((await generateKeyPair('ES256', { extractable: true })).privateKey);
  writeFileSync(pem, pemOf('P-256').privateKey);
  writeFileSync(wrong, pemOf('P-384').privateKey);
  writeFileSync(jwkFile, Buffer.from(`\ufeff${JSON.stringify(jwk)}`, 'utf16le'));
  const server = await serve(data, ['--key', pem]);
  onTestFinished(() => server.stop());
  const client = new Client({ url: server.url, token: server.token });
  await client.append({ n: 0 });

  const rotate = (file) => treering(['keys', 'rotate', '--data', data, '--key', file]);
  expect(await rotate(pem)).toMatchObject({ code: 2, stderr: expect.stringContaining('already used') });
  expect(await rotate(wrong)).toMatchObject({ code: 2, stderr: expect.stringContaining('expected a P-256 key') });
  expect((await rotate(jwkFile)).code).toBe(0);
  const { proof } = await client.append({ n: 1 });
  expect(payloadOf(proof.rootSignature, 0).kid).toBe(await calculateJwkThumbprint(jwk));
  expect((await client.keys()).keys).toHaveLength(2);
  expect((await server.stop()).stderr).not.toContain(jwk.d);
  await expectSound(data, 2);
});

test('SIGTERM answers the writes that it took, ends the long polls and leaves one file', async () => {
  const data = tempFolder();
  const { url, token, stop } = await spawnServer(data);
  onTestFinished(() => stop());
  const poll = fetch(`${url}/v1/head?after=999999&wait=60`);
  const client = new Client({ url, token, retries: 0 });
  await client.append({ n: -1 });
  const send = (entry) =>
    fetch(`${url}/v1/entries`, {
      method: 'POST',
      body: JSON.stringify(entry),
      headers: { authorization: `Bearer ${token}` },
    });
  const writes = numbered(200).map((entry) =>
    send(entry).then(
      ({ status }) => status,
      () => 'cut off',
    ),
  );
  await Promise.race(writes);
  expect((await stop()).code).toBe(0);
  expect((await poll).status).toBe(200);
  expect(existsSync(join(data, 'log.db-wal'))).toBe(false);
  await expectSound(data, 1 + (await Promise.all(writes)).filter((status) => status === 201).length);
});
