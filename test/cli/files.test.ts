// Files of any kind through --file, and what `add` does with gzip, tables, proxies and pipes.
import { execFileSync } from 'node:child_process';
import { createHash, randomBytes } from 'node:crypto';
import { closeSync, openSync, writeFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { describe, expect, onTestFinished, test } from 'vitest';
import { localUrl } from '../../src/cli/local-log.js';
import { Client } from '../../src/client/index.js';
import { appendInParts } from '../../src/client/split-batches.js';
import { standIn, TOKEN, tempFolder, tempServer, text } from '../support/logs.js';
import { jsonLines, MAIN, start, treering } from '../support/process.js';
import { numbered } from '../support/reference.js';

const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');
const linesOf = (entries) => entries.map((entry) => `${JSON.stringify(entry)}\n`).join('');
const exits = (code, stderr = /(?:)/) => ({ code, stderr: expect.stringMatching(stderr) });

async function workplace() {
  const server = await tempServer();
  const folder = tempFolder();
  function save(name, content) {
    writeFileSync(join(folder, name), content);
    return join(folder, name);
  }
  const keys = save('keys.json', JSON.stringify(await server.log.keys()));
  const env = { TREERING_URL: server.url, TREERING_TOKEN: TOKEN };
  const run = (args, input = '') => treering(args, { env, input });
  const verify = (proofs, ...args) => run(['verify', '-', '--keys', keys, ...args], proofs);
  return { ...server, folder, env, save, run, verify };
}

describe('--file', () => {
  test('logs, proves and verifies the exact bytes of each file, even of gzip or of nothing', async () => {
    const { log, save, run, verify } = await workplace();
    const contents = [gzipSync(randomBytes(1_500_000)), Buffer.alloc(0)];
    const [a, b] = contents.map((bytes, i) => ['--file', save(`${i}.tgz`, bytes)]);
    const added = await run(['add', ...a, ...b]);
    for (const [i, bytes] of contents.entries())
      expect(text(await log.entry(i))).toBe(`{"digest":{"sha256":"${sha256(bytes)}"}}`);
    expect(jsonLines(added.stdout)).toEqual([await log.inclusionProof(0), await log.inclusionProof(1)]);
    expect((await run(['prove', ...a, ...b])).stdout).toBe(added.stdout);
    expect(await verify(added.stdout, ...a, ...b)).toMatchObject(exits(0));
    expect(await verify(added.stdout, ...b, ...a)).toMatchObject(exits(1, /step "entry"/));
    expect(await verify(added.stdout, ...a)).toMatchObject(exits(2, /more proofs/));
    expect(await verify(added.stdout, ...a, ...b, ...a)).toMatchObject(exits(2, /more files/));
    expect(await run(['add', '--file', '-'], contents[0])).toMatchObject(exits(0, /already held 1/));
  });

  test('with --set gives a proof that carries its entry, and no change to that entry passes', async () => {
    const { log, save, run, verify } = await workplace();
    const [app, other] = [save('app', 'app'), save('other', 'other')];
    const set = ['--set', 'name=a=b', '--set', '__proto__=1'];
    const { stdout } = await run(['add', '--file', app, ...set]);
    expect(text(await log.entry(0))).toBe(`{"__proto__":"1","digest":{"sha256":"${sha256('app')}"},"name":"a=b"}`);
    expect(await verify(stdout, '--file', app)).toMatchObject({ code: 0, stdout: expect.stringContaining('"a=b"') });
    expect(await verify(stdout)).toMatchObject(exits(0));
    expect(await verify(stdout, '--file', other)).toMatchObject(exits(1, /SHA-256 of .*other/));
    expect(await verify(stdout, '--file', app, '--set', 'name=c')).toMatchObject(exits(1, /"name" is "a=b"/));
    expect(await verify(stdout.replace(sha256('app'), sha256('other')), '--file', other)).toMatchObject(exits(1));
    expect(await verify(stdout.replace('a=b', 'c'))).toMatchObject(exits(1));
    expect(await verify((await run(['prove', '0'])).stdout, '--file', app, ...set)).toMatchObject(exits(0));

    expect((await run(['prove', '--file', app, ...set])).stdout).toBe(stdout);
    expect(await run(['prove', '--file', app])).toMatchObject(exits(2, /same --set/));
    await log.setRules({ indexes: [['/digest/sha256']] });
    expect(await verify((await run(['prove', '--file', app])).stdout, '--file', app)).toMatchObject(exits(0));
    expect(await run(['prove', '--file', other])).toMatchObject(exits(2, /other: no leaf/));
  });

  test('looks a file up, and the answer verifies only with that file', async () => {
    const { log, save, run, verify } = await workplace();
    const [app, other] = [save('app', 'app'), save('other', 'other')];
    await run(['add', '--file', app, '--set', 'name=app']);
    expect(await run(['lookup', '--file', app])).toMatchObject({ code: 2 });
    await log.setRules({ indexes: [['/digest/sha256']] });
    const answer = await run(['lookup', '--file', app, '--expect', 'present', '--json']);
    expect(answer).toMatchObject(exits(0));
    expect(await run(['lookup', '--file', other, '--expect', 'absent'])).toMatchObject(exits(0));
    expect(await run(['lookup', '--file', app, '--file', other])).toMatchObject(exits(2, /one --file/));
    expect(await verify(answer.stdout, '--file', app)).toMatchObject(exits(0));
    expect(await verify(answer.stdout, '--file', other)).toMatchObject({ code: 1 });
    // An answer of absence is sound too, but it must not pass for a proof that the file was logged.
    const absent = await run(['lookup', '--file', other, '--json']);
    expect(await verify(absent.stdout, '--file', other)).toMatchObject(exits(1, /proves that no entry/));
  });

  test('logs nothing after a wrong call', async () => {
    const { log, folder, save, run } = await workplace();
    const file = save('a.json', '{}');
    for (const [args, message] of [
      [[], /name files/],
      [[file, '--set', 'a=b'], /goes with --file/],
      [['--file', file, file], /no --file before it/],
      [['--file', file, '--file', folder], /is a folder/],
      [['--file', file, '--file', `${file}.absent`], /no such file/],
      [['--file', file, '--set', 'a'], /NAME=VALUE/],
      [['--file', file, '--set', '/name=a'], /without the "\/"/],
      [['--file', file, '--set', 'digest=a'], /digest/],
      [['--file', file, '--set', 'a=1', '--set', 'a=2'], /twice/],
    ])
      expect(await run(['add', ...args]), args.join(' ')).toMatchObject(exits(2, message));
    expect((await log.head()).treeSize).toBe('0');
  });

  test.each([
    ['large.json', JSON.stringify({ a: 'x'.repeat(70_000) }), /canonical bytes/],
    ['bomb.json.gz', gzipSync(`{"a":"${'x'.repeat(5_000_000)}"}`), /limit of 1048576/],
    ['app.tgz', gzipSync('package/\0\0\0'), /binary data/],
    ['notes.md', '# Notes\nOne, two.\nThree\n', /not JSON: expected/],
    ['hello.txt', 'Hello, world\n', /not JSON: expected/],
    ['table', '\ufeff"name","a;b"\r\nx,1\r\n', /like CSV.*name.*mlr -S --icsv --ojsonl/],
    ['table.txt', 'Title\nname;price\nx;1,5\n', /like CSV.*--ifs ';'/],
    ['excel.txt', Buffer.from('\ufeffname\tn\nx\t1\n', 'utf16le'), /like TSV/],
    ['one.csv', 'name\nx\n', /like CSV/],
  ])('is named in the refusal of %s', async (name, content, message) => {
    const { save, run } = await workplace();
    for (const command of ['add', 'prove']) {
      const result = await run([command, save(name, content)]);
      expect(result).toMatchObject(exits(2, message));
      expect(result.stderr).toContain('--file');
    }
  });
});

test('gzip is read wherever records are, and a damaged file logs nothing', async () => {
  const { log, folder, save, run, verify } = await workplace();
  const packed = Buffer.concat([gzipSync('{"n":0}\n{"n"'), gzipSync(':1}\n')]);
  for (const damaged of [packed.subarray(0, -3), Buffer.concat([packed, Buffer.alloc(1), gzipSync('{}')])])
    expect(await run(['add', save('bad.gz', damaged)])).toMatchObject(exits(2, /bad.gz: the gzip data is damaged/));
  expect((await log.head()).treeSize).toBe('0');
  const file = save('a.jsonl.gz', packed);
  const { stdout } = await run(['add', file]);
  expect(jsonLines(stdout)).toHaveLength(2);
  expect((await run(['prove', '-'], packed)).stdout).toBe(stdout);
  expect(await verify(gzipSync(stdout), '--entry', file)).toMatchObject(exits(0));
  const { rootHash } = await log.head();
  expect(await run(['import', file, '--data', join(folder, 'new'), '--root', rootHash])).toMatchObject(exits(0));
});

describe('add', () => {
  test('splits what a proxy refuses as too large, keeps the order, and retries a 500', async () => {
    const { app, run } = await workplace();
    const statuses = [];
    const url = await standIn(async (request, path) => {
      if (request.method === 'GET') return app.request(path);
      const body = await request.text();
      const status = statuses.length === 0 ? 500 : body.length > 300 ? 413 : 200;
      statuses.push(status);
      if (status !== 200) return new Response('<html>', { status });
      return app.request(`${path}?proofs=true`, { method: 'POST', body, headers: request.headers });
    });
    const { stdout } = await run(['add', '-', '--url', url], linesOf(numbered(100)));
    expect(jsonLines(stdout).map(({ leafIndex }) => Number(leafIndex))).toEqual([...Array(100).keys()]);
    expect(statuses.lastIndexOf(413)).toBeLessThan(statuses.indexOf(200));
    expect(await run(['add', '-', '--url', url], linesOf([{ a: 1 }, { a: 'x'.repeat(300) }]))).toMatchObject(
      exits(2, /after the first 1 entry: .* answered 413/),
    );
  });

  test('splits a large batch whose connection is cut', async () => {
    const { url } = await tempServer();
    const cut = new TypeError('fetch failed', { cause: { code: 'EPIPE' } });
    const send = (target, init) => (init.body?.length > 100_000 ? Promise.reject(cut) : fetch(target, init));
    const client = new Client({ url, token: TOKEN, retries: 0, fetch: send });
    const batch = ['a', 'b'].map((letter) => Buffer.from(`{"a":"${letter.repeat(60_000)}"}`));
    const sizes = [];
    for await (const { receipts } of appendInParts(client, [batch])) sizes.push(receipts.length);
    expect(sizes).toEqual([1, 1]);
  });

  test.for(['standard input', 'a named pipe'])('ends after a failure while %s stays open', async (kind, { skip }) => {
    const { env, folder } = await workplace();
    let source = '-';
    if (kind === 'a named pipe') {
      if (process.platform !== 'linux') skip();
      source = join(folder, 'pipe');
      execFileSync('mkfifo', [source]);
      const writer = openSync(source, 'r+');
      onTestFinished(() => closeSync(writer));
      writeSync(writer, '{"a":1}\n');
    }
    const adding = start(process.execPath, [MAIN, 'add', source, '--token', 'wrong'], { env });
    onTestFinished(() => adding.stop());
    adding.child.stdin.write('{"a":1}\n');
    expect(await adding.ended).toMatchObject(exits(2, /token is unknown/));
  });

  test('goes by default where serve would listen, unless there is a sign of another log', async () => {
    const { url } = await tempServer();
    const env = { TREERING_PORT: new URL(url).port, TREERING_TOKEN: TOKEN };
    for (const args of [['add', '-'], ['head'], ['get', '0'], ['prove', '0']])
      expect(await treering(args, { env, input: '{}' })).toMatchObject(exits(0, new RegExp(`log at ${url};`)));
    expect(localUrl({})).toBe('http://127.0.0.1:8027');
    for (const other of [{ TREERING_URL: '' }, { TREERING_HOST: '::1' }, { TREERING_PORT: 'tcp://10.0.0.7:8027' }])
      expect(() => localUrl(other)).toThrow(/give the log's --url/);
  });
});
