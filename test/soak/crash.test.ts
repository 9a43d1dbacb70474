import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { expectSound, TOKEN, tempFolder, tempLog, text } from '../support/logs.js';
import { childrenOf, MAIN, serveArgs, start, WORKERS, whenServing } from '../support/process.js';
import { base64, leaf, referenceTree } from '../support/reference.js';
import { isLong, randomFrom, SEED } from './scale.js';

const KILLS = isLong ? 500 : 20;

test(`${KILLS} kills under load lose and move no acknowledged entry, and every head is a prefix of the final log`, async () => {
  const data = tempFolder();
  const random = randomFrom(SEED);
  const acknowledged = new Map();
  const roots = new Map();
  const inDoubt = [];
  let next = 0;
  let server = null;
  let isUp = false;
  onTestFinished(() => server?.stop('SIGKILL'));

  function remember(map, key, value) {
    expect(map.get(key) ?? value, key).toBe(value);
    map.set(key, value);
  }

  /** Resolves to nothing if the process that had the request is dead. */
  async function ask(url, body?) {
    const init = body && { method: 'POST', body, headers: { authorization: `Bearer ${TOKEN}` } };
    const answer = await fetch(url, init)
      .then((response) => response.json())
      .catch(() => undefined);
    // A worker may notice that the main process is gone just before it ends too.
    if (answer?.code === 'unavailable' && !isUp) return undefined;
    expect(answer?.code).toBeUndefined();
    if (answer) remember(roots, answer.treeSize, answer.rootHash);
    return answer;
  }

  async function write(url, isBatch) {
    while (isUp) {
      // Entries whose answer was lost are sent again, as a real client would, and some old ones too.
      const pick = () => inDoubt.pop() ?? `{"n":${random(10) === 0 ? random(next + 1) : next++}}`;
      const entries = Array.from({ length: isBatch ? 1 + random(100) : 1 }, pick);
      const answer = await ask(`${url}/v1/entries${isBatch ? '/batch' : ''}`, entries.join('\n'));
      if (!answer) inDoubt.push(...entries);
      for (const [i, { leafIndex }] of (answer ? (answer.entries ?? [answer]) : []).entries())
        remember(acknowledged, entries[i], leafIndex);
    }
  }

  async function watch(url) {
    for (let head = { treeSize: 0 }; isUp; ) head = (await ask(`${url}/v1/head?after=${head.treeSize}&wait=5`)) ?? head;
  }

  const launch = (folder) =>
    start(process.execPath, [MAIN, ...serveArgs(folder)], {
      env: { TREERING_TOKEN: TOKEN },
    });
  for (let kill = 0; kill < KILLS; kill++) {
    const began = performance.now();
    server = launch(data);
    const { url } = await whenServing(server);
    const startMs = performance.now() - began;
    isUp = true;
    const load = Promise.all([
      watch(url),
      ...[false, false, false, false, true, true].map((isBatch) => write(url, isBatch)),
    ]);
    await Promise.race([load, sleep(50 + random(400))]);
    if (WORKERS > 1 && process.platform === 'linux') {
      process.kill(childrenOf(server.child.pid)[random(WORKERS - 1)], 'SIGKILL');
      await Promise.race([load, sleep(random(1200))]);
    }
    isUp = false;
    await server.stop('SIGKILL');
    await load;

    if (kill % 5 > 0) continue;
    // Besides, a kill late in a start: during recovery, and during the creation of a log.
    for (const folder of [data, tempFolder()]) {
      server = launch(folder);
      await sleep(startMs * (0.6 + random(50) / 100));
      expect((await server.stop('SIGKILL')).code).toBeNull();
      if (folder !== data) await (await tempLog({ data: folder })).log.close();
    }
  }

  const { log } = await tempLog({ data });
  const size = Number((await log.head()).treeSize);
  const entries = (await log.entries(0, size, Number.POSITIVE_INFINITY)).map(text);
  const tree = referenceTree((index) => leaf(entries[Number(index)]));
  expect(new Set(entries).size).toBe(size);
  expect([...acknowledged].filter(([entry, index]) => entries[index] !== entry)).toEqual([]);
  expect([...roots].filter(([treeSize, root]) => treeSize > size || base64(tree.root(treeSize)) !== root)).toEqual([]);
  expect(acknowledged.size).toBeGreaterThan(KILLS);
  await expectSound(data, size);
  console.log(
    `${KILLS} kills: ${acknowledged.size} entries acknowledged, ${roots.size} heads seen, ${size} entries in the log`,
  );
});
