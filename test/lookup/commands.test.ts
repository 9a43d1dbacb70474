import { existsSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { verify } from '../../src/verify/index.js';
import { copyOf, sql, tempFolder, tempLog, tempServer } from '../support/logs.js';
import { entriesOf, lookedUp, RULES, releases } from '../support/lookups.js';
import { plainKey } from '../support/plain-index.js';
import { treering } from '../support/process.js';

function rulesFile(rules = RULES) {
  const path = join(tempFolder(), 'rules.json');
  writeFileSync(path, typeof rules === 'string' ? rules : JSON.stringify(rules));
  return path;
}

test('rules are set on a running server, which then answers on every route', async () => {
  const { log, data, get, url } = await tempServer();
  await log.appendBatch(releases(250, 1));
  expect((await get('/v1/rules')).status).toBe(404);
  expect((await get(`/v1/lookup/${'0'.repeat(64)}`)).status).toBe(404);
  const set = await treering(['rules', 'set', rulesFile(), '--data', data]);
  expect(set).toMatchObject({ code: 0, stdout: 'Set the rules, in entry 250. The index is ready.\n' });
  const again = await treering(['rules', 'set', rulesFile(), '--data', data, '--json']);
  expect(JSON.parse(again.stdout)).toEqual({ changed: false, leafIndex: '250' });
  expect(JSON.parse((await treering(['rules', 'show', '--data', data])).stdout)).toEqual(RULES);

  expect(JSON.parse((await treering(['rules', 'show', '--url', url])).stdout)).toEqual(RULES);

  const keys = await log.keys();
  await verify(await (await get('/v1/rules')).text(), { keys });
  const where = { '/name': 'pkg-0' };
  const pages = [];
  for (let next = `${url}/v1/lookup?/name=pkg-0`; next; ) {
    const response = await fetch(next);
    pages.push(await response.json());
    expect(response.headers.get('cache-control').includes('immutable')).toBe(pages.length > 1);
    const link = /<(.*)>; rel="next"/.exec(response.headers.get('link'));
    next = link && new URL(link[1], next).href;
  }
  expect(pages.map(({ entries }) => entries.length)).toEqual([100, 100, 50]);
  await verify(JSON.stringify(pages), { keys, where });

  const key = `/v1/lookup/${plainKey(where)}`;
  for (const [path, count] of Object.entries({
    '': 100,
    '/latest': 1,
    '/after/240': 10,
    '/after/250': 0,
    '/after/999': 0,
  })) {
    const answer = await (await get(key + path)).json();
    expect(answer.entries, path).toEqual(pages[0].entries.slice(0, count));
    if (count > 0) await verify(JSON.stringify(answer), { keys, where });
    else expect(answer.earlier).toBe(answer.leaf.chain);
  }
  const refusals = {
    '/v1/lookup?/version=1': [400, /its indexes are \["\/name"\], \["\/name", "\/version"\]/],
    '/v1/lookup?name=pkg-0': [400, /JSON Pointer/],
    '/v1/lookup?/name=a&/name=b': [400, /twice/],
    '/v1/lookup': [400, /at least one condition/],
    '/v1/lookup/left-pad': [400, /64 lower-case hex/],
    [`${key}?covering=soon`]: [400, /covering/],
    [`${key}/after/-1`]: [400, /count/],
    [`${key}/pages/252/251`]: [404, /no entry number 251/],
    [`${key}/pages/252/0`]: [404, /no entry number 0/],
    [`${key}/pages/100/101`]: [404, /tree of size 100/],
    [`${key}/pages/999/1`]: [404, /has not reached/],
  };
  for (const [path, [status, detail]] of Object.entries(refusals))
    expect(await (await get(path)).json(), path).toMatchObject({ status, detail: expect.stringMatching(detail) });
  expect(await (await get('/metrics')).text()).toMatch(/^treering_index_size 252$/m);
  expect(log.size).toBe(252);
});

test('bad rules change nothing, and good ones are set on a stopped log, which is then backed up and served read-only', async () => {
  const { log, data } = await tempLog();
  await log.appendBatch(releases(20));
  await log.close();
  const checkpoint = sql(data, "SELECT value FROM records WHERE name = 'checkpoint'");
  const bad = await treering(['rules', 'set', rulesFile({ indexes: [['/name'], ['version']] }), '--data', data]);
  expect(bad).toMatchObject({ code: 2, stderr: expect.stringContaining('at /indexes/1/0') });
  expect(await treering(['rules', 'show', '--data', data])).toMatchObject({ code: 0, stdout: '{}\n' });
  expect([sql(data, 'PRAGMA user_version'), readdirSync(data).sort()]).toEqual([1, ['keys', 'lock', 'log.db']]);

  expect(await treering(['rules', 'set', rulesFile(), '--data', data])).toMatchObject({ code: 0 });
  expect(sql(data, 'PRAGMA user_version')).toBe(2);
  // The command cannot know whether the server publishes only checkpoints that witnesses have cosigned.
  expect(sql(data, "SELECT value FROM records WHERE name = 'checkpoint'")).toBe(checkpoint);

  const backup = join(tempFolder(), 'backup');
  expect(await treering(['backup', backup, '--data', data])).toMatchObject({ code: 0 });
  expect([sql(backup, 'PRAGMA user_version'), readdirSync(backup)]).toEqual([2, ['log.db']]);
  const { log: restored } = await tempLog({ data: backup, readOnly: true });
  expect(await lookedUp(restored, { '/name': 'pkg-1' })).toHaveLength(4);
});

test('rules that cannot be signed are withdrawn', async () => {
  const { log, data } = await tempLog();
  await log.close();
  const keyless = tempFolder();
  copyOf(join(data, 'log.db'), join(keyless, 'log.db'));
  expect(await treering(['rules', 'set', rulesFile(), '--data', keyless])).toMatchObject({ code: 2 });
  expect(sql(keyless, "SELECT count(*) FROM records WHERE name IN ('rules-request', 'notices')")).toBe(0);
});

test('a named log has rules of its own, and ends in an index notice when it is frozen', async () => {
  const { log: main, data } = await tempLog();
  await treering(['logs', 'create', 'old', '--data', data]);
  expect(await treering(['rules', 'set', rulesFile(), '--data', data, '--log', 'old'])).toMatchObject({ code: 0 });
  const { log } = await tempLog({ data, name: 'old' });
  await log.appendBatch(releases(10));
  await log.close();
  expect((await treering(['logs', 'freeze', 'old', '--data', data])).stdout).toContain('at 13 entries');
  const { log: frozen } = await tempLog({ data, name: 'old' });
  expect(await lookedUp(frozen, { '/name': 'pkg-0' })).toHaveLength(2);
  expect((await entriesOf(frozen)).slice(12)).toMatchObject([{ index: { treeSize: '12' } }]);
  const refused = await treering(['rules', 'set', rulesFile({}), '--data', data, '--log', 'old']);
  expect(refused.stderr).toContain('frozen');
  await expect(frozen.setRules({})).rejects.toMatchObject({ code: 'read_only' });
  expect([await main.rules(), existsSync(join(data, 'index.db'))]).toEqual([undefined, false]);
});
