import { once } from 'node:events';
import { setImmediate as letOthersRun, setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Budget, Loan, STALL_MS } from '../../src/http/budget.js';
import { replyOf } from '../../src/http/exchange.js';
import { HTTP_LIMITS } from '../../src/http/limits.js';
import { listen } from '../../src/http/listen.js';
import { listenerOf, routerOf } from '../../src/http/router.js';
import { nextStep, noteWrite } from '../../src/http/scheduler.js';
import { Traffic } from '../../src/http/traffic.js';
import { SILENT } from '../../src/logger.js';
import { serveStac } from '../../src/stac/api/serve.js';
import { serveWitness } from '../../src/witness/serve.js';
import { LOOPBACK, TOKEN, tempFolder, tempServer } from '../support/logs.js';
import { answersTo, getText, postText, rawRequest } from '../support/raw-http.js';
import { numbered } from '../support/reference.js';
import { collection } from '../support/stac.js';

const MIB = 1 << 20;
/** More than the kernel's buffers take, so that an answer of this size stays unsent until it is read. */
const HUGE = Buffer.alloc(32 * MIB);

async function closedAfterTest(starting) {
  const server = await starting;
  onTestFinished(() => server.close());
  return server;
}

const listening = (answer, limits = {}) =>
  closedAfterTest(listen({ ...LOOPBACK, limits: { ...HTTP_LIMITS, ...limits } }, () => ({ answer })));

describe('a connection', () => {
  test('that pipelines gets every answer in order, and each request sees the writes before it', async () => {
    const { url } = await tempServer();
    const entries = numbered(20).map((entry) => JSON.stringify({ ...entry, pad: 'x'.repeat(entry.n * 3000) }));
    const requests = entries.map(
      (entry, n) =>
        `${postText('/v1/entries', `${entry}\r\n\r\n`)}${getText(`/v1/entries/${n}`).repeat(10)}${getText('/nothing')}${getText('/', 'Expect: more\r\n')}`,
    );
    const answers = await answersTo(url, requests.join(''));
    expect(answers.map(({ status, body }) => (status === 200 ? body : status))).toEqual(
      entries.flatMap((entry) => [201, ...Array(10).fill(entry), 404, 417]),
    );
  });

  test.each([
    ['requests', getText('/huge')],
    ['requests without a host', 'GET /huge HTTP/1.1\r\n\r\n'],
    ['requests that expect the unknown', getText('/huge', 'Expect: more\r\n')],
  ])('that sends %s and reads nothing has one started, and the rest stays unread', async (_name, request) => {
    const sockets = [];
    const { url } = await listening((incoming, outgoing) => {
      if (incoming.url !== '/small') sockets.push(incoming.socket);
      outgoing.end(incoming.url === '/huge' ? HUGE : 'small');
    });
    const flood = getText('/huge') + request.repeat(20_000);
    const openedEarlier = rawRequest(url, getText('/small'));
    await once(openedEarlier, 'readable');
    for (const [i, send] of [
      () => rawRequest(url, flood),
      () => openedEarlier.write(flood),
      () => rawRequest(url, flood),
    ].entries()) {
      send();
      await vi.waitUntil(() => sockets.length > i, { timeout: 30_000, interval: 2 });
    }
    expect(await answersTo(url, getText('/small').repeat(50))).toHaveLength(50);
    expect(sockets.map(({ bytesRead }) => bytesRead < 250_000)).toEqual([true, true, true]);
    // What a socket has read and no longer holds has been parsed. Only the first flood gets a whole read parsed.
    expect(sockets.slice(1).map(({ bytesRead, readableLength }) => bytesRead - readableLength < 1000)).toEqual([
      true,
      true,
    ]);
    for (const socket of sockets) socket.destroy();
  });

  test('whose upload was held back goes on when another starts to pipeline, and one without a host gets 400', async () => {
    const uploads = [];
    const { url } = await listening((incoming, outgoing) =>
      incoming.method === 'POST' ? uploads.push({ incoming, outgoing }) : outgoing.end(),
    );
    const answers = answersTo(url, postText('/', 'x'.repeat(MIB)));
    await vi.waitUntil(() => uploads[0]?.incoming.socket.isPaused(), { timeout: 30_000, interval: 2 });
    expect(await answersTo(url, `${getText('/')}GET / HTTP/1.1\r\n\r\n`)).toMatchObject([
      { status: 200 },
      { status: 400 },
    ]);
    const [{ incoming, outgoing }] = uploads;
    outgoing.end(String(Buffer.concat(await incoming.toArray()).length));
    expect(await answers).toEqual([{ status: 200, body: String(MIB) }]);
  });

  test('that is stuck longest is closed when too many pipeline, and one that reads is not', async () => {
    const stuck = [];
    const { url } = await listening(
      (incoming, outgoing) => (incoming.url === '/never' ? stuck.push(incoming.socket) : outgoing.end('ok')),
      { pipelining: 3 },
    );
    for (let count = 1; count <= 4; count++) {
      rawRequest(url, getText('/never').repeat(2));
      await vi.waitUntil(() => stuck.length === count, { timeout: 30_000, interval: 2 });
    }
    expect(await answersTo(url, getText('/').repeat(100))).toHaveLength(100);
    expect(stuck.map(({ destroyed }) => destroyed)).toEqual([true, true, false, false]);
    for (const socket of stuck) socket.destroy();
  });

  test('may send a body in chunks of one byte, which cost no more memory than their bytes', async () => {
    const { url } = await tempServer({ limits: { ...HTTP_LIMITS, requestBytes: 20_000 } });
    const entry = `{"pad":"${'abc'.repeat(3000)}"}`;
    const head = postText('/v1/entries', '').replace('Content-Length: 0', 'Transfer-Encoding: chunked');
    const chunks = `${entry.replace(/./g, '1\r\n$&\r\n')}0\r\n\r\n`;
    const answers = await answersTo(url, head + chunks + getText('/v1/entries/0'));
    expect(answers).toMatchObject([{ status: 201 }, { body: entry }]);
  });
});

describe('uploads that stall', () => {
  const limits = { ...HTTP_LIMITS, requestBytes: 300_000 };
  const options = () => ({ ...LOOPBACK, data: tempFolder(), token: TOKEN, logger: SILENT, limits });
  // Workers have memory of their own, which these uploads would not use up. `workers.test.ts` stalls uploads there.
  const log = () => tempServer({ limits, workers: 1 });
  const stac = () => closedAfterTest(serveStac(options()));
  const witness = () => closedAfterTest(serveWitness({ ...options(), name: 'witness.example', logs: [] }));

  test.each([
    ['a batch', log, '/v1/entries/batch', '{}', 200],
    ['an entry', log, '/v1/entries', '{}', 201],
    ['a STAC write', stac, '/collections', JSON.stringify(collection('c')), 201],
    ['a STAC search', stac, '/search', '{}', 200],
    ['a witness', witness, '/add-checkpoint', 'no checkpoint', 400],
  ])('do not keep out %s', async (_name, start, path, body, status) => {
    const { url } = await start();
    for (let i = 0; i < 8; i++) rawRequest(url, postText(path, '', 90_000));
    const nearlyDone = Array.from({ length: 8 }, () => rawRequest(url, postText(path, ' '.repeat(89_999), 90_000)));
    // They do not all fit, so the memory is used up once one of them has been refused.
    const [refusal] = await Promise.race(nearlyDone.map((socket) => once(socket, 'data')));
    expect(String(refusal)).toMatch(/^HTTP\/1.1 503 .*retry-after: 1/is);
    expect(await answersTo(url, postText(path, body.padEnd(80_000)))).toMatchObject([{ status }]);
  });
});

test('a full budget drops stalled transfers, then the largest and youngest, but never work under way', () => {
  let now = 0;
  vi.spyOn(performance, 'now').mockImplementation(() => now);
  const budget = new Budget('things', 50);
  const dropped = [];
  function transfer(name, size) {
    const loan = new Loan(budget);
    loan.beginTransfer(size, () => dropped.push(name));
    loan.take(10);
    return loan;
  }
  transfer('complete', 99).endTransfer();
  const [trickling, ...moving] = [
    transfer('trickling', 10),
    transfer('small', 10),
    transfer('older', 20),
    transfer('younger', 20),
  ];
  now += STALL_MS;
  trickling.advance(1000);
  for (const loan of moving) loan.advance(64 * 1024);
  const largest = transfer('largest', 30);
  expect(() => largest.take(1)).toThrow(/too many things/);
  budget.take(40);
  expect(dropped).toEqual(['trickling', 'largest', 'younger', 'older', 'small']);
  expect(() => budget.take(1)).toThrow(/too many things/);
});

describe('heavy answers', () => {
  /** Serves one heavy route, and leaves room for two huge answers. */
  function heavyServer(work) {
    const traffic = new Traffic({ ...HTTP_LIMITS, responseBytes: 2 * HUGE.length });
    const api = {
      routes: [{ id: 'heavy', method: 'get', path: '/heavy', access: 'open', cost: 'heavy' }],
      answer: async (route, call) => traffic.run(route, call, () => work(call)),
      refuse: ({ code }) => replyOf(503, 'text/plain', code),
    };
    return listening(listenerOf(routerOf(api)));
  }

  test('that are never read are dropped for a new reader, who gets no 503', async () => {
    const sockets = [];
    const { url } = await heavyServer((call) => sockets.push(call.incoming.socket) && replyOf(200, 'a/b', HUGE));
    for (let count = 1; count <= 2; count++) {
      rawRequest(url, getText('/heavy'));
      await vi.waitUntil(() => sockets.length === count, { timeout: 30_000, interval: 2 });
    }
    expect((await (await fetch(`${url}/heavy`)).arrayBuffer()).byteLength).toBe(HUGE.length);
    expect(sockets.slice(0, 2).filter(({ destroyed }) => destroyed)).toHaveLength(1);
    // The answer that was read has given its room back.
    await (await fetch(`${url}/heavy`)).arrayBuffer();
    expect(sockets.slice(0, 2).filter(({ destroyed }) => destroyed)).toHaveLength(1);
  });

  test('are made two at a time, and not for clients that left while they waited', async () => {
    const releases = [];
    const { url } = await heavyServer(() => new Promise((resolve) => releases.push(resolve)));
    const first = [fetch(`${url}/heavy`), fetch(`${url}/heavy`)];
    await vi.waitUntil(() => releases.length === 2, { timeout: 30_000, interval: 2 });
    const leaving = answersTo(url, getText('/heavy'));
    // Two round trips on other connections give the server time to read that request and its end.
    for (const _ of [1, 2]) await answersTo(url, getText('/nothing'));
    for (const release of releases) release(replyOf(200, 'a/b', 'done'));
    expect((await Promise.all(first)).map(({ status }) => status)).toEqual([200, 200]);
    expect([await leaving, releases.length]).toEqual([[{ status: 503, body: 'overloaded' }], 2]);
  });
});

describe('the scheduler', () => {
  /** Queues steps that each move a false clock on by `ms`. */
  function stepper() {
    let now = performance.now();
    vi.spyOn(performance, 'now').mockImplementation(() => now);
    const order = [];
    const step = (lane, ms) =>
      nextStep(lane).then(() => {
        order.push(lane);
        now += ms;
      });
    return { order, step };
  }

  test('lets cheap work pass a queue of costly work', async () => {
    const { order, step } = stepper();
    await Promise.all([...Array(4).fill(['costly', 10]), ...Array(5).fill(['cheap', 0.1])].map(([a, b]) => step(a, b)));
    expect(order.slice(-3)).toEqual(['costly', 'costly', 'costly']);
  });

  test('leaves the event loop free after a long step, if a write has arrived', async () => {
    const { order, step } = stepper();
    const [first, second] = [step('long', 40), step('long', 40)];
    await first;
    noteWrite();
    // Timers fire in the order of their deadlines, however slow the machine is.
    await letOthersRun();
    await sleep(1);
    expect(order).toHaveLength(1);
    await second;
  });
});
