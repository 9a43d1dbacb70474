import { request } from 'node:http';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { Hono } from 'hono';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Client } from '../../src/client/index.js';
import { HonoCall } from '../../src/http/hono-call.js';
import { createApp } from '../../src/index.js';
import { createNamedLog } from '../../src/log/admin/named-logs.js';
import { createToken, revokeToken } from '../../src/log/records/tokens.js';
import { inclusionProofJson } from '../../src/server/proof-json.js';
import { verify } from '../../src/verify/index.js';
import { ACCEPTED, REFUSED } from '../support/entry-cases.js';
import { served, storeOf, TOKEN, tempFolder, tempLog, tempServer } from '../support/logs.js';
import { hex, leaf, leafOf, numbered, treeOf } from '../support/reference.js';

async function expectProblem(answer, status, code, detail = /./) {
  const response = await answer;
  expect(await response.json()).toMatchObject({ status, code, detail: expect.stringMatching(detail) });
  expect(response.status).toBe(status);
  expect(response.headers.get('content-type')).toBe('application/problem+json');
  expect(response.headers.get('cache-control')).toBe('no-store');
}

describe('POST /v1/entries', () => {
  test('answers 201 with a signed proof, and 200 when it is sent again', async () => {
    const { log, post } = await tempServer();
    await log.appendBatch(numbered(5));
    const first = await post('/v1/entries', '{"n":5}');
    expect([first.status, first.headers.get('location')]).toEqual([201, '/v1/entries/5']);
    const proof = await first.json();
    expect(proof).toEqual({ ...treeOf(numbered(6)).inclusionProof(5, 6), rootSignature: expect.any(String) });
    await verify(proof, { keys: await log.keys(), entry: { n: 5 } });
    const again = await post('/v1/entries', '{ "n": 2 }');
    expect([again.status, (await again.json()).leafIndex]).toEqual([200, '2']);
  });

  test('follows the rules for entries, alone and in a batch, and a refusal changes nothing', async () => {
    const { log, get, post } = await tempServer();
    for (const [, input, code, message] of REFUSED) {
      for (const path of ['/v1/entries', '/v1/entries/batch']) {
        await expectProblem(post(path, input), code === 'entry_too_large' ? 413 : 400, code, message);
      }
    }
    await expectProblem(post('/v1/entries', '[{}]'), 400, 'not_an_object', /line 1, column 1/);
    await expectProblem(post('/v1/entries', ''), 400, 'invalid_json');
    expect((await log.head()).treeSize).toBe('0');
    for (const [name, input, canonical] of ACCEPTED) {
      const { leafHash, leafIndex } = await (await post('/v1/entries', input)).json();
      expect(leafHash, name).toBe(hex(leaf(canonical)));
      expect((await (await post('/v1/entries/batch', input)).json()).entries).toEqual([
        { leafIndex, leafHash, duplicate: true },
      ]);
      expect(await (await get(`/v1/entries/${leafIndex}`)).text()).toBe(canonical);
    }
  });

  test('takes any Content-Type, and gzip up to the limit after inflating', async () => {
    const { post } = await tempServer();
    const gzip = { 'content-encoding': 'gzip' };
    for (const type of ['application/x-www-form-urlencoded', 'text/plain; charset=latin1', 'multipart/form-data']) {
      expect((await post('/v1/entries', '{"a":"é&b=+"}', { 'content-type': type })).ok).toBe(true);
    }
    expect((await (await post('/v1/entries', gzipSync('{"a":"é&b=+"}'), gzip)).json()).treeSize).toBe('1');
    await expectProblem(
      post('/v1/entries', gzipSync(Buffer.alloc(50 << 20, ' ')), gzip),
      413,
      'body_too_large',
      /1048576/,
    );
    await expectProblem(post('/v1/entries', gzipSync('{}').subarray(0, 14), gzip), 400, 'invalid_encoding', /gzip/);
    await expectProblem(post('/v1/entries', '{}', { 'content-encoding': 'br' }), 415, 'unsupported_encoding');
  });

  test('refuses an oversized body without waiting for its end', async () => {
    const { url } = await tempServer();
    for (const [headers, sent] of [
      [{ 'content-length': 2 ** 40 }, '{'],
      [{}, ' '.repeat(1_100_000)],
    ]) {
      const call = request(`${url}/v1/entries`, {
        method: 'POST',
        headers: { ...headers, authorization: `Bearer ${TOKEN}` },
      });
      call.on('error', () => {}).write(sent);
      expect((await new Promise((resolve) => call.on('response', resolve))).statusCode).toBe(413);
      call.destroy();
    }
  });
});

describe('POST /v1/entries/batch', () => {
  test('gives places in input order under one head, and paths when asked', async () => {
    const { log, post } = await tempServer();
    const answer = await (await post('/v1/entries/batch', '[{"n":0},{"n":1},{"n":0}]')).json();
    const place = (n, duplicate) => ({ leafIndex: String(n), leafHash: hex(leafOf({ n })), duplicate });
    expect(answer).toEqual({ ...(await log.head()), entries: [place(0, false), place(1, false), place(0, true)] });
    const { entries } = await (await post('/v1/entries/batch?proofs=true', '{"n":2}\n{"n":1}\n')).json();
    const path = (n) => treeOf(numbered(3)).inclusionProof(n, 3).path;
    expect(entries).toEqual([
      { ...place(2, false), path: path(2) },
      { ...place(1, true), path: path(1) },
    ]);
  });

  test('is all or nothing, up to 10,000 entries and 32 MiB', async () => {
    const { log, post } = await tempServer();
    const batch = (count) => JSON.stringify(numbered(count).map((entry) => ({ ...entry, pad: 'é'.repeat(60) })));
    await expectProblem(
      post('/v1/entries/batch', '{"n":0}\n{"n":1e999}'),
      400,
      'number_out_of_range',
      /entry 2 .*line 2/,
    );
    await expectProblem(post('/v1/entries/batch', '[]'), 400, 'empty_batch');
    await expectProblem(post('/v1/entries/batch', batch(10_001)), 413, 'batch_too_large', /10000/);
    await expectProblem(
      post('/v1/entries/batch', Buffer.alloc((32 << 20) + 1, ' ')),
      413,
      'body_too_large',
      /33554432/,
    );
    await expectProblem(post('/v1/entries/batch?proofs=yes', '{}'), 400, 'invalid_argument', /proofs/);
    expect((await log.head()).treeSize).toBe('0');
    expect((await (await post('/v1/entries/batch', batch(10_000))).json()).treeSize).toBe('10000');
  });
});

describe('tokens', () => {
  test('are needed to write, and work and end at once', async () => {
    const { log, post } = await tempServer();
    const send = (authorization) => post('/v1/entries', '{}', { authorization });
    for (const wrong of ['', 'Bearer', `Basic ${TOKEN}`, `Bearer ${TOKEN}x`])
      await expectProblem(send(wrong), 401, 'unauthorized');
    const token = await createToken(storeOf(log), 'ci');
    expect((await send(`bearer ${token}`)).status).toBe(201);
    expect([...(await storeOf(log).records()).values()].join()).not.toContain(token);
    await revokeToken(storeOf(log), 'ci');
    await expectProblem(send(`Bearer ${token}`), 401, 'unauthorized');
  });

  test('are needed to read a private log, whose answers no shared cache may keep', async () => {
    const { get } = await tempServer({ private: true });
    for (const path of ['/v1/head', '/v1/entries', '/.well-known/jwks.json', '/metrics'])
      await expectProblem(get(path), 401, 'unauthorized');
    expect((await get('/readyz')).status).toBe(200);
    expect((await get('/v1/heads/0', { authorization: `Bearer ${TOKEN}` })).headers.get('cache-control')).toMatch(
      /^private,/,
    );
  });
});

test('the app works under a prefix, behind middleware that reads bodies, and without a Node server', async () => {
  const { log } = await tempLog();
  const host = new Hono();
  host.use(async (c, next) => {
    await c.req.arrayBuffer();
    await next();
  });
  host.route('/logs/a', createApp(log, { token: TOKEN }));
  const client = new Client({ url: `${await served(host)}/logs/a`, token: TOKEN });
  expect((await client.append({ n: 0 })).proof.leafIndex).toBe('0');
  const call = { method: 'POST', body: '{"n":1}', headers: { authorization: `Bearer ${TOKEN}` } };
  expect((await host.request('/logs/a/v1/entries', call)).headers.get('location')).toBe('/logs/a/v1/entries/1');
  expect((await createApp(log, { token: TOKEN }).request('/v1/entries', call)).status).toBe(200);
});

test('the quick spelling of a proof equals JSON.stringify', async () => {
  const { log } = await tempLog();
  await log.append({ n: 0 });
  await log.appendBatch(numbered(40));
  await fc.assert(
    fc.asyncProperty(fc.nat(), fc.integer({ min: 1, max: 40 }), async (index, size) => {
      const proof = await log.inclusionProof(index % size, size);
      expect(inclusionProofJson(proof)).toBe(`${JSON.stringify(proof)}\n`);
    }),
    { seed: 1, numRuns: 300 },
  );
});

test('a named log takes the short cut too, with its own path', async () => {
  const data = tempFolder();
  const authorization = `Bearer ${await createNamedLog(data, 'a', 'log.example', undefined)}`;
  // A spy sees only this process, so the server has no workers.
  const { get, post } = await tempServer({ workers: 1 }, { data });
  const throughHono = vi.spyOn(HonoCall.prototype, 'header');
  onTestFinished(() => throughHono.mockRestore());
  const added = await post('/logs/a/v1/entries', '{"n":0}', { authorization });
  expect(new URL(added.headers.get('location'), added.url).pathname).toBe('/logs/a/v1/entries/0');
  expect(await (await get('/logs/a/v1/proofs/inclusion/0')).json()).toEqual(await added.json());
  expect((await post('/logs/a/v1/entries', '{"n":1}')).status).toBe(401);
  expect(throughHono).not.toHaveBeenCalled();
  expect((await post('/logs/a/v1/entries/batch', '{"n":1}', { authorization })).status).toBe(200);
  expect(throughHono).toHaveBeenCalled();
});

test('the short cut around Hono answers as the app does', async () => {
  // A server with workers may add `Connection: close` to any answer. `workers.test.ts` compares their answers.
  const { log, url } = await tempServer({ private: true, workers: 1 });
  await log.appendBatch(numbered(20));
  const throughApp = await served(createApp(log, { token: TOKEN, private: true }));
  const shown = async (base, [path, body], token) => {
    const response = await fetch(base + path, {
      method: body ? 'POST' : 'GET',
      body,
      headers: { authorization: `Bearer ${token}` },
    });
    return { status: response.status, ...Object.fromEntries(response.headers), date: '', body: await response.text() };
  };
  const calls = fc.oneof(
    fc
      .oneof(
        fc.nat(25).map(String),
        fc.stringMatching(/^[0-9a-f]{1,3}$/),
        fc.nat(25).map((n) => hex(leafOf({ n }))),
      )
      .map((name) => [`/v1/proofs/inclusion/${name}`]),
    fc
      .oneof(
        fc.nat(19).map((n) => `{"n":${n}}`),
        fc.constantFrom(...REFUSED.map(([, input]) => input)),
      )
      .map((body) => ['/v1/entries', body]),
  );
  await fc.assert(
    fc.asyncProperty(calls, fc.constantFrom(TOKEN, TOKEN, 'wrong'), async (call, token) => {
      expect(await shown(url, call, token)).toEqual(await shown(throughApp, call, token));
    }),
    { seed: 2, numRuns: 150 },
  );
});
