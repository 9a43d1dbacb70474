import { request } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { Client } from '../../src/client/index.js';
import { HTTP_LIMITS } from '../../src/http/limits.js';
import { expectSound, tempFolder } from '../support/logs.js';
import { spawnServer } from '../support/process.js';
import { isLong } from './scale.js';

const BATCH_BYTES = 4 << 20;
const WRITERS = (10 * HTTP_LIMITS.requestBytes) / BATCH_BYTES;
const ROUNDS = isLong ? 40 : 3;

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
  const resident = async () =>
    Number(/^process_resident_memory_bytes (\d+)/m.exec(await (await fetch(`${url}/metrics`)).text())[1]);

  let peak = 0;
  for (let round = 0; round < ROUNDS; round++) {
    const writes = Promise.all(Array.from({ length: WRITERS }, (_, i) => send(`${round}-${i}`)));
    while (!(await Promise.race([writes, sleep(100)]))) peak = Math.max(peak, await resident());
    outcomes.push(...(await writes));
  }
  const taken = outcomes.filter((outcome) => outcome === '200').length;
  console.log(`took ${taken} of ${outcomes.length} batches; at most ${Math.round(peak / 1e6)} MB were resident`);
  // On a starved machine, some of the uploads are also too slow.
  expect(new Set([...outcomes, 'cut off', '408'])).toEqual(new Set(['200', '503 1', 'cut off', '408']));
  expect(peak).toBeLessThan(WRITERS * BATCH_BYTES);

  const { proof } = await new Client({ url, token, retries: 0 }).append({ after: 'the flood' });
  expect(proof.treeSize).toBe(String(1000 + taken + 1));
  await expectSound(data, 1000 + taken + 1);
});
