import { once } from 'node:events';
import { expect, onTestFinished, test, vi } from 'vitest';
import { HTTP_LIMITS } from '../../src/http/limits.js';
import { createToken } from '../../src/log/records/tokens.js';
import { QUEUE_LIMITS } from '../../src/log/sequencer.js';
import { appOf } from '../../src/server/app.js';
import { SERVER_LIMITS } from '../../src/server/limits.js';
import { Service } from '../../src/server/service.js';
import { served, storeOf, TOKEN, tempLog, tempServer } from '../support/logs.js';
import { getText, rawRequest } from '../support/raw-http.js';
import { numbered } from '../support/reference.js';

/** Holds up the log's commits until the returned function is called. */
function stall(log) {
  const store = storeOf(log);
  const commit = store.commit.bind(store);
  let resume = () => {};
  const gate = new Promise((resolve) => {
    resume = resolve;
  });
  const spy = vi.spyOn(store, 'commit').mockImplementation((argument) => gate.then(() => commit(argument)));
  onTestFinished(() => resume());
  return { resume, isStalled: () => spy.mock.calls.length > 0 };
}

test.each([
  ['entries', () => numbered(QUEUE_LIMITS.entries).map((entry) => Buffer.from(JSON.stringify(entry)))],
  ['bytes', () => Array(QUEUE_LIMITS.bytes / 32_768).fill(Buffer.from(`{"a":"${'x'.repeat(32_760)}"}`))],
])('a queue that is full of %s refuses at once, and takes writes again when it has drained', async (_name, filling) => {
  const { log, get, post } = await tempServer();
  const { resume, isStalled } = stall(log);
  const waiting = [log.append({ first: true })];
  await vi.waitUntil(isStalled, 10_000);
  waiting.push(log.submit(filling()));
  const refused = await post('/v1/entries', '{}');
  expect([refused.status, refused.headers.get('retry-after'), (await refused.json()).code]).toEqual([
    503,
    '1',
    'overloaded',
  ]);
  expect((await get('/v1/head')).status).toBe(200);
  resume();
  await Promise.all(waiting);
  expect((await post('/v1/entries', '{}')).status).toBe(201);
});

test('long polls are bounded, and a client that leaves gives its place back', async () => {
  const { log } = await tempLog();
  const service = new Service(log, { token: TOKEN });
  service.longPolls.take(SERVER_LIMITS.longPolls - 1);
  const url = await served(appOf(service));
  const refusals = vi.spyOn(service.metrics, 'countRefusal');
  const sockets = [1, 2].map(() => rawRequest(url, getText('/v1/head?after=99&wait=60')));
  await vi.waitFor(() => expect(refusals).toHaveBeenCalledWith('overloaded'), 30_000);
  expect(() => service.longPolls.take(1)).toThrow(/too many/);
  for (const socket of sockets) socket.destroy();
  await vi.waitFor(() => service.longPolls.take(1), 30_000);
});

test('a client that stops halfway through its request is cut off', async () => {
  const { url } = await tempServer({ limits: { ...HTTP_LIMITS, headerSeconds: 0.2, requestSeconds: 0.4 } });
  const halves = [
    'GET /v1/head HTTP/1.1\r\n',
    `POST /v1/entries HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer ${TOKEN}\r\nContent-Length: 9\r\n\r\n{`,
  ];
  for (const [answer] of await Promise.all(halves.map((text) => once(rawRequest(url, text), 'data')))) {
    expect(String(answer)).toMatch(/^HTTP\/1.1 408/);
  }
});

test('each token has a rate of its own, counted in entries', async () => {
  const { log, post } = await tempServer({ rateLimit: 2 });
  expect((await post('/v1/entries/batch', JSON.stringify(numbered(201)))).status).toBe(200);
  const refused = await post('/v1/entries', '{}');
  expect([refused.status, (await refused.json()).code]).toEqual([429, 'rate_limited']);
  expect(Number(refused.headers.get('retry-after'))).toSatisfy((seconds) => seconds > 50 && seconds <= 100);
  const authorization = `Bearer ${await createToken(storeOf(log), 'other')}`;
  expect((await post('/v1/entries', '{}', { authorization })).status).toBe(201);
});

test('metrics count entries, commits, duplicates and refusals', async () => {
  const { get, post } = await tempServer();
  await post('/v1/entries/batch', '{"n":0}{"n":1}{"n":0}');
  await post('/v1/entries', '{"n":1}');
  await post('/v1/entries', '{"n":1e999}');
  const lines = (await (await get('/metrics')).text()).split('\n');
  expect(lines).toEqual(
    expect.arrayContaining([
      'treering_tree_size 2',
      'treering_commit_entries_sum 2',
      'treering_commit_duration_seconds_count 1',
      'treering_queue_entries 0',
      'treering_duplicates_total 2',
      'treering_refusals_total{code="number_out_of_range"} 1',
      'treering_ready 1',
      expect.stringMatching(/^treering_head_age_seconds \d+$/),
    ]),
  );
});
