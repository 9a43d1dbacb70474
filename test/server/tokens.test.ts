import { gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { createApp } from '../../src/index.js';
import { jumpClock, tempServer } from '../support/logs.js';
import { treering } from '../support/process.js';

async function withTokens(options = {}) {
  const server = await tempServer(options);
  const tokens = (...args) => treering(['tokens', ...args, '--data', server.data]);
  const create = async (...args) => (await tokens('create', ...args)).stdout.trim();
  return { ...server, tokens, create };
}

const bearer = (token) => ({ authorization: `Bearer ${token}` });

test('a scope holds on every way in, whatever shape a name takes', async () => {
  const { log, app, post, create } = await withTokens();
  const only = ['/name=@acme/*', '/name=7', '/subject/*/name=a*', '/subject/*/name=b'];
  const headers = bearer(await create('acme', ...only.flatMap((condition) => ['--only', condition])));
  const ways = [
    (body) => post('/v1/entries', body, headers),
    (body) => post('/v1/entries', gzipSync(body), { ...headers, 'content-encoding': 'gzip' }),
    (body) => post('/v1/entries/batch', body, headers),
    (body) => app.request('/v1/entries', { method: 'POST', body, headers }),
  ];
  const outside = [
    '{}',
    '{"name":"@acme"}',
    '{"name":"@ACME/a"}',
    '{"name":"x@acme/a"}',
    '{"name":77}',
    '{"name":null}',
    '{"name":["@acme/a"]}',
    '{"name":["@acme/a","@other/a"]}',
    '{"name":{"toString":"@acme/a"}}',
    '{"__proto__":{"name":"@acme/a"}}',
    '{"subject":[]}',
    '{"subject":[{"name":"a"},{"name":"c"}]}',
    '{"subject":[{"name":"a"},{"name":["c"]}]}',
    '{"subject":[{"name":"a"},{"name":null}]}',
  ];
  const refusal = { status: 403, code: 'out_of_scope', detail: expect.stringContaining('/name=@acme/*') };
  for (const send of ways) {
    for (const body of outside) expect(await (await send(body)).json(), body).toMatchObject(refusal);
    expect((await send('{"name":"@other/a","name":"@acme/a"}')).status).toBe(400);
  }
  expect(await (await ways[2]('{"name":"@acme/a"}\n{"name":"b"}')).json()).toMatchObject({
    detail: expect.stringMatching(/^entry 2 has "b" at "\/name"/),
  });
  expect((await log.head()).treeSize).toBe('0');

  for (const body of ['{"n\\u0061me":"\\u0040acme/a"}', '{"name":7.0}', '{"subject":[{"name":"ab"},{"name":"b"}]}'])
    for (const send of ways) expect((await send(body)).ok, body).toBe(true);
  expect((await log.head()).treeSize).toBe('3');
});

test('on a private log, a read-only token only reads, and an expired one does nothing', async () => {
  // The clock jumps only in this process, so the server has no workers.
  const { get, post, tokens, create } = await withTokens({ private: true, workers: 1 });
  const [reader, brief] = [await create('reader', '--read-only'), await create('brief', '--expires', '30s')];
  const statuses = async (token) => [
    (await get('/v1/head', bearer(token))).status,
    (await post('/v1/entries', '{}', bearer(token))).status,
    (await post('/v1/entries/batch', '{}', bearer(token))).status,
  ];
  expect(await statuses(reader)).toEqual([200, 403, 403]);
  expect(await statuses(brief)).toEqual([200, 201, 200]);
  expect((await tokens('create', 'brief')).code).toBe(2);
  jumpClock(Date.now() / 1000 + 30);
  expect(await statuses(brief)).toEqual([401, 401, 401]);
  expect((await (await get('/v1/head', bearer(brief))).json()).detail).toMatch(/expired at \d{4}/);
  expect((await tokens('list')).stdout).toMatch(/^reader {2}created \S+ {2}read-only\nbrief .* expired \S+\n$/);
  expect((await tokens('create', 'brief')).code).toBe(0);
});

test("a named log keeps its tokens' limits", async () => {
  const { data, post, create } = await withTokens();
  await treering(['logs', 'create', 'x', '--data', data]);
  const headers = bearer(await create('acme', '--log', 'x', '--only', '/name=a'));
  expect((await post('/logs/x/v1/entries', '{"name":"a"}', headers)).status).toBe(201);
  expect((await post('/logs/x/v1/entries', '{"name":"b"}', headers)).status).toBe(403);
  expect((await post('/v1/entries', '{"name":"a"}', headers)).status).toBe(401);
});

test('a limited token gains nothing by being the one that a server is started with', async () => {
  const { log, tokens, create } = await withTokens();
  const token = await create('reader', '--read-only');
  const app = createApp(log, { token });
  const write = () => app.request('/v1/entries', { method: 'POST', body: '{}', headers: bearer(token) });
  expect((await write()).status).toBe(403);
  await tokens('revoke', 'reader');
  expect((await write()).status).toBe(401);
});

test('limits are listed, and wrong ones make no token', async () => {
  const { tokens, create } = await withTokens();
  const dates = ['90', '1.5h', '0s', '2001-01-01', '2999-02-30', '2999-01-01T00:00', '1/2/2999', '9999999d'];
  for (const args of [
    ...dates.map((date) => ['--expires', date]),
    ...['', 'name=a', '/name', `/a=${'x'.repeat(1024)}`].map((condition) => ['--only', condition]),
    ['--only', '/a=b', '--read-only'],
  ])
    expect(await tokens('create', ...args), args.join(' ')).toMatchObject({ code: 2, stdout: '' });
  await create('a', '--only', '/a=b*', '--only', '/c=', '--expires', '2999-01-31');
  await create('b', '--expires', '2999-01-31T12:00+01:00');
  const created = expect.any(String);
  expect(JSON.parse((await tokens('list', '--json')).stdout)).toEqual([
    { name: 'a', created, only: ['/a=b*', '/c='], expires: '2999-01-31T00:00:00.000Z' },
    { name: 'b', created, expires: '2999-01-31T11:00:00.000Z' },
  ]);
  expect((await tokens('list')).stdout).toContain('expires 2999-01-31T00:00:00.000Z  only /a=b* or /c=\n');
});
