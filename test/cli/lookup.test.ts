import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { rotateKey } from '../../src/log/keys/rotate.js';
import { DataFolder } from '../../src/log/open/data-folder.js';
import { storeOf, tempFolder, tempServer } from '../support/logs.js';
import { plainOwner } from '../support/owners.js';
import { PlainLog } from '../support/plain-log.js';
import { jsonLines, treering } from '../support/process.js';
import { servePlainLog } from '../support/served-plain-log.js';

test("an outsider with only a log's first key reads its rules, looks up, watches and audits it", async () => {
  const { log, data, url, client } = await tempServer();
  const [keys, state] = [join(tempFolder(), 'keys.json'), tempFolder()];
  writeFileSync(keys, JSON.stringify(await log.keys()));
  const run = (...args) => treering([...args, '--url', url, '--keys', keys]);
  expect(await run('rules', 'show')).toMatchObject({ code: 0, stdout: '{}\n' });
  expect(await treering(['rules', 'show', '--url', `${url}/elsewhere`])).toMatchObject({ code: 2, stdout: '' });
  expect(await run('lookup', '/name=a', '--expect', 'absent')).toMatchObject({ code: 2, stdout: '' });

  await log.appendBatch(Array.from({ length: 240 }, (_, version) => ({ name: 'ab'[version % 2], version })));
  const rules = { indexes: [['/name'], ['/type']] };
  await log.setRules(rules);
  await rotateKey(storeOf(log), new DataFolder(data).keys);
  await client.append({ name: 'a', version: 'last' });
  const { entries } = await client.lookup('/name=a');
  expect([entries.length, entries[0].entry.version]).toEqual([121, 'last']);

  expect(jsonLines((await run('rules', 'show')).stdout)).toEqual([rules]);
  const monitored = await run('monitor', '--state', state, '--once', '--json', '--match', '/name=a');
  const matches = jsonLines(monitored.stdout).filter(({ event }) => event === 'match');
  expect(matches.map(({ entry }) => entry)).toEqual(entries.map(({ entry }) => entry).reverse());
  expect(await run('audit')).toMatchObject({ code: 0, stdout: expect.stringMatching(/and \d+ index notices?\./) });
});

test('an entry that its owner did not sign fails the lookup, although the log then withholds the older pages', async () => {
  const log = new PlainLog([['/name']])
    .append(...[1, 2, 3].map((version) => ({ name: 'a', version })))
    .setRules()
    .notice();
  log.pageSize = 2;
  const [front, owner] = [await servePlainLog(log), join(tempFolder(), 'owner.jwk')];
  writeFileSync(owner, JSON.stringify((await plainOwner()).jwk));
  front.intercept = (path) => (path.includes('/pages/') ? new Response('', { status: 503 }) : undefined);
  expect(await front.run('lookup', '/name=a', '--max-age', '0', '--owner', owner)).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/not signed by the owner.*answered 503/s),
  });
});
