import { Validator } from '@seriousme/openapi-schema-validator';
import { expect, test, vi } from 'vitest';
import { Problem } from '../../src/http/problem.js';
import { ROUTES } from '../../src/server/app.js';
import { tempServer } from '../support/logs.js';
import { plainKey } from '../support/plain-index.js';
import { hex, leafOf, numbered, treeOf } from '../support/reference.js';

/** Heads at sizes 0, 3 and 10. */
async function serverOfTen() {
  const server = await tempServer();
  await server.log.appendBatch(numbered(3));
  await server.log.appendBatch(numbered(10));
  return server;
}

async function pages(get, first) {
  const bodies = [];
  for (let path = first; path; ) {
    const response = await get(path);
    bodies.push(await response.text());
    path = /^<(.+)>; rel="next"$/.exec(response.headers.get('link'))?.[1];
  }
  return bodies;
}

test('proofs come by index or hash, at any size, signed where a head was', async () => {
  const { get, log } = await serverOfTen();
  const tree = treeOf(numbered(10));
  const json = async (path) => (await get(`/v1/proofs/${path}`)).json();
  const signedAt = async (size) => ({
    ...tree.inclusionProof(2, size),
    rootSignature: (await log.head(size)).rootSignature,
  });
  expect(await json('inclusion/2')).toEqual(await signedAt(10));
  expect(await json(`inclusion/${hex(leafOf({ n: 2 }))}/3`)).toEqual(await signedAt(3));
  const under = async (size, signedSize) => ({
    signedHead: await log.head(signedSize),
    signedHeadPath: tree.consistencyProof(size, signedSize).consistencyPath,
  });
  expect(await json('inclusion/2/7')).toEqual({ ...tree.inclusionProof(2, 7), ...(await under(7, 10)) });
  expect(await json('consistency/4')).toEqual({ ...tree.consistencyProof(4, 10), ...(await under(10, 10)) });
  expect(await json('consistency/0/0')).toEqual({ ...tree.consistencyProof(0, 0), ...(await under(0, 0)) });
});

test('only what can never change is immutable, and each wrong request has its status', async () => {
  const { get } = await serverOfTen();
  const expected = {
    '200 public, max-age=31536000, immutable': [
      'entries/9',
      'heads/3',
      'proofs/inclusion/1/5',
      'proofs/consistency/1/10',
    ],
    '200 no-cache': [
      'head',
      'heads',
      'info',
      'entries',
      'entries?start=10',
      'proofs/inclusion/1',
      'proofs/consistency/10',
    ],
    '400 no-store': [
      ...['01', '-1', '1.0', '1e1', 'x', '18446744073709551616', '%00'].flatMap((bad) => [
        `entries/${bad}`,
        `proofs/inclusion/${bad}`,
      ]),
      ...['heads/03', 'proofs/consistency/5/4', 'proofs/consistency/99/98', 'proofs/inclusion/1/x'],
      ...['entries?limit=0', 'entries?start=-1', 'head?after=1&wait=61', 'heads?before=x'],
    ],
    '404 no-store': [
      ...['entries/10', 'entries/18446744073709551615', 'entries?start=11', 'heads/4', 'heads/11', 'nothing'],
      ...['proofs/inclusion/10', 'proofs/inclusion/5/5', 'proofs/inclusion/0/11', `proofs/inclusion/${'0'.repeat(64)}`],
      ...[`proofs/inclusion/${hex(leafOf({ n: 5 }))}/5`, 'proofs/consistency/11', 'proofs/consistency/1/11'],
    ],
  };
  for (const [outcome, paths] of Object.entries(expected)) {
    for (const path of paths) {
      const response = await get(`/v1/${path}`);
      expect(`${response.status} ${response.headers.get('cache-control')}`, path).toBe(outcome);
      expect(response.headers.get('access-control-allow-origin')).toBe('*');
      if (!response.ok) Problem.strict().parse(await response.json());
    }
  }
});

test('entries and heads are paged by Link, and entries by bytes too', async () => {
  const { get, log } = await serverOfTen();
  expect(await pages(get, '/v1/entries?start=5&limit=2')).toEqual([
    '{"n":5}\n{"n":6}\n',
    '{"n":7}\n{"n":8}\n',
    '{"n":9}\n',
  ]);
  const sizes = (await pages(get, '/v1/heads?limit=2')).map((page) =>
    JSON.parse(page).heads.map((head) => head.treeSize),
  );
  expect(sizes).toEqual([['10', '3'], ['0']]);
  await log.appendBatch(numbered(40).map((entry) => ({ ...entry, pad: 'x'.repeat(60_000) })));
  expect((await pages(get, '/v1/entries?start=10&limit=99999')).map((page) => page.split('\n').length - 1)).toEqual([
    18, 18, 4,
  ]);
});

test('the head has an ETag, and a long poll ends with growth, with its time or with the log', async () => {
  const { get, log } = await serverOfTen();
  const size = async (answer) => (await (await answer).json()).treeSize;
  const etag = (await get('/v1/head')).headers.get('etag');
  expect((await get('/v1/head', { 'if-none-match': `W/${etag}` })).status).toBe(304);
  expect(await size(get('/v1/head?after=9&wait=60'))).toBe('10');
  expect(await size(get('/v1/head?after=10&wait=1'))).toBe('10');

  const watch = vi.spyOn(log, 'waitForGrowth');
  const polls = [10, 11, 99].map((after) => get(`/v1/head?after=${after}&wait=60`));
  await vi.waitUntil(() => watch.mock.calls.length === 3, 10_000);
  await log.append({ n: 10 });
  expect(await size(polls[0])).toBe('11');
  await log.append({ n: 11 });
  expect(await size(polls[1])).toBe('12');
  expect((await get('/v1/head', { 'if-none-match': etag })).status).toBe(200);
  await log.stop();
  expect(await size(polls[2])).toBe('12');
});

test('a preflight is allowed, HEAD works, and another method is 405', async () => {
  const { url } = await serverOfTen();
  const call = (method) => fetch(`${url}/v1/entries/1`, { method });
  expect((await call('OPTIONS')).headers.get('access-control-allow-headers')).toContain('Authorization');
  expect((await call('HEAD')).status).toBe(200);
  const refused = await call('DELETE');
  expect([refused.status, refused.headers.get('allow')]).toEqual([405, 'GET']);
});

test('the OpenAPI document is valid, and real answers have exactly its shapes', async () => {
  const { log, get, post } = await serverOfTen();
  await log.setRules({ indexes: [['/name']] });
  await log.appendBatch([1, 2, 3].map((n) => ({ name: 'a', n })));
  const document = await (await get('/openapi.json')).json();
  expect(await new Validator().validate(document)).toEqual({ valid: true });
  expect(document.paths['/v1/entries'].post.security).toEqual([{ token: [] }]);
  for (const route of ROUTES.filter(({ responses }) => responses[200]?.schema)) {
    const path = route.path
      .replace('{leaf}', '1')
      .replace(/lookup$/, 'lookup?/name=a')
      .replace('{key}', plainKey({ '/name': 'a' }))
      .replace('pages/{treeSize}', 'pages/14')
      .replace(/\{\w+\}/g, '3');
    const response = await (route.method === 'post' ? post(path, '{"n":1}') : get(path));
    const body = await response.json();
    expect(route.responses[response.status].schema.parse(body), path).toEqual(body);
  }
});

test('a page that its path selects is immutable, and is refused until the log has all of it', async () => {
  const { log, get } = await tempServer();
  for (const size of [2, 5]) await log.appendBatch(numbered(size));
  const [entries, heads] = [await get('/v1/entries/from/3/2'), await get('/v1/heads/before/6/2')];
  expect(await entries.text()).toBe('{"n":3}\n{"n":4}\n');
  expect(await heads.json()).toEqual({ heads: [await log.head(5), await log.head(2)] });
  for (const { headers } of [entries, heads]) expect(headers.get('cache-control')).toContain('immutable');
  expect(await (await get('/v1/heads/before/0/1')).json()).toEqual({ heads: [] });
  for (const [path, status] of [
    ['entries/from/3/3', 404],
    ['entries/from/18446744073709551615/1', 404],
    ['entries/from/0/0', 400],
    ['entries/from/0/10001', 400],
    ['entries/from/01/1', 400],
    ['heads/before/7/1', 404],
    ['heads/before/6/101', 400],
  ]) {
    const response = await get(`/v1/${path}`);
    expect([response.status, response.headers.get('cache-control')], path).toEqual([status, 'no-store']);
  }
});
