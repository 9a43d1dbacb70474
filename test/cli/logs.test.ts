import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { Client, TileClient } from '../../src/client/index.js';
import { failure, tempFolder } from '../support/logs.js';
import { jsonLines, serve, treering } from '../support/process.js';

test('a named log has its own routes, keys, identity and tokens, can be frozen, and fails alone', async () => {
  const data = tempFolder();
  let server = await serve(data, ['--origin', 'log.example']);
  onTestFinished(() => server.stop());
  const call = (...args) => treering([...args, '--data', data]);
  const token = (await call('logs', 'create', '2027')).stdout.trim();
  const [again, bad] = await Promise.all([
    call('logs', 'create', '2027'),
    call('logs', 'create', '../x'),
    call('logs', 'create', 'other'),
  ]);
  expect([again.code, bad.code]).toEqual([2, 2]);

  const url = () => `${server.url}/logs/2027`;
  const keys = JSON.parse((await call('keys', 'export', '--log', '2027')).stdout);
  const append = (entry, options = {}) => new Client({ url: url(), token, keys, retries: 0, ...options }).append(entry);
  expect((await append({ n: 0 })).proof.leafIndex).toBe('0');
  await expect(append({}, { token: server.token })).rejects.toMatchObject(failure('unauthorized'));
  await expect(append({}, { url: server.url })).rejects.toMatchObject(failure('unauthorized'));
  await expect(new Client({ url: server.url, keys }).head()).rejects.toMatchObject({ step: 'key' });
  const [own, root] = await Promise.all(
    [url(), server.url].map(async (base) => (await fetch(`${base}/v1/info`)).json()),
  );
  expect(own.raid).not.toBe(root.raid);
  expect([own.logs, root.logs]).toEqual([undefined, expect.arrayContaining(['2027'])]);
  expect(await new TileClient({ url: url(), policy: own.noteKeys[0] }).checkpoint()).toMatchObject({
    origin: 'log.example/logs/2027',
    treeSize: '1',
  });
  const proved = await treering(
    ['prove', '-', '--format', 'tlog-proof', '--url', url(), '--origin', 'log.example/logs/2027'],
    { input: '{"n":0}' },
  );
  expect(proved).toMatchObject({ code: 0, stdout: expect.stringContaining('index 0') });
  for (const path of ['/logs/2027/nothing', '/logs/absent/v1/head'])
    expect((await (await fetch(server.url + path)).json()).code).toBe('not_found');

  expect((await call('logs', 'freeze', '2027')).stdout).toContain('at 1 entry');
  await expect(append({ n: 1 })).rejects.toMatchObject(failure('read_only', /frozen/));
  expect(JSON.parse((await call('logs', 'list', '--json')).stdout)).toMatchObject([
    { name: '2027', treeSize: '1', frozen: true },
    { name: 'other', frozen: false },
  ]);
  await server.stop();
  rmSync(join(data, 'logs/other/log.db'));
  const target = tempFolder();
  for (const { code, stdout, stderr } of await Promise.all([
    call('check', '--json'),
    call('backup', target, '--json'),
  ])) {
    expect([code, jsonLines(stdout).map(({ log }) => log)]).toEqual([2, [null, '2027']]);
    expect(stderr).toContain('"other" failed');
  }
  expect(existsSync(join(target, 'logs/2027/log.db'))).toBe(true);
  server = await serve(data);
  await expect(append({ n: 1 })).rejects.toMatchObject(failure('read_only'));
  const statuses = await Promise.all(
    ['', '/logs/2027', '/logs/other'].map(async (base) => (await fetch(`${server.url}${base}/readyz`)).status),
  );
  expect(statuses).toEqual([200, 200, 503]);
});
