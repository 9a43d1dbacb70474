import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { request as plainRequest } from 'node:http';
import { request } from 'node:https';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { expect, onTestFinished, test, vi } from 'vitest';
import { freePort, TOKEN, tempFolder, tempServer } from '../support/logs.js';
import { ROOT, run, start, treering } from '../support/process.js';
import { hasNginx, NGINX } from '../support/shell.js';

const [, EXAMPLE] = /```nginx\n(.*?)```/s.exec(readFileSync(`${ROOT}docs/operations.md`, 'utf8'));

/** Sends a request whose path goes out as it is written. */
function send(client, options, body) {
  return new Promise((resolve, reject) => {
    const call = client({ host: '127.0.0.1', agent: false, ...options }, async (response) =>
      resolve({ status: response.statusCode, headers: response.headers, body: await text(response) }),
    );
    call.on('error', reject).end(body);
  });
}

/** Runs the example with its ports and files changed, and with `prefix` in the two places that the docs name. */
async function startNginx(upstream, prefix) {
  const [folder, port] = [tempFolder(), await freePort()];
  const [certificate, key] = ['log.example.com.pem', 'private/log.example.com.key'].map((name) => join(folder, name));
  mkdirSync(join(folder, 'private'));
  const subject = '-subj /CN=log.example.com -newkey ec -pkeyopt ec_paramgen_curve:P-256'.split(' ');
  await run('openssl', ['req', '-x509', '-nodes', ...subject, '-out', certificate, '-keyout', key]);
  const server = EXAMPLE.replace('listen 443', `listen 127.0.0.1:${port}`)
    .replaceAll('/etc/ssl', folder)
    .replace('http://127.0.0.1:8027', upstream)
    .replace('location / ', `location ${prefix} `)
    .replace('X-Forwarded-Prefix /', `X-Forwarded-Prefix ${prefix}`);
  const folders = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((name) => `${name}_temp_path ${name};`);
  writeFileSync(
    join(folder, 'nginx.conf'),
    `daemon off; master_process off; pid nginx.pid; events {} http { access_log off; ${folders.join(' ')} ${server} }`,
  );
  const nginx = start(NGINX, ['-p', folder, '-c', 'nginx.conf', '-e', 'stderr']);
  onTestFinished(() => nginx.stop());
  const tls = { port, servername: 'log.example.com', ca: readFileSync(certificate) };
  const ask = (path, body?, token = TOKEN) =>
    send(request, { ...tls, path, method: body ? 'POST' : 'GET', headers: { authorization: `Bearer ${token}` } }, body);
  await vi.waitFor(() => ask(`${prefix}healthz`), 20_000);
  return ask;
}

function resolved(link, path) {
  const { pathname, search } = new URL(link, `https://log.example.com${path}`);
  return pathname + search;
}

test.skipIf(!hasNginx).each(['/', '/log/'])('the nginx example serves the logs at %s', async (prefix) => {
  const { url, data } = await tempServer();
  const created = await treering(['logs', 'create', 'a', '--origin', 'a.example', '--data', data, '--json']);
  const ask = await startNginx(url, prefix);

  for (const [base, token] of [
    [prefix, TOKEN],
    [`${prefix}logs/a/`, JSON.parse(created.stdout).token],
  ]) {
    const { headers } = await ask(`${base}v1/entries`, '{"n":0}', token);
    expect(resolved(headers.location, `${base}v1/entries`)).toBe(`${base}v1/entries/0`);
    // This is more than nginx lets through by default.
    expect((await ask(`${base}v1/entries/batch`, '{"n":1}'.padEnd(2 << 20), token)).status).toBe(200);
    const [, next] = /^<(.+)>/.exec((await ask(`${base}v1/entries?limit=1`)).headers.link);
    expect((await ask(resolved(next, `${base}v1/entries`))).body).toBe('{"n":1}\n');
    expect((await ask(base)).body).toMatch(/<html/);
  }
  expect(resolved((await ask(`${prefix}logs/a`)).headers.location, `${prefix}logs/a`)).toBe(`${prefix}logs/a/`);

  const showsMetrics = async (answer) => (await answer).body.includes('treering_tree_size');
  for (const log of ['', 'logs/a/']) {
    const spellings = ['metrics', 'metrics?a=/b', 'metrics#/b', '%6detric%73', './metrics', 'v1/../metrics'];
    for (const path of spellings.map((spelling) => log + spelling)) {
      expect(await showsMetrics(send(plainRequest, { port: new URL(url).port, path: `/${path}` })), path).toBe(true);
      expect((await ask(prefix + path)).status, path).toBe(403);
    }
    // nginx decodes a path before it passes it on, so these could become one of the spellings above.
    for (const path of [
      '/metrics',
      'metrics%3F',
      'metrics%23',
      '%256detrics',
      'metri%09cs',
      'metrics%20',
      'metrics/.',
      'metrics\\a\\..',
      'Metrics',
      'v1\\..\\metrics',
      'v1/%2e%2e/metrics',
    ])
      expect(await showsMetrics(ask(prefix + log + path)), path).toBe(false);
  }
});
