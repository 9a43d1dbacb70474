import { Hono } from 'hono';
import { expect, test } from 'vitest';
import { linkTo } from '../../src/http/links.js';
import { createApp } from '../../src/index.js';
import { TOKEN, tempLog, tempServer } from '../support/logs.js';
import { numbered } from '../support/reference.js';

test('links are paths from the root, but hold under the prefix of a proxy that says it has one', async () => {
  const { log, get, post } = await tempServer();
  await log.appendBatch(numbered(3));
  async function links(headers) {
    const next = async (path) => [path, /^<(.+)>/.exec((await get(path, headers)).headers.get('link'))[1]];
    const location = (await post('/v1/entries', '{"n":2}', headers)).headers.get('location');
    return [['/v1/entries', location], await next('/v1/entries?limit=1'), await next('/v1/heads?limit=1')];
  }
  const paths = ['/v1/entries/2', '/v1/entries?start=1&limit=1', '/v1/heads?before=3&limit=1'];
  for (const headers of [{}, { 'x-forwarded-prefix': '/' }])
    expect((await links(headers)).map(([, link]) => link)).toEqual(paths);
  for (const prefix of ['/a/log', '//forged.example/']) {
    const proxied = await links({ 'x-forwarded-prefix': prefix });
    expect(proxied.map(([path, link]) => new URL(link, `https://example.com/a/log${path}`).href)).toEqual(
      paths.map((path) => `https://example.com/a/log${path}`),
    );
  }
});

test('a relative link climbs no higher than it must, since a proxy may hide the name of a log', () => {
  const call = { path: '/logs/a/v1/entries/page/0/5', header: () => '/log' };
  expect(linkTo(call, '/logs/a/v1/entries/page/5/5')).toBe('../5/5');
});

test.each(['/log', '/a/:tenant', '/'])('an app mounted at %s refuses what its host has no route for', async (mount) => {
  const { log } = await tempLog();
  const prefix = mount.replace(':tenant', 'b').replace(/\/$/, '');
  const host = new Hono();
  host.get(`${prefix}/v1/before`, (c) => c.text('before'));
  host.route(mount, createApp(log, { token: TOKEN }));
  host.use((_c, next) => next());
  host.get(`${prefix}/v1/after`, (c) => c.text('after'));
  host.get(`${prefix}/v1/gone`, (c) => c.text('gone', 404));
  host.delete(`${prefix}/v1/info`, (c) => c.text('deleted'));
  host.notFound((c) => c.text('the host has no such page', 404));
  async function ask(method, path) {
    const response = await host.request(path, { method });
    const isProblem = response.headers.get('content-type') === 'application/problem+json';
    return [
      response.status,
      isProblem ? (await response.json()).code : await response.text(),
      response.headers.get('allow'),
    ];
  }
  expect(await ask('GET', `${prefix}/v1/nothing`)).toEqual([404, 'not_found', null]);
  expect(await ask('GET', `${prefix}/v1/entries/7`)).toEqual([404, 'not_found', null]);
  expect(await ask('DELETE', `${prefix}/v1/entries`)).toEqual([405, 'method_not_allowed', 'GET, POST']);
  expect(await ask('POST', `${prefix}/checkpoint`)).toEqual([405, 'method_not_allowed', 'GET']);
  expect(await ask('GET', `${prefix}/v1/before`)).toEqual([200, 'before', null]);
  expect(await ask('GET', `${prefix}/v1/after`)).toEqual([200, 'after', null]);
  expect(await ask('GET', `${prefix}/v1/gone`)).toEqual([404, 'gone', null]);
  expect(await ask('DELETE', `${prefix}/v1/info`)).toEqual([200, 'deleted', null]);
  expect(await ask('GET', '/elsewhere')).toEqual([404, 'the host has no such page', null]);
});
