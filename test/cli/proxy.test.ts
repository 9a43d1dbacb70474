import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer, request } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import { connect } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { fetchThroughProxy, proxyFor } from '../../src/cli/proxy.js';
import { Client } from '../../src/client/index.js';
import { failure, freePort, TOKEN, tempServer } from '../support/logs.js';
import { ROOT, spawnTreering } from '../support/process.js';

async function portOf(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    server.close().closeAllConnections();
  });
  return server.address().port;
}

/** Passes a request on to a port of this machine. */
function forward(port, path, incoming, outgoing) {
  const { method, headers } = incoming;
  const onAnswer = (answer) => answer.pipe(outgoing.writeHead(answer.statusCode, answer.headers));
  incoming.pipe(request({ host: '127.0.0.1', port, path, method, headers }, onAnswer));
}

/** A proxy that takes every host for this machine, so the name log.test works only through it. */
async function startProxy() {
  const seen = [];
  const record = ({ method, url, headers }) => seen.push({ method, url, login: headers['proxy-authorization'] });
  const server = createServer((incoming, outgoing) => {
    record(incoming);
    const { port, pathname, search } = new URL(incoming.url);
    forward(port, pathname + search, incoming, outgoing);
  }).on('connect', (incoming, socket) => {
    record(incoming);
    const upstream = connect(incoming.url.split(':')[1], '127.0.0.1', () => socket.write('HTTP/1.1 200 OK\r\n\r\n'));
    socket.on('error', () => upstream.destroy()).pipe(upstream);
    upstream.on('error', () => socket.destroy()).pipe(socket);
  });
  return { seen, address: `127.0.0.1:${await portOf(server)}` };
}

const PROXY = 'http://proxy.test:3128/';
const BOTH = { HTTP_PROXY: PROXY, HTTPS_PROXY: PROXY };

test.each([
  ['https://log.test', {}, undefined],
  ['https://log.test', { HTTP_PROXY: PROXY }, undefined],
  ['http://log.test', { HTTPS_PROXY: PROXY }, undefined],
  ['http://log.test', { HTTP_PROXY: 'proxy.test:3128', http_proxy: '' }, PROXY],
  ['https://log.test', { https_proxy: PROXY, HTTPS_PROXY: 'http://other.test' }, PROXY],
  ['http://127.0.0.1:8027', BOTH, undefined],
  ['http://localhost:8027', { HTTP_PROXY: 'socks5://proxy.test' }, undefined],
  ['http://[::1]:8027', BOTH, undefined],
  ['http://127.0.0.1:8027', { HTTP_PROXY: 'localhost:3128' }, 'http://localhost:3128/'],
  ['https://log.test', { ...BOTH, no_proxy: 'log.test', NO_PROXY: 'other.test' }, undefined],
])('the proxy for %s with %j is %s', (url, env, proxy) => {
  expect(proxyFor(new URL(url), env)?.href).toBe(proxy);
});

test.each([
  [
    'https://a.log.test',
    ['*', 'x, *', 'LOG.test', '.log.test', '*.log.test', 'x,a.log.test:443'],
    ['og.test', ',', 'log.test:80'],
  ],
  ['http://10.1.2.3:81', ['10.1.2.3', '10.0.0.0/8', '10.1.2.3:81'], ['1.2.3', '10.2.0.0/16', '10.0.0.0/33', '::/0']],
  ['http://[fd00::1]', ['fd00::1', '[fd00:0::1]:80', 'fd00::/8'], ['fd00::2', '0.0.0.0/0']],
])('NO_PROXY exempts %s with %j, and not with %j', (url, exempting, others) => {
  const isDirect = (NO_PROXY) => proxyFor(new URL(url), { ...BOTH, NO_PROXY }) === undefined;
  expect([...exempting, ...others].filter(isDirect)).toEqual(exempting);
});

test('plain HTTP goes through the proxy, with its login, unless NO_PROXY names the host', async () => {
  const [{ url }, { seen, address }] = [await tempServer(), await startProxy()];
  const clientOf = (target, env) => new Client({ url: target, token: TOKEN, fetch: fetchThroughProxy(env, fetch) });
  const HTTP_PROXY = `http://me:p%40ss@${address}`;
  await clientOf(url, { HTTP_PROXY, NO_PROXY: '127.0.0.1' }).append({ n: 0 });
  expect(seen).toEqual([]);
  const named = url.replace('127.0.0.1', 'log.test');
  expect((await clientOf(named, { HTTP_PROXY }).append({ n: 1 })).proof.leafIndex).toBe('1');
  expect(seen[0]).toEqual({ method: 'POST', url: `${named}/v1/entries`, login: `Basic ${btoa('me:p@ss')}` });
});

test('a proxy that is down or cannot be used is named, without its password', async () => {
  const headThrough = (HTTP_PROXY) =>
    new Client({ url: 'http://log.test', retries: 0, fetch: fetchThroughProxy({ HTTP_PROXY }, fetch) }).head();
  await expect(headThrough(`http://me:secret@127.0.0.1:${await freePort()}`)).rejects.toMatchObject(
    failure('unreachable', /ECONNREFUSED.* \(through the proxy http:\/\/127\.0\.0\.1:\d+\)$/),
  );
  await expect(headThrough('socks5://me:secret@127.0.0.1')).rejects.toMatchObject(
    failure('invalid_argument', /^HTTP_PROXY must be an HTTP proxy's URL, such as http:\/\/proxy:3128$/),
  );
});

test('a command tunnels HTTPS through the proxy, and trusts a private authority only when told to', async () => {
  const [{ url }, { seen, address }] = [await tempServer(), await startProxy()];
  const pem = readFileSync(`${ROOT}test/fixtures/tls/server.pem`);
  const port = await portOf(
    createTlsServer({ cert: pem, key: pem }, (incoming, outgoing) =>
      forward(new URL(url).port, incoming.url, incoming, outgoing),
    ),
  );
  const head = (env) =>
    spawnTreering(['head', '--url', `https://log.test:${port}`, '--retries', '0'], {
      env: { https_proxy: address, no_proxy: 'other.test', ...env },
    });
  const [trusting, wary] = await Promise.all([
    head({ NODE_EXTRA_CA_CERTS: `${ROOT}test/fixtures/tls/ca.pem` }),
    head({}),
  ]);
  expect(trusting).toMatchObject({ code: 0, stdout: expect.stringContaining('"treeSize":"0"') });
  expect(wary).toMatchObject({ code: 3, stderr: expect.stringContaining('certificate') });
  expect(new Set(seen.map(({ method, url }) => `${method} ${url}`))).toEqual(new Set([`CONNECT log.test:${port}`]));
});
