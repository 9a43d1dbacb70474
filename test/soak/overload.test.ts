import { randomBytes } from 'node:crypto';
import { request } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { Client } from '../../src/client/index.js';
import { HTTP_LIMITS } from '../../src/http/limits.js';
import { expectSound, TOKEN, tempFolder } from '../support/logs.js';
import { spawnServer, WORKERS } from '../support/process.js';
import { getText, postText, rawRequest } from '../support/raw-http.js';
import { isLong } from './scale.js';

const BATCH_BYTES = 4 << 20;
const WRITERS = (10 * HTTP_LIMITS.requestBytes) / BATCH_BYTES;
const ROUNDS = isLong ? 40 : 3;
/** Each worker beside the main process has a Node and a heap of its own. */
const WORKERS_BYTES = (WORKERS - 1) * 150e6;

async function residentBytes(url) {
  return Number(/^process_resident_memory_bytes (\d+)/m.exec(await (await fetch(`${url}/metrics`)).text())[1]);
}

test('offered ten times what it can hold, the server refuses the excess, stays smaller than the offer and recovers', async () => {
  const data = tempFolder();
  const { url, token, stop } = await spawnServer(data);
  onTestFinished(() => stop());
  const shared = Buffer.from(
    Array.from({ length: 1000 }, (_, n) => `{"n":${n},"pad":"${'x'.repeat(BATCH_BYTES / 1000 - 30)}"}\n`).join(''),
  );
  const outcomes = [];
  const send = (id) =>
    new Promise((resolve) => {
      const own = `{"id":"${id}"}`;
      const headers = { authorization: `Bearer ${token}`, 'content-length': shared.length + own.length };
      const call = request(`${url}/v1/entries/batch`, { method: 'POST', headers, agent: false }, (response) => {
        resolve(`${response.statusCode} ${response.headers['retry-after'] ?? ''}`.trim());
        response.resume();
      });
      // A refusal closes the connection, and may overtake the upload.
      call.on('error', () => resolve('cut off')).write(shared);
      call.end(own);
    });

  let peak = 0;
  for (let round = 0; round < ROUNDS; round++) {
    const writes = Promise.all(Array.from({ length: WRITERS }, (_, i) => send(`${round}-${i}`)));
    while (!(await Promise.race([writes, sleep(100)]))) peak = Math.max(peak, await residentBytes(url));
    outcomes.push(...(await writes));
  }
  const taken = outcomes.filter((outcome) => outcome === '200').length;
  console.log(`took ${taken} of ${outcomes.length} batches; at most ${Math.round(peak / 1e6)} MB were resident`);
  // On a starved machine, some of the uploads are also too slow.
  expect(new Set([...outcomes, 'cut off', '408'])).toEqual(new Set(['200', '503 1', 'cut off', '408']));
  expect(peak).toBeLessThan(WRITERS * BATCH_BYTES + WORKERS_BYTES);

  const { proof } = await new Client({ url, token, retries: 0 }).append({ after: 'the flood' });
  expect(proof.treeSize).toBe(String(1000 + taken + 1));
  await expectSound(data, 1000 + taken + 1);
});

test('a server with little memory serves writers and readers beside hundreds of clients that stall', async () => {
  const data = tempFolder();
  const env = { TREERING_TOKEN: TOKEN, NODE_OPTIONS: '--max-old-space-size=160' };
  const { url, stop } = await spawnServer(data, [], { env });
  onTestFinished(() => stop('SIGKILL'));
  const client = new Client({ url, token: TOKEN, retries: 0 });
  await client.appendBatch(Array.from({ length: 256 }, () => ({ noise: randomBytes(48_000).toString('base64') })));

  const pipelined = (path, headers?) => Buffer.from(getText(path, headers).repeat(3000));
  const hogs = [
    [200, pipelined('/v1/entries/0')],
    [150, pipelined('/v1/entries')],
    [12, pipelined('/tile/entries/000')],
    [4, pipelined('/tile/entries/000', 'Accept-Encoding: gzip\r\n')],
    [100, pipelined('/v1/head?after=99999&wait=60')],
    [10, pipelined('/v1/heads')],
    [10, pipelined('/openapi.json')],
    [10, pipelined('/metrics')],
    [10, pipelined('/v1/proofs/inclusion/0')],
    [10, Buffer.from(postText('/v1/entries/batch', '', 32 << 20))],
    [10, Buffer.from(postText('/v1/entries/batch', ' '.repeat((16 << 20) - 1), 16 << 20))],
  ];
  for (const [count, bytes] of hogs) for (let i = 0; i < count; i++) rawRequest(url, bytes);

  let [peak, size] = [0, 256];
  for (let round = 0; round < (isLong ? 100 : 8); round++) {
    await client.append({ round });
    await client.appendBatch([{ round, pad: 'x'.repeat(60_000) }]);
    size += 2;
    for (const path of ['/v1/entries/0', '/v1/entries', '/v1/heads']) {
      const response = await fetch(url + path);
      expect([path, response.status, (await response.arrayBuffer()).byteLength > 0]).toEqual([path, 200, true]);
    }
    peak = Math.max(peak, await residentBytes(url));
  }
  console.log(`at most ${Math.round(peak / 1e6)} MB were resident beside clients that stall`);
  // The cap above is on the heap alone. Answers and uploads are outside it, and those asked for add up to over 500 GB.
  expect(peak).toBeLessThan(1e9 + WORKERS_BYTES);
  await expectSound(data, size);
});
