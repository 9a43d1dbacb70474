import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Client } from '../../src/client/index.js';
import { sleep, Transport } from '../../src/client/transport.js';
import { createApp } from '../../src/index.js';
import { rotateKey } from '../../src/log/keys/rotate.js';
import { generateKey } from '../../src/log/keys/signer.js';
import { DataFolder } from '../../src/log/open/data-folder.js';
import { verify } from '../../src/verify/index.js';
import { VERSION } from '../../src/version.js';
import { copyOf, failure, standIn, storeOf, TOKEN, tempLog, tempServer, text, twins } from '../support/logs.js';
import { base64, hex, leaf, leafOf, numbered, treeOf } from '../support/reference.js';

const failsAt = (step) => ({ code: 'verification_failed', step });

/** A client of a log of 20 entries, whose answers pass through `lie(path, honest)`. */
async function clientOfLiar(lie) {
  const { log, url } = await tempServer();
  await log.appendBatch(numbered(20));
  const tamper = async (address, init) => {
    const path = address.pathname + address.search;
    const honest = async (other = path, body = init.body) => (await fetch(url + other, { ...init, body })).text();
    return new Response((await lie(path, honest)) ?? (await honest()));
  };
  return new Client({ url, token: TOKEN, keys: await log.keys(), fetch: tamper });
}

/** A client whose log can be swapped under it. */
function clientOf(current, options = {}) {
  const route = (address, init) => createApp(current(), { token: TOKEN }).request(address.href, init);
  return new Client({ url: 'http://127.0.0.1', token: TOKEN, fetch: route, retries: 0, ...options });
}

test('a client appends, fetches and proves', async () => {
  const { client, log } = await tempServer();
  const entries = numbered(40);
  const tree = treeOf(entries);
  expect(await client.append(entries[0])).toMatchObject({ proof: tree.inclusionProof(0, 1), duplicate: false });
  const receipts = await client.appendBatch(entries);
  expect(receipts).toMatchObject(entries.map((_, i) => ({ proof: tree.inclusionProof(i, 40), duplicate: i === 0 })));
  expect(await client.head()).toEqual(await log.head());
  expect(await client.head(1)).toEqual(await log.head(1));
  expect(text(await client.entry('17'))).toBe('{"n":17}');
  expect((await client.entries(13, 20)).map(text)).toEqual(entries.slice(13, 33).map((entry) => JSON.stringify(entry)));
  expect(await client.entries(40)).toEqual([]);
  expect(await client.inclusionProof(hex(leafOf({ n: 3 })), 9n)).toMatchObject(tree.inclusionProof(3, 9));
  expect(await client.consistencyProof(5, 9)).toMatchObject(tree.consistencyProof(5, 9));
  expect(await client.consistencyProof(5)).toMatchObject(tree.consistencyProof(5, 40));
  await expect(client.entry(40)).rejects.toMatchObject(failure('not_found'));
  const waiting = client.waitForHead(40);
  await Promise.all(numbered(30, 40).map((entry) => client.append(entry)));
  expect(Number((await waiting).treeSize)).toBeGreaterThan(40);
});

describe('a client is not fooled by', () => {
  const forged = treeOf(numbered(20, 100));
  const edit = async (honest, change) => JSON.stringify(change(JSON.parse(await honest())));
  test.each([
    [
      'a proof of another entry',
      'entry',
      (c) => c.append({ n: 50 }),
      '/v1/entries',
      (honest) => honest(undefined, '{"n":1}'),
    ],
    [
      'a proof without a signature',
      'signature',
      (c) => c.append({ n: 50 }),
      '/v1/entries',
      (honest) => edit(honest, (p) => ({ ...p, rootSignature: undefined })),
    ],
    [
      'a batch in another order',
      'entry',
      (c) => c.appendBatch(numbered(2)),
      '/v1/entries/batch',
      (honest) => edit(honest, (b) => ({ ...b, entries: b.entries.reverse() })),
    ],
    [
      'a batch cut short',
      'format',
      (c) => c.appendBatch(numbered(2)),
      '/v1/entries/batch',
      (honest) => edit(honest, (b) => ({ ...b, entries: b.entries.slice(0, 1) })),
    ],
    ['a changed entry', 'entry', (c) => c.entry(3), '/v1/entries/3', () => '{"n":4}'],
    [
      'a changed page',
      'consistency',
      (c) => c.entries(3, 9),
      '/v1/entries/from',
      async (honest) => (await honest()).replace('7', '70'),
    ],
    [
      'a page from elsewhere',
      'consistency',
      (c) => c.entries(3, 9),
      '/v1/entries/from',
      (honest) => honest('/v1/entries/from/4/9'),
    ],
    [
      'a proof of another leaf',
      'entry',
      (c) => c.inclusionProof(3),
      '/v1/proofs/inclusion',
      (honest) => honest('/v1/proofs/inclusion/4'),
    ],
    [
      'a proof at another size',
      'format',
      (c) => c.inclusionProof(3, 9),
      '/v1/proofs/inclusion',
      (honest) => honest('/v1/proofs/inclusion/3/10'),
    ],
    [
      'an unsigned proof in a made-up tree',
      'consistency',
      (c) => c.inclusionProof(3, 9),
      '/v1/proofs/inclusion',
      () => JSON.stringify(forged.inclusionProof(3, 9)),
    ],
    [
      'a consistency proof of a made-up tree',
      'consistency',
      (c) => c.consistencyProof(3, 20),
      '/v1/proofs/consistency',
      () => JSON.stringify(forged.consistencyProof(3, 20)),
    ],
    [
      'a made-up empty root',
      'consistency',
      (c) => c.consistencyProof(0),
      '/v1/proofs/consistency',
      (honest) => edit(honest, (p) => ({ ...p, oldRootHash: base64(leaf('')) })),
    ],
    [
      'a head with another root',
      'head',
      (c) => c.head(),
      '/v1/head',
      (honest) => edit(honest, (h) => ({ ...h, rootHash: base64(leaf('')) })),
    ],
    ['a head of another size', 'format', (c) => c.head(20), '/v1/heads', (honest) => honest('/v1/heads/0')],
    ['a web page', 'format', (c) => c.head(), '/v1/head', () => '<html>'],
  ])('%s', async (_name, step, call, prefix, lie) => {
    const client = await clientOfLiar((path, honest) => (path.startsWith(prefix) ? lie(honest) : undefined));
    await expect(call(client)).rejects.toMatchObject(failsAt(step));
  });

  test('a fork signed with the right key', async () => {
    const [left, right] = await twins(numbered(5));
    let current = left;
    const client = clientOf(() => current);
    await client.append({ side: 'left' });
    current = right;
    for (const n of [1, 2, 3]) await expect(client.append({ side: n })).rejects.toMatchObject(failsAt('consistency'));
  });

  test('a fork whose answer is for the very next leaf, and so needs no consistency proof', async () => {
    const [left, right] = await twins(numbered(5));
    await right.append({ side: 'right' });
    let current = left;
    const client = clientOf(() => current);
    await client.append({ side: 'left' });
    current = right;
    await expect(client.append({ next: true })).rejects.toMatchObject(failsAt('consistency'));
  });

  test('a fork under a new key that the log lists only later', async () => {
    const { log: first, data } = await tempLog();
    await first.appendBatch(numbered(5));
    await first.close();
    const [left, right] = [(await tempLog({ data: copyOf(data) })).log, (await tempLog({ data })).log];
    await left.append({ side: 'left' });
    await rotateKey(storeOf(right), new DataFolder(data).keys);
    await right.append({ side: 'right' });
    const shown = { head: left, keys: left };
    const route = ({ href }) => createApp(href.endsWith('jwks.json') ? shown.keys : shown.head).request(href);
    const client = new Client({ url: 'http://127.0.0.1', fetch: route, retries: 0 });
    await client.head();
    for (const head of [right, left]) {
      shown.head = head;
      await expect(client.head()).rejects.toMatchObject(failure('pending', /does not list the key/));
    }
    shown.keys = right;
    const { evidence } = await client.head().catch((error) => error);
    expect(await verify(evidence, { keys: await left.keys() })).toMatchObject({ kind: 'fork', treeSize: '6' });
  });

  test('another log, with another key or with the same', async () => {
    const key = generateKey();
    const logs = await Promise.all([tempLog({ key }), tempLog({ key }), tempLog()]);
    let current = logs[0].log;
    const client = clientOf(() => current);
    await client.head();
    await expect(clientOf(() => current, { origin: 'log.example' }).head()).rejects.toMatchObject(failsAt('origin'));
    current = logs[1].log;
    await expect(client.head()).rejects.toMatchObject(failsAt('origin'));
    current = logs[2].log;
    await expect(client.head()).rejects.toMatchObject(failsAt('key'));
  });
});

test('a client that pinned a key follows endorsed rotations, and no other', async () => {
  const { log, data, url } = await tempServer();
  const keys = await log.keys();
  for (let i = 0; i < 2; i++) await rotateKey(storeOf(log), new DataFolder(data).keys);
  const client = new Client({ url, token: TOKEN, keys });
  await client.append({ n: 0 });
  expect(await client.keys()).toEqual(await log.keys());

  const [first, second, third] = (await log.keys()).keys;
  for (const forged of [
    [first, second, { ...third, endorsement: undefined }],
    [first, third],
    [first, { ...second, x: `é${second.x.slice(1)}` }, third],
    [first, { ...third, endorsement: second.endorsement }],
  ]) {
    const tamper = (address, init) =>
      address.pathname.endsWith('jwks.json') ? Response.json({ keys: forged }) : fetch(address, init);
    await expect(new Client({ url, keys, fetch: tamper }).head()).rejects.toMatchObject(failsAt('key'));
  }
});

describe('on a bad network', () => {
  test('a client waits out a replica that lags, never accuses it, and says who it is', async () => {
    const [log, replica] = await twins(numbered(5));
    await log.appendBatch(numbered(9));
    const [lagging, agents] = [[], new Set()];
    const route = (address, init) => {
      agents.add(init.headers['user-agent']);
      return createApp(lagging.shift() ? replica : log).request(address.href, init);
    };
    const client = new Client({ url: 'http://127.0.0.1', keys: await log.keys(), fetch: route, retries: 1 });
    await client.head();
    lagging.push(true, true, true);
    await expect(client.head()).rejects.toMatchObject(failure('pending', /from size 5 to 9/));
    lagging.push(true);
    expect(text(await client.entry(8))).toBe('{"n":8}');
    expect([...agents]).toEqual([`treering/${VERSION}`]);
  });

  test('a client slows down for a limit on requests, beyond its retries', async () => {
    let [tokens, refusals] = [0, 0];
    const refill = setInterval(() => (tokens = 2), 20);
    onTestFinished(() => clearInterval(refill));
    const limited = async () => (tokens-- > 0 ? new Response('{}') : new Response(String(refusals++), { status: 429 }));
    const transport = new Transport({ url: 'http://127.0.0.1', retries: 2, fetch: limited });
    expect(await Promise.all(numbered(24).map(() => transport.json('x')))).toHaveLength(24);
    expect(refusals).toBeGreaterThan(0);
  });

  test("a server's problem cannot name a local outcome", async () => {
    for (const [status, code, expected] of [
      [400, 'cannot_open', 'invalid_argument'],
      [400, 'verification_failed', 'invalid_argument'],
      [500, 'damaged', 'unreachable'],
      [503, 'unauthorized', 'unreachable'],
      [404, 'halted', 'not_found'],
      [503, 'halted', 'halted'],
      [403, 'a_later_refusal', 'a_later_refusal'],
    ]) {
      const refuse = async () => Response.json({ code, detail: 'why' }, { status });
      await expect(new Client({ url: 'http://127.0.0.1', fetch: refuse, retries: 0 }).head()).rejects.toMatchObject(
        failure(expected, /why/),
      );
    }
  });

  test('a client stops reading an endless answer at the limit of its route', async () => {
    const { log } = await tempLog();
    await log.appendBatch(numbered(3));
    for (const [prefix, limit] of [
      ['/v1/head', 2 ** 20],
      ['/v1/entries', 2 ** 21],
    ]) {
      let sent = 0;
      const pull = (stream) => {
        sent += 2 ** 16;
        stream.enqueue(new Uint8Array(2 ** 16).fill(10));
      };
      const route = (address) =>
        address.pathname.startsWith(prefix)
          ? new Response(new ReadableStream({ pull }))
          : createApp(log).request(address.href);
      await expect(new Client({ url: 'http://127.0.0.1', fetch: route }).entries(0)).rejects.toMatchObject(
        failsAt('format'),
      );
      expect(sent).toBeLessThan(limit + 2 ** 18);
    }
  });

  test('waitForHead waits although a cache answers at once', async () => {
    const { log } = await tempLog();
    const cache = (address) => createApp(log).request(address.pathname);
    const waiting = new Client({ url: 'http://127.0.0.1', fetch: cache }).waitForHead(0, 5);
    setTimeout(() => log.append({}), 100);
    expect((await waiting).treeSize).toBe('1');
  });

  test('a client waits as long as Retry-After says, and a lost answer costs no second entry', async () => {
    const { log, app } = await tempServer();
    const times = [];
    const url = await standIn(async (request, path) => {
      if (path !== '/v1/entries') return app.request(path);
      const answer = await app.request(path, { method: 'POST', headers: request.headers, body: await request.text() });
      return times.push(performance.now()) === 1
        ? new Response('', { status: 503, headers: { 'retry-after': '1' } })
        : answer;
    });
    expect((await new Client({ url, token: TOKEN }).append({ n: 0 })).proof.leafIndex).toBe('0');
    expect(times[1] - times[0]).toBeGreaterThan(990);
    expect((await log.head()).treeSize).toBe('1');
  });

  test('a client gives up on silence, repeats no refusal and follows no redirect', async () => {
    const seen = [];
    const url = await standIn((request, path) => {
      seen.push(path);
      if (path.startsWith('/refusing'))
        return Response.json({ code: 'unauthorized', detail: 'no\x1b[2J' }, { status: 401 });
      if (path.startsWith('/moved')) return new Response('', { status: 301, headers: { location: '/elsewhere' } });
      return new Promise((resolve) => request.signal.addEventListener('abort', () => resolve(new Response())));
    });
    const head = (name, timeoutMs?) => new Client({ url: `${url}/${name}`, timeoutMs, retries: 1 }).head();
    await expect(head('refusing')).rejects.toMatchObject({ code: 'unauthorized', message: 'no\\u001b[2J' });
    await expect(head('moved')).rejects.toMatchObject(failure('invalid_argument', /301.*elsewhere/));
    expect(seen).toEqual(['/refusing/v1/head', '/moved/v1/head']);
    await expect(head('silent', 200)).rejects.toMatchObject(failure('unreachable', /no answer in 200 ms/));
  });
});

test('no timer is set to a time that Node would warn of and replace by 1 ms', async () => {
  const timers = vi.spyOn(globalThis, 'setTimeout');
  onTestFinished(() => timers.mockRestore());
  const stop = new AbortController();
  const sleeping = [-5, Number.NaN, 2 ** 40].map((ms) => sleep(ms, stop.signal));
  const client = new Client({ url: 'http://127.0.0.1', fetch: async () => new Response('', { status: 400 }) });
  await expect(client.waitForHead(0, 2 ** 40)).rejects.toMatchObject(failure('invalid_argument'));
  stop.abort();
  await Promise.all(sleeping);
  expect(timers.mock.calls.map(([, ms]) => ms)).toEqual([0, 0, 2 ** 31 - 1, 2 ** 31 - 1]);
});
