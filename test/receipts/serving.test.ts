import { expect, onTestFinished, test, vi } from 'vitest';
import { SYSTEM_CLOCK } from '../../src/io/clock.js';
import { rotateKey } from '../../src/log/keys/rotate.js';
import { DataFolder } from '../../src/log/open/data-folder.js';
import { publishRecord } from '../../src/log/records/records.js';
import {
  failure,
  payloadOf,
  recordingLogger,
  sql,
  storeOf,
  TOKEN,
  tempFolder,
  tempLog,
  tempServer,
  text,
} from '../support/logs.js';
import { serve, treering } from '../support/process.js';
import { isSigned, partsOf, pathOf, SIZE_LABEL, watchedSigner } from '../support/receipts.js';
import { base64, hex, leafOf, numbered, treeOf } from '../support/reference.js';

const partsIn = async (response) => partsOf(await (await response).arrayBuffer());
const problemIn = async (response) => [(await response).status, (await (await response).json()).code];

test('a receipt is a tagged COSE_Sign1 with the headers of RFC 9942, and signs the root that RFC 9162 defines', async () => {
  const { log, get } = await tempServer({}, { origin: 'log.example' });
  const entries = numbered(21);
  const tree = treeOf(entries);
  await log.appendBatch(entries);
  const [key] = (await log.keys()).keys;
  const { raid, timestamp } = payloadOf((await log.head()).rootSignature, 0);

  const response = await get(`/v1/receipts/inclusion/${hex(leafOf({ n: 5 }))}`);
  expect(Object.fromEntries(response.headers)).toMatchObject({
    'content-type': 'application/scitt-receipt+cose',
    'cache-control': 'no-cache',
    'access-control-allow-origin': '*',
  });
  const parts = await partsIn(response);
  expect([...parts.header]).toEqual([
    [1, -7],
    [4, new TextEncoder().encode(key.kid)],
    [15, new Map(Object.entries({ 1: 'log.example', 2: raid, 6: timestamp }).map(([k, v]) => [Number(k), v]))],
    [395, 1],
    [SIZE_LABEL, 21],
  ]);
  expect([[...parts.unprotected.keys()], parts.payload, parts.proof[1]]).toEqual([[396], null, 5]);

  const seen = ({ label, proof: [first, second, path], ...rest }) => [
    [label, first, second, path.map(base64)],
    isSigned(rest, tree.root(21), key),
  ];
  for (let n = 0; n < 21; n++) {
    expect(seen(await partsIn(get(`/v1/receipts/inclusion/${n}`)))).toEqual([
      [-1, 21, n, tree.inclusionProof(n, 21).path],
      true,
    ]);
    expect(seen(await partsIn(get(`/v1/receipts/consistency/${n + 1}`)))).toEqual([
      [-2, n + 1, 21, pathOf(tree.consistencyProof(n + 1, 21)).map(base64)],
      true,
    ]);
  }
});

test('a writer gets its receipt at once, and readers get one signature for each head', async () => {
  const signer = watchedSigner();
  const { log, get, post } = await tempServer({}, { signer });
  await log.appendBatch(numbered(3));
  await log.append({ n: 3 });
  expect(signer.receipts).toBe(0);
  for (let n = 4; n < 7; n++) {
    const { leafIndex } = await (await post('/v1/entries', JSON.stringify({ n }))).json();
    const paths = [`inclusion/${leafIndex}`, 'inclusion/0', 'consistency/1', 'consistency/3'];
    const receipts = await Promise.all([...paths, ...paths].map((path) => partsIn(get(`/v1/receipts/${path}`))));
    expect(receipts[0].proof.slice(0, 2)).toEqual([n + 1, n]);
    expect(new Set(receipts.map(({ signature }) => hex(signature))).size).toBe(1);
  }
  expect(signer.receipts).toBe(3);
});

test('a request that cannot be met gets a problem, and costs no signature', async () => {
  const signer = watchedSigner();
  const { log, get } = await tempServer({ private: true }, { signer });
  await log.appendBatch(numbered(3));
  const ask = (path) => get(`/v1/receipts/${path}`, { authorization: `Bearer ${TOKEN}` });
  for (const path of ['inclusion/3', `inclusion/${'0'.repeat(64)}`, 'consistency/4', 'inclusion/18446744073709551615'])
    expect(await problemIn(ask(path)), path).toEqual([404, 'not_found']);
  for (const path of ['inclusion/01', 'inclusion/abc', 'consistency/0', 'consistency/-1'])
    expect(await problemIn(ask(path)), path).toEqual([400, 'invalid_argument']);
  expect(await problemIn(get('/v1/receipts/inclusion/0'))).toEqual([401, 'unauthorized']);
  expect(signer.receipts).toBe(0);
  expect((await ask('inclusion/0')).headers.get('cache-control')).toBe('private, no-cache');
});

test.each([
  ['fails', () => Promise.reject(new Error('the vault at /secret/place is sealed')), /sealed/],
  ['gives a false signature', async (signature) => signature.toReversed(), /does not verify/],
])('a signer that %s means 503, is asked once a second, and does not stop writes', async (_name, answer, reason) => {
  const [signer, logger] = [watchedSigner(), recordingLogger()];
  const { log, get } = await tempServer({}, { signer, logger });
  await log.append({ n: 0 });
  const now = SYSTEM_CLOCK.monotonic();
  const clock = vi.spyOn(SYSTEM_CLOCK, 'monotonic').mockReturnValue(now);
  const honest = signer.answer;
  signer.answer = answer;
  for (let i = 0; i < 5; i++) {
    const response = await get('/v1/receipts/inclusion/0');
    expect([response.status, response.headers.get('retry-after')]).toEqual([503, '1']);
    expect(await response.text()).not.toMatch(reason);
  }
  expect([signer.receipts, logger.lines.filter((line) => reason.test(line)).length]).toEqual([1, 1]);

  signer.answer = honest;
  clock.mockReturnValue(now + 1001);
  expect((await get('/v1/receipts/inclusion/0')).status).toBe(200);
  signer.answer = answer;
  await log.append({ n: 1 });
  expect((await get('/v1/receipts/inclusion/1')).status).toBe(503);
  expect((await log.append({ n: 2 })).proof.leafIndex).toBe('2');
});

test('a signer that never answers is given up', async () => {
  const signer = watchedSigner();
  const { log } = await tempLog({ signer });
  await log.append({ n: 0 });
  const { after } = SYSTEM_CLOCK;
  vi.spyOn(SYSTEM_CLOCK, 'after').mockImplementation((ms, callback) => after(ms === 10_000 ? 1 : ms, callback));
  signer.answer = () => new Promise(() => {});
  await expect(log.inclusionReceipt(0)).rejects.toMatchObject(failure('unavailable'));
});

test('a slow signer holds up no write, and its receipt is of the tree that it signed', async () => {
  const signer = watchedSigner();
  const { log } = await tempLog({ signer });
  await log.appendBatch(numbered(3));
  const grown = vi.waitUntil(() => signer.receipts === 1, { interval: 1 }).then(() => log.appendBatch(numbered(40)));
  signer.answer = (signature) => grown.then(() => signature);
  const parts = partsOf(await log.inclusionReceipt(2));
  expect([log.size, parts.proof.slice(0, 2)]).toEqual([40, [3, 2]]);
  expect(isSigned(parts, treeOf(numbered(3)).root(3), signer.publicKey)).toBe(true);
});

test('nothing is signed for a commit that has not been confirmed', async () => {
  const { log } = await tempLog();
  await log.append({ n: 0 });
  const store = storeOf(log);
  const commit = store.commit.bind(store);
  vi.spyOn(store, 'commit').mockImplementationOnce(async (...args) => {
    await commit(...args);
    expect(partsOf(await log.inclusionReceipt(0)).header.get(SIZE_LABEL)).toBe(1);
    await expect(log.inclusionReceipt(1)).rejects.toMatchObject(failure('not_found'));
  });
  await log.append({ n: 1 });
});

test.each(['halted', 'retired'])('a log whose database is marked as %s gives no receipt', async (record) => {
  const signer = watchedSigner();
  const { log, get } = await tempServer({}, { signer });
  await log.append({ n: 0 });
  // The mark comes while the signer works on the first receipt.
  signer.answer = (signature) =>
    publishRecord(storeOf(log), record, undefined, { reason: 'a test' }).then(() => signature);
  for (const path of ['inclusion/0', 'consistency/1'])
    expect(await problemIn(get(`/v1/receipts/${path}`))).toEqual([503, 'halted']);
  expect(signer.receipts).toBe(1);
});

test('a log that has seen its database go back, or is closed, signs no receipt', async () => {
  const signer = watchedSigner();
  const { log, data } = await tempLog({ signer });
  for (const entry of numbered(2)) await log.append(entry);
  sql(data, 'DELETE FROM heads WHERE tree_size = 2');
  await log.refresh();
  await expect(log.inclusionReceipt(0)).rejects.toMatchObject(failure('halted'));

  const { log: closed } = await tempLog({ signer });
  await closed.append({ n: 0 });
  await closed.close();
  await expect(closed.consistencyReceipt(1)).rejects.toMatchObject(failure('closed'));
  expect(signer.receipts).toBe(0);
});

test('a read-only server says that it cannot sign', async () => {
  const { log, data } = await tempLog();
  await log.append({ n: 0 });
  const { get } = await tempServer({}, { data, readOnly: true });
  expect(await problemIn(get('/v1/receipts/inclusion/0'))).toEqual([403, 'read_only']);
});

test('straight after a rotation, a receipt is by the new key, which has signed a head', async () => {
  const { log, data } = await tempLog();
  await log.append({ n: 0 });
  const { kid } = await rotateKey(storeOf(log), new DataFolder(data).keys);
  const parts = partsOf(await log.inclusionReceipt(0));
  expect([text(parts.header.get(4)), payloadOf((await log.head()).rootSignature, 0).kid]).toEqual([kid, kid]);
  expect(isSigned(parts, leafOf({ n: 0 }), (await log.keys()).keys[1])).toBe(true);
});

test('a named log signs with its own key, also once it is frozen', async () => {
  const data = tempFolder();
  const server = await serve(data);
  onTestFinished(() => server.stop());
  const token = (await treering(['logs', 'create', 'a', '--data', data])).stdout.trim();
  const url = `${server.url}/logs/a`;
  await fetch(`${url}/v1/entries`, { method: 'POST', body: '{"n":0}', headers: { authorization: `Bearer ${token}` } });
  expect((await treering(['logs', 'freeze', 'a', '--data', data])).code).toBe(0);
  const { keys } = await (await fetch(`${url}/.well-known/jwks.json`)).json();
  expect(isSigned(await partsIn(fetch(`${url}/v1/receipts/inclusion/0`)), leafOf({ n: 0 }), keys[0])).toBe(true);
  const { paths } = await (await fetch(`${url}/openapi.json`)).json();
  for (const path of ['/v1/receipts/inclusion/{leaf}', '/v1/receipts/consistency/{old}'])
    expect(paths[path].get.responses[200].content).toEqual({ 'application/scitt-receipt+cose': {} });
});
