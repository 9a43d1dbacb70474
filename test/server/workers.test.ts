import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { once } from 'node:events';
import { Agent, request } from 'node:http';
import { connect } from 'node:net';
import { setImmediate as nextPass } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';
import { expect, onTestFinished, test, vi } from 'vitest';
import { HTTP_LIMITS } from '../../src/http/limits.js';
import { Service } from '../../src/server/service.js';
import { connectionsToMove } from '../../src/server/workers/balance.js';
import { verify } from '../../src/verify/index.js';
import { expectSound, flipStoredBit, jumpClock, TOKEN, tempFolder, tempServer } from '../support/logs.js';
import { childrenOf, spawnServer, treering } from '../support/process.js';
import { base64, leaf, referenceTree } from '../support/reference.js';

const isLinux = process.platform === 'linux';
const portOf = (url) => Number(new URL(url).port);

/** Connects while this process, which is the server's main one, stands still, until a worker has taken the connection. */
async function connectToWorker(url, pauseMs = 20) {
  const takenHere = new Set();
  const note = ({ socket }) => takenHere.add(socket.remotePort);
  subscribe('net.server.socket', note);
  const socket = connect(portOf(url), '127.0.0.1');
  onTestFinished(() => void socket.destroy());
  await new Promise((resolve) => process.nextTick(resolve));
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, pauseMs);
  await once(socket, 'connect');
  await nextPass().then(nextPass);
  unsubscribe('net.server.socket', note);
  if (!takenHere.has(socket.localPort)) return socket;
  socket.destroy();
  return connectToWorker(url, 2 * pauseMs);
}

/** Returns a function that sends requests to a worker, one at a time. */
function clientOfWorker(url, mainBusy = 1) {
  // A worker keeps its clients only while the main process is busy.
  vi.spyOn(performance, 'eventLoopUtilization').mockReturnValue({ idle: 0, active: 0, utilization: mainBusy });
  const createConnection = (_options, done) => void connectToWorker(url).then((socket) => done(null, socket));
  const agent = Object.assign(new Agent({ keepAlive: true, maxSockets: 1 }), { createConnection });
  return async (path, body?, headers = {}) => {
    const method = body === undefined ? 'GET' : 'POST';
    const call = request(url + path, { agent, method, headers: { authorization: `Bearer ${TOKEN}`, ...headers } });
    const [response] = await once(call.end(body), 'response');
    const text = Buffer.concat(await response.toArray()).toString();
    const { date: _date, ...rest } = response.headers;
    return {
      status: response.statusCode,
      headers: rest,
      text,
      json: /json/.test(rest['content-type']) && JSON.parse(text),
    };
  };
}

test('a worker proves at once what the main process has acknowledged, and the other way round', async () => {
  const { log, url, data } = await tempServer({ workers: 2 });
  const ask = clientOfWorker(url);
  const inMain = vi.spyOn(Service.prototype, 'answer');
  const entries = [];
  const next = (count) => Array.from({ length: count }, () => entries[entries.push(`{"n":${entries.length}}`) - 1]);
  const tree = referenceTree((index) => leaf(entries[Number(index)]));
  const keys = await log.keys();

  for (const count of [1, 14, 1, 17, 222, 1, 300, 3540, 1]) {
    const [{ proof }] = await log.appendBatch(next(count));
    for (const name of [proof.leafIndex, proof.leafHash, 0, entries.length - 1, entries.length >> 1])
      expect((await ask(`/v1/proofs/inclusion/${name}`)).json).toEqual(await log.inclusionProof(String(name)));

    const [entry] = next(1);
    const { status, json } = await ask('/v1/entries', entry);
    expect([status, json.rootHash]).toEqual([201, base64(tree.root(entries.length))]);
    expect(json).toEqual(await log.inclusionProof(json.leafHash));
    await verify(json, { keys, entry });
  }
  const batch = [entries[0], ...next(40), entries.at(-1)];
  const { json } = await ask('/v1/entries/batch?proofs=true', batch.join('\n'));
  expect(json.entries.filter(({ duplicate }) => duplicate).map(({ leafIndex }) => Number(leafIndex))).toEqual([
    0,
    entries.length - 1,
  ]);
  for (const { leafHash, leafIndex, path } of json.entries)
    expect(await log.inclusionProof(leafHash)).toMatchObject({ leafIndex, path });
  expect(inMain).not.toHaveBeenCalled();
  await expectSound(data, entries.length);
});

test('a worker gives the same answers as the main process, refusals and relayed requests included', async () => {
  const { log, url, data, app } = await tempServer({ workers: 2 });
  await log.appendBatch(Array.from({ length: 40 }, (_, n) => ({ n })));
  await log.append({ n: 40 });
  flipStoredBit(data, 'tiles', 'hashes', 'id = 1');
  const ask = clientOfWorker(url);
  const cases = [
    [200, '/v1/entries', '{"n":1}'],
    [200, '/v1/entries', gzipSync('{"n":1}'), { 'content-encoding': 'gzip' }],
    [200, '/v1/entries', '{"n":1}', { 'transfer-encoding': 'chunked' }],
    [200, '/v1/entries/batch', '[{"n":2},{"n":3}]'],
    [400, '/v1/entries', '{"é":1,"é":2}'],
    [400, '/v1/entries/batch', ''],
    [401, '/v1/entries', '{}', { authorization: 'Bearer wrong' }],
    [413, '/v1/entries', JSON.stringify({ pad: 'x'.repeat(70_000) })],
    [404, '/v1/proofs/inclusion/41'],
    [400, '/v1/proofs/inclusion/abc'],
    [500, '/v1/proofs/inclusion/20'],
    [200, '/v1/head'],
    [200, '/v1/proofs/consistency/3'],
    [404, '/logs/none/v1/proofs/inclusion/0'],
    [405, '/v1/head', '{}'],
  ];
  for (const [status, path, body, more] of cases) {
    const headers = { authorization: `Bearer ${TOKEN}`, ...more };
    const expected = await app.request(path, { method: body === undefined ? 'GET' : 'POST', body, headers });
    const answer = await ask(path, body, more);
    expect([path, answer.status, answer.text]).toEqual([path, status, await expected.text()]);
    expect(answer.headers).toMatchObject(Object.fromEntries(expected.headers));
  }
  const { text } = await ask('/metrics');
  expect(text).toMatch(/^treering_refusals_total\{code="not_found"\} 2$/m);
  expect(text).toMatch(/^treering_refusals_total\{code="damaged"\} 1$/m);
  expect(text).toMatch(/^treering_workers 2$/m);
});

test('tokens, the rate limit, long polls and named logs belong to the whole server', async () => {
  const { log, url, data } = await tempServer({ workers: 3, rateLimit: 0.01, private: true });
  const [first, second] = [clientOfWorker(url), clientOfWorker(url)];
  const poll = second('/v1/head?after=0&wait=30');
  expect((await first('/v1/entries', '{"a":1}')).status).toBe(201);
  expect((await poll).json.treeSize).toBe('1');
  const limited = await second('/v1/entries', '{"a":2}');
  expect([limited.status, Number(limited.headers['retry-after']) > 50]).toEqual([429, true]);
  expect((await second('/v1/proofs/inclusion/0', undefined, { authorization: '' })).status).toBe(401);

  const tokenOf = async (...args) => ({
    authorization: `Bearer ${JSON.parse((await treering([...args, '--data', data, '--json'])).stdout).token}`,
  });
  const ci = await tokenOf('tokens', 'create', 'ci', '--only', '/a=3');
  expect((await first('/v1/entries/batch', '{"a":4}', ci)).json.code).toBe('out_of_scope');
  expect((await first('/v1/entries', '{"a":3}', ci)).status).toBe(201);
  await treering(['tokens', 'revoke', 'ci', '--data', data]);
  expect((await first('/v1/proofs/inclusion/0', undefined, ci)).status).toBe(401);
  jumpClock(Date.now() / 1000 - 60);
  const expired = await tokenOf('tokens', 'create', 'brief', '--expires', '30s');
  vi.useRealTimers();
  expect((await first('/v1/entries', '{"a":5}', expired)).json.detail).toMatch(/expired at/);

  const own = await tokenOf('logs', 'create', 'npm');
  expect((await first('/logs/npm/v1/entries', '{"b":1}')).status).toBe(401);
  const inMain = vi.spyOn(Service.prototype, 'answer');
  const { json, headers } = await first('/logs/npm/v1/entries', '{"b":1}', own);
  expect([json.treeSize, headers.location, log.size]).toEqual(['1', '/logs/npm/v1/entries/0', 2]);
  expect(inMain).not.toHaveBeenCalled();
});

test('a long poll through a worker ends when its client stops sending', async () => {
  const { url } = await tempServer({ workers: 2 });
  const socket = await connectToWorker(url);
  socket.end('GET /v1/head?after=0&wait=60 HTTP/1.1\r\nHost: a\r\n\r\n');
  const [answer] = await once(socket, 'data', { signal: AbortSignal.timeout(40_000) });
  expect(String(answer)).toMatch(/^HTTP\/1.1 200/);
});

test.each([
  ['an idle server gathers its clients in the main process', [0.2, 5], [0.3, 7], [0, 7]],
  ['a busy main process gives some up', [1, 60], [0.5, 10], [10, 0]],
  ['and so does a busy worker', [0.5, 3], [1, 3], [0, 1]],
  ['even processes keep theirs', [0.9, 50], [0.8, 200], [0, 0]],
  ['a lone client stays', [1, 1], [0, 0], [0, 0]],
])('%s', (_name, main, worker, expected) => {
  const toMove = connectionsToMove([main, worker].map(([busy, connections]) => ({ busy, connections })));
  expect(toMove).toEqual(expected);
});

test('a worker of an idle server sends a steady client away after an answer, but not one that pipelines', async () => {
  const { url } = await tempServer({ workers: 2 });
  const pipeliner = await connectToWorker(url);
  let answers = '';
  pipeliner.on('data', (chunk) => (answers += chunk));
  let sent = 0;
  const sendTwo = () => {
    pipeliner.write('GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n'.repeat(2));
    sent += 2;
    return vi.waitFor(() => expect(answers.match(/"ok"/g)).toHaveLength(sent), 20_000);
  };
  const ask = clientOfWorker(url, 0);
  for (let isSentAway = false; !isSentAway; await sendTwo()) {
    const { json, headers } = await ask('/v1/entries', '{}');
    expect(json.leafIndex).toBe('0');
    isSentAway = headers.connection === 'close';
  }
  expect(answers).not.toMatch(/connection: close/i);
});

test('the limit on connections counts those of every process', async () => {
  const { url } = await tempServer({ workers: 2, limits: { ...HTTP_LIMITS, connections: 3 } });
  for (let i = 0; i < 3; i++) await connectToWorker(url);
  // Each process may always have one.
  await vi.waitFor(async () => {
    const socket = connect(portOf(url), '127.0.0.1').on('error', () => {});
    onTestFinished(() => void socket.destroy());
    await once(socket.resume(), 'close', { signal: AbortSignal.timeout(150) });
  }, 20_000);
});

test('uploads that stall in a worker keep no writer out', async () => {
  const { url } = await tempServer({ workers: 2 });
  const [first, second] = [await connectToWorker(url), await connectToWorker(url)];
  const head = (length) =>
    `POST /v1/entries/batch HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer ${TOKEN}\r\nContent-Length: ${length}\r\n\r\n`;
  first.write(head(15 << 20));
  second.write(head(15 << 20));
  await nextPass();
  const ask = clientOfWorker(url);
  const inMain = vi.spyOn(Service.prototype, 'answer');
  expect((await ask('/v1/entries/batch', `{"a":1}${' '.repeat(1 << 20)}`)).status).toBe(200);
  expect(inMain).toHaveBeenCalledOnce();
});

test.runIf(isLinux)('a worker that dies is replaced, and none outlives the main process', async () => {
  const data = tempFolder();
  const { url, child, output, stop } = await spawnServer(data, ['--workers', '3'], { env: { TREERING_TOKEN: TOKEN } });
  onTestFinished(() => stop('SIGKILL'));
  const [victim, survivor] = childrenOf(child.pid);
  process.kill(victim, 'SIGKILL');
  await vi.waitFor(() => expect(childrenOf(child.pid).filter((pid) => pid !== victim)).toHaveLength(2), 20_000);
  expect(childrenOf(child.pid)).toContain(survivor);
  await vi.waitFor(() =>
    expect(output.stderr).toMatch(/ended with SIGKILL.*a worker has ended, and is being replaced/),
  );

  // The workers share the main process's stderr, so `stop` resolves only once they have all ended.
  await stop('SIGKILL');
  await expect(once(connect(portOf(url), '127.0.0.1'), 'connect')).rejects.toMatchObject({ code: 'ECONNREFUSED' });
});

test.runIf(isLinux)('a signal to all the processes at once lets the last answers go out', async () => {
  const options = { env: { TREERING_TOKEN: TOKEN }, detached: true };
  const { url, stop } = await spawnServer(tempFolder(), ['--workers', '3'], options);
  const polls = Array.from({ length: 12 }, () => fetch(`${url}/v1/head?after=0&wait=60`));
  for (let i = 0; i < 12; i++) await fetch(`${url}/v1/proofs/inclusion/0`);
  const { code, stderr } = await stop('SIGINT');
  expect([code, /replaced/.test(stderr)]).toEqual([0, false]);
  for (const { status } of await Promise.all(polls)) expect(status).toBe(200);
});
