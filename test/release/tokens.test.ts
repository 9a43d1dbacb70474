// The release knows no limits on tokens. It must refuse a limited token, and neither widen nor lose one.
import { cpSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { tempFolder } from '../support/logs.js';
import { cluster, hasPostgres } from '../support/postgres.js';
import { treering } from '../support/process.js';
import { buildRelease, current } from '../support/release.js';

const release = await buildRelease();
const LIMITS = { scoped: ['--only', '/name=a'], reader: ['--read-only'], brief: ['--expires', '1d'], full: [] };

/** For each token, the statuses of a read, of a write inside the scope and of a write outside it. */
const KEPT = { scoped: [200, 200, 403], reader: [200, 403, 403], brief: [200, 200, 200], full: [200, 200, 200] };
const REFUSED = { scoped: [401, 401, 401], reader: [401, 401, 401], brief: [401, 401, 401], full: [200, 200, 200] };

async function statusesAt({ url }, tokens) {
  const statuses = {};
  for (const [name, token] of Object.entries(tokens)) {
    const headers = { authorization: `Bearer ${token}` };
    statuses[name] = [(await fetch(`${url}/v1/head`, { headers })).status];
    for (const body of ['{"name":"a"}', '{"name":"b"}'])
      statuses[name].push((await fetch(`${url}/v1/entries/batch`, { method: 'POST', body, headers })).status);
  }
  return statuses;
}

async function statusesWith(version, data, tokens, args = []) {
  const server = await version.serve(data, ['--private', ...args]);
  return statusesAt(server, tokens).finally(() => server.stop());
}

/** Makes the tokens with the working tree, beside a server of the release that is already running. */
async function releasedLogWithTokens() {
  const data = join(tempFolder(), 'data');
  const server = await release.serve(data, ['--private']);
  const tokens = {};
  for (const [name, flags] of Object.entries(LIMITS))
    tokens[name] = (await treering(['tokens', 'create', name, ...flags, '--data', data])).stdout.trim();
  expect(await statusesAt(server, tokens)).toEqual(REFUSED);
  await server.stop();
  return { data, tokens, theirs: (...args) => release.output([...args, '--data', data]) };
}

test('the release refuses a limited token, and its commands list, back up and revoke it', async () => {
  const { data, tokens, theirs } = await releasedLogWithTokens();
  const listed = JSON.parse(await theirs('tokens', 'list', '--json'));
  expect(listed.map(({ name }) => name)).toEqual(['first', ...Object.keys(LIMITS)]);
  expect((await release.treering(['tokens', 'create', 'scoped', '--data', data])).code).toBe(2);

  const backup = join(tempFolder(), 'backup');
  await theirs('backup', backup);
  for (const name of ['log.db', 'log.db-wal', 'log.db-shm']) rmSync(join(data, name), { force: true });
  cpSync(join(backup, 'log.db'), join(data, 'log.db'));
  expect(await statusesWith(release, data, tokens)).toEqual(REFUSED);

  const server = await current.serve(data, ['--private']);
  expect(await statusesAt(server, tokens)).toEqual(KEPT);
  await theirs('tokens', 'revoke', 'scoped');
  expect(await statusesAt(server, tokens)).toEqual({ ...KEPT, scoped: REFUSED.scoped });
  await theirs('tokens', 'create', 'scoped');
  expect(await statusesAt(server, tokens)).toEqual({ ...KEPT, scoped: REFUSED.scoped });
});

test.skipIf(!hasPostgres)("the release's migrations to PostgreSQL and back keep the limits", async () => {
  const postgres = await cluster();
  onTestFinished(() => postgres.remove());
  const database = await postgres.newDatabase();
  const { data, tokens, theirs } = await releasedLogWithTokens();
  await theirs('migrate', '--to', database);
  expect(await statusesWith(release, data, tokens, ['--database', database])).toEqual(REFUSED);
  await theirs('migrate', '--database', database, '--to', 'sqlite');
  expect(await statusesWith(current, data, tokens)).toEqual(KEPT);
});
