import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { openLog } from '../../src/index.js';
import { randomFrom, SEED } from '../soak/scale.js';
import { copyOf, expectSound, failure, TOKEN, tempFolder, tempLog, tempServer, text } from '../support/logs.js';
import { hasPostgres, SOON } from '../support/postgres.js';
import { spawnServer } from '../support/process.js';
import { base64, leaf, numbered, referenceTree } from '../support/reference.js';
import { replicated } from '../support/replicated.js';

describe.skipIf(!hasPostgres)('with a replica', () => {
  test('three servers lose, repeat and fork nothing through kills, freezes, a crash of the database and a failover', async () => {
    const { primary, replica, board, database, data } = await replicated({ synchronous: true });
    const launch = () => spawnServer(data, ['--database', database], { env: { TREERING_TOKEN: TOKEN } });
    const servers = await Promise.all([launch(), launch(), launch()]);
    onTestFinished(() => Promise.all(servers.map((server) => server.stop('SIGKILL'))));
    const random = randomFrom(SEED);
    const [acknowledged, roots, codes] = [[], [], new Set()];
    let [next, isDone] = [0, false];

    async function write(i) {
      while (!isDone) {
        // Half of each batch overlaps with what other writers send.
        const entries = numbered(20, Math.max(0, next - 10)).map((entry) => JSON.stringify(entry));
        next += 10;
        for (let answer = null; !answer?.entries && !isDone; await sleep(answer?.entries ? 10 : 200)) {
          const init = { method: 'POST', body: entries.join(''), headers: { authorization: `Bearer ${TOKEN}` } };
          answer = await fetch(`${servers[i % 3].url}/v1/entries/batch`, init)
            .then((response) => response.json())
            .catch(() => null);
          codes.add(answer?.code);
          if (!answer?.entries) continue;
          roots.push([answer.treeSize, answer.rootHash]);
          acknowledged.push(...answer.entries.map(({ leafIndex }, at) => [entries[at], leafIndex, i % 3]));
        }
      }
    }
    /** Each of these servers acknowledges something more. */
    async function expectProgress(...which) {
      const before = acknowledged.length;
      await vi.waitUntil(() => which.every((i) => acknowledged.slice(before).some(([, , by]) => by === i)), SOON);
    }
    const writing = Promise.all([0, 1, 2, 3, 4, 5].map(write));
    onTestFinished(() => {
      isDone = true;
    });
    for (let round = 0; round < 4; round++) {
      const i = random(3);
      await sleep(random(200));
      servers[i].child.kill('SIGSTOP');
      await sleep(100);
      await expectProgress((i + 1) % 3, (i + 2) % 3);
      servers[i].child.kill('SIGCONT');
      await expectProgress(i);
      await servers[i].stop('SIGKILL');
      servers[i] = await launch();
    }
    await primary.crash();
    await primary.start();
    await expectProgress(0, 1, 2);
    await primary.crash();
    board.target = replica;
    await replica.promote();
    await expectProgress(0, 1, 2);
    isDone = true;
    await writing;

    const { log } = await tempLog({ data, database });
    const size = Number((await log.head()).treeSize);
    const entries = (await log.entries(0, size, Number.POSITIVE_INFINITY)).map(text);
    const tree = referenceTree((index) => leaf(entries[Number(index)]));
    expect([new Set(entries).size, acknowledged.filter(([entry, index]) => entries[index] !== entry)]).toEqual([
      size,
      [],
    ]);
    expect(roots.filter(([treeSize, root]) => treeSize > size || base64(tree.root(treeSize)) !== root)).toEqual([]);
    expect([...codes].filter((code) => ![undefined, 'commit_failed', 'unavailable'].includes(code))).toEqual([]);
    await expectSound(data, size, database);
  });

  test('a lagging one serves an older but whole view, and promoting it stops every server that saw more', async () => {
    const { primary, replica, board, database, data } = await replicated();
    const { log } = await tempLog({ data, database });
    const unaware = copyOf(data);
    await log.appendBatch(numbered(300));
    const reader = await vi.waitFor(
      () => tempServer({}, { data: tempFolder(), database: replica.url, readOnly: true }),
      SOON,
    );
    await vi.waitUntil(async () => (await reader.client.head()).treeSize === '300', SOON);
    await expect(openLog({ data, database: replica.url })).rejects.toMatchObject(failure('unavailable', /--read-only/));

    await replica.set('primary_conninfo', '');
    await vi.waitUntil(async () => (await replica.sql('SELECT 1 FROM pg_stat_wal_receiver')).length === 0, SOON);
    await log.appendBatch(numbered(310));
    expect([(await reader.client.head()).treeSize, (await reader.client.entries(0)).length]).toEqual(['300', 300]);

    await primary.crash();
    await replica.promote();
    await expect(openLog({ data, database: replica.url })).rejects.toMatchObject(
      failure('cannot_open', /ends at size 300, but the log has signed size 310/),
    );
    board.target = replica;
    await vi.waitFor(
      () => expect(log.append({ n: -1 })).rejects.toMatchObject(failure('halted', /has signed size 310/)),
      SOON,
    );
    expect(await replica.sql('SELECT max(tree_size)::int AS size FROM treering.heads')).toEqual([{ size: 300 }]);
    await vi.waitUntil(
      async () => (await replica.sql("SELECT 1 FROM treering.records WHERE name = 'halted'")).length > 0,
      SOON,
    );
    await expect(openLog({ data: unaware, database })).rejects.toMatchObject(
      failure('cannot_open', /has signed size 310/),
    );
  });
});
