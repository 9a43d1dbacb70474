// The release does not know rules, and so must not write to a log that has them.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { Client } from '../../src/client/index.js';
import { failure, tempFolder, tempLog } from '../support/logs.js';
import { lookedUp, RULES, releases } from '../support/lookups.js';
import { cluster, hasPostgres } from '../support/postgres.js';
import { buildRelease, current } from '../support/release.js';

const release = await buildRelease();
const REFUSAL = { code: 2, stderr: expect.stringMatching(/format 2.*use a newer Treering/) };

test('a log of the release gets rules once its server has stopped, and the release then refuses to open it', async () => {
  const [data, file] = [tempFolder(), join(tempFolder(), 'rules.json')];
  writeFileSync(file, JSON.stringify(RULES));
  const server = await release.serve(data);
  const client = new Client({ url: server.url, token: server.token });
  await client.appendBatch(releases(20));
  const set = () => current.treering(['rules', 'set', file, '--data', data]);
  expect(await set()).toMatchObject({ code: 3, stderr: expect.stringContaining('nothing has changed') });
  expect((await client.append({ name: 'pkg-0' })).proof.leafIndex).toBe('20');
  await server.stop();

  expect(await set()).toMatchObject({ code: 0 });
  for (const command of [
    ['serve', '--port', '0'],
    ['tokens', 'create', 'more'],
  ])
    expect(await release.treering([...command, '--data', data])).toMatchObject(REFUSAL);
  const { url } = await current.serve(data);
  expect((await new Client({ url }).lookup('/name=pkg-0')).entries).toHaveLength(5);
  // To the release's tools, notices are entries like any other.
  const keys = join(tempFolder(), 'keys.json');
  writeFileSync(keys, JSON.stringify(await new Client({ url }).keys()));
  await release.output(['audit', '--url', url, '--keys', keys]);
});

test.skipIf(!hasPostgres)('a running server of the release commits nothing after the first rules', async () => {
  const postgres = await cluster();
  onTestFinished(() => postgres.remove());
  const [data, database] = [tempFolder(), await postgres.newDatabase()];
  const server = await release.serve(data, ['--database', database]);
  const client = new Client({ url: server.url, token: server.token, retries: 0 });
  const { log } = await tempLog({ data, database });
  const acknowledged = [Number((await client.append({ name: 'pkg-0' })).proof.leafIndex)];
  const writing = (async () => {
    for (let n = 0; n < 10_000; n++)
      acknowledged.push(Number((await client.append({ name: 'pkg-0', n })).proof.leafIndex));
  })().catch((error) => error);
  await log.setRules(RULES);
  expect(await writing).toMatchObject(failure('commit_failed', /format 2.*use a newer Treering/));
  expect(Math.max(...acknowledged) + 1).toBe(Number((await log.rules()).notice.leafIndex));
  expect(await lookedUp(log, { '/name': 'pkg-0' })).toHaveLength(acknowledged.length);
  expect(await release.treering(['serve', '--port', '0', '--data', data, '--database', database])).toMatchObject(
    REFUSAL,
  );
});
