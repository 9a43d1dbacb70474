import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { rotateKey } from '../../src/log/keys/rotate.js';
import { DataFolder } from '../../src/log/open/data-folder.js';
import { storeOf, tempFolder, tempServer } from '../support/logs.js';
import { jsonLines, treering } from '../support/process.js';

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
