import { existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { TileClient } from '../../src/client/index.js';
import { verify } from '../../src/verify/index.js';
import {
  dishonestServer,
  expectSound,
  servedFolder,
  tempFolder,
  tempLog,
  tempServer,
  text,
  twins,
} from '../support/logs.js';
import { treering } from '../support/process.js';
import { base64, leafOf, numbered, treeOf } from '../support/reference.js';

const vkeyOf = (log) => log.identity.noteKeys[0];
const bytesOf = async (answer) => Buffer.from(await (await answer).arrayBuffer());

test('the log serves a checkpoint, and every full and partial tile that it has reached', async () => {
  const { log, get, data } = await tempServer({}, { origin: 'log.example' });
  const entries = numbered(600);
  await log.appendBatch(entries);
  const checkpoint = await get('/checkpoint');
  expect([checkpoint.headers.get('content-type'), checkpoint.headers.get('cache-control')]).toEqual([
    'text/plain; charset=utf-8',
    'no-cache',
  ]);
  const note = await checkpoint.text();
  expect(note).toContain(`log.example\n600\n${base64(treeOf(entries).root(600))}\n\n— log.example `);
  await verify(note, { policy: (await (await get('/v1/info')).json()).noteKeys[0] });

  expect(await bytesOf(get('/tile/0/001'))).toEqual(Buffer.concat(entries.slice(256, 512).map(leafOf)));
  expect(await bytesOf(get('/tile/0/000.p/3'))).toEqual(Buffer.concat(entries.slice(0, 3).map(leafOf)));
  expect(await bytesOf(get('/tile/1/000.p/2'))).toEqual(
    Buffer.concat([0, 256].map((at) => treeOf(entries.slice(at)).root(256))),
  );
  for (const [offered, sent] of [
    ['gzip', 'gzip'],
    ['br, gzip;q=0.5', 'gzip'],
    ['gzip;q=0', null],
    ['identity', null],
  ]) {
    const bundle = await get('/tile/entries/002.p/2', { 'accept-encoding': offered });
    expect([bundle.headers.get('content-encoding'), bundle.headers.get('cache-control')]).toEqual([
      sent,
      expect.stringContaining('immutable'),
    ]);
    expect(await bundle.text()).toBe('\0\t{"n":512}\0\t{"n":513}');
  }
  for (const [path, status] of [
    ['0/002', 404],
    ['0/002.p/89', 404],
    ['entries/003.p/1', 404],
    ['63/000.p/1', 404],
    ['0/2', 400],
  ]) {
    const response = await get(`/tile/${path}`);
    expect([response.status, response.headers.get('cache-control')], path).toEqual([status, 'no-store']);
  }

  await log.close();
  const retired = await tempServer({}, { data, readOnly: true });
  expect(await (await retired.get('/checkpoint')).text()).toBe(note);
});

test('prove --format tlog-proof gives what verify reads', async () => {
  const { log, url } = await tempServer();
  await log.appendBatch(numbered(300));
  const cwd = tempFolder();
  writeFileSync(join(cwd, 'entry'), '{"n":299}');
  writeFileSync(join(cwd, 'policy'), `log ${vkeyOf(log)}\r\nquorum none\r\n`);
  const prove = (leaf) => treering(['prove', leaf, '--format', 'tlog-proof', '--url', url], { cwd });
  const { stdout } = await prove('entry');
  expect(stdout).toContain(
    `c2sp.org/tlog-proof@v1\nindex 299\n${treeOf(numbered(300)).inclusionProof(299, 300).path.join('\n')}\n\nlocalhost\n300\n`,
  );
  const verified = await treering(['verify', '-', '--policy', 'policy', '--entry', 'entry'], { cwd, input: stdout });
  expect(verified).toMatchObject({ code: 0, stdout: expect.stringContaining('index 299') });
  expect((await prove('300')).code).toBe(3);
});

test('a mirror grows by what is new, and a client builds proofs from its static files alone', async () => {
  const { log } = await tempLog();
  const front = await dishonestServer(log);
  const [copy, fetched] = [tempFolder(), []];
  front.lie = (path) => void fetched.push(path);
  const mirror = () => treering(['mirror', copy, '--url', front.url]);
  await log.appendBatch(numbered(600));
  expect(await mirror()).toMatchObject({ code: 0, stderr: expect.stringContaining(`Pinned ${vkeyOf(log)}`) });
  const before = readFileSync(join(copy, 'checkpoint'));
  await log.appendBatch(numbered(1100));
  fetched.length = 0;
  expect(await mirror()).toMatchObject({ code: 0, stdout: expect.stringContaining('500 new') });
  expect(fetched.filter((path) => /00[01]$/.test(path))).toEqual([]);
  expect(readdirSync(join(copy, 'tile/entries')).sort()).toEqual(['000', '001', '002', '003', '004.p']);

  const tree = treeOf(numbered(1100));
  const client = new TileClient({ url: await servedFolder(copy), policy: vkeyOf(log) });
  for (const n of [0, 255, 256, 1023, 1024, 1099]) {
    expect(text(await client.entry(n))).toBe(`{"n":${n}}`);
    expect(await client.tlogProof(n)).toContain(`\n${tree.inclusionProof(n, 1100).path.join('\n')}\n\n`);
    expect(await client.consistencyProof(n + 1)).toMatchObject(tree.consistencyProof(n + 1, 1100));
  }
  // A reader with the older checkpoint falls back from the partial tiles that are gone to the full ones.
  writeFileSync(join(copy, 'checkpoint'), before);
  expect(text(await new TileClient({ url: await servedFolder(copy), policy: vkeyOf(log) }).entry(599))).toBe(
    '{"n":599}',
  );
});

test('a mirror fills the gaps that runs without entries left', async () => {
  const { log, url } = await tempServer();
  const copy = tempFolder();
  for (const [size, ...flags] of [[600, '--no-entries'], [600], [1100, '--no-entries'], [1300]]) {
    await log.appendBatch(numbered(size));
    expect(await treering(['mirror', copy, '--url', url, ...flags])).toMatchObject({
      code: 0,
      stderr: expect.not.stringContaining('treering:'),
    });
  }
  expect(readdirSync(join(copy, 'tile/entries'))).toEqual(
    expect.arrayContaining(['000', '001', '002', '003', '004', '005.p']),
  );
});

test('damage to its own copy is never blamed on a source that lags, and the mirror says how to mend it', async () => {
  const { log } = await tempLog();
  const front = await dishonestServer(log);
  const copy = tempFolder();
  const mirror = () => treering(['mirror', copy, '--url', front.url, '--retries', '0', '--grace', '0']);
  await log.appendBatch(numbered(100));
  const early = await (await fetch(`${front.url}/checkpoint`)).text();
  await log.appendBatch(numbered(600));
  expect((await mirror()).code).toBe(0);

  front.lie = (path) => (path.endsWith('/checkpoint') ? new Response(early) : undefined);
  const tile = join(copy, 'tile/0/000');
  const sound = readFileSync(tile);
  for (const damage of [
    () => writeFileSync(tile, Buffer.alloc(sound.length)),
    () => writeFileSync(tile, sound.subarray(1)),
    () => rmSync(tile),
  ]) {
    damage();
    const { code, stderr } = await mirror();
    expect(stderr).toContain(`treering: the copy in ${copy} is damaged`);
    expect([code, stderr]).toEqual([1, expect.stringMatching(/tile\/0\/000.*remove .*checkpoint/)]);
  }

  front.lie = () => undefined;
  rmSync(join(copy, 'checkpoint'));
  expect((await mirror()).code).toBe(0);
  expect(readFileSync(tile)).toEqual(sound);
});

test('a mirror refuses a false tile, a false entry, a fork and another key, and keeps its last good checkpoint', async () => {
  const [log, fork] = await twins(numbered(10));
  await log.appendBatch(numbered(20));
  await fork.appendBatch(numbered(700, 100));
  const front = await dishonestServer(log);
  const copy = tempFolder();
  const mirror = () => treering(['mirror', copy, '--url', front.url, '--retries', '0']);
  await mirror();
  const good = readFileSync(join(copy, 'checkpoint'), 'utf8');
  await log.appendBatch(numbered(600));
  const flip = (target) => async (path, honest) =>
    path === target ? new Response((await bytesOf(honest())).fill(57, 7, 8)) : undefined;
  for (const [shown, lie, code, message] of [
    [log, flip('/tile/0/001'), 1, /tile\/0\/001 is not part/],
    [log, flip('/tile/1/000.p/2'), 1, /do not give the checkpoint's root/],
    [log, flip('/tile/entries/001'), 1, /entry 256/],
    [log, (path) => (path === '/tile/entries/001' ? new Response('', { status: 503 }) : undefined), 3, /503/],
    [log, (path) => (path === '/tile/entries/001' ? new Response('', { status: 404 }) : undefined), 3, /404/],
    [(await tempLog()).log, undefined, 1, /no trusted key/],
    [fork, undefined, 1, /conflicting-checkpoint.*has forked/],
    [log, undefined, 1, /has forked/],
  ]) {
    Object.assign(front, { log: shown, lie });
    expect(await mirror()).toMatchObject({ code, stderr: expect.stringMatching(message) });
    expect(readFileSync(join(copy, 'checkpoint'), 'utf8')).toBe(good);
  }
  const [evidence, conflicting] = ['fork-600-710.json', 'conflicting-checkpoint'].map((name) => join(copy, name));
  expect(await verify(readFileSync(evidence), { policy: vkeyOf(log) })).toMatchObject({ kind: 'fork' });
  expect(await verify(readFileSync(conflicting), { policy: vkeyOf(log) })).toMatchObject({ treeSize: '710' });
  for (const [file, code] of [
    [evidence, 1],
    [conflicting, 0],
  ]) {
    rmSync(file);
    expect((await mirror()).code).toBe(code);
  }
});

test('an import keeps order and duplicates, reaches the root of its source, and otherwise leaves no log', async () => {
  const entries = [...numbered(300), ...Array(20).fill({ n: 7 }), { n: 300 }];
  const root = base64(treeOf(entries).root(321));
  const input = entries.map((entry) => JSON.stringify(entry)).join('\n');
  const data = tempFolder();
  const call = ['import', '-', '--data', data, '--origin', 'new.example', '--root', root];
  expect(await treering(call, { input: `${input}\n{}` })).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('no log was made'),
  });
  expect(await treering(call, { input: `${input}\n{` })).toMatchObject({ code: 2 });
  expect(existsSync(join(data, 'log.db'))).toBe(false);
  expect(await treering(call, { input })).toMatchObject({
    code: 0,
    stdout: expect.stringContaining("the source's root"),
  });
  expect(await treering(call, { input })).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('holds a log already'),
  });
  await expectSound(data, 321);

  const { log, url } = await tempServer({}, { data, origin: 'new.example' });
  expect(await log.append({ n: 7 })).toMatchObject({ duplicate: true, proof: { leafIndex: '7', rootHash: root } });
  const again = await treering(['import', '--url', url, '--vkey', vkeyOf(log), '--data', tempFolder(), '--json']);
  expect(JSON.parse(again.stdout)).toMatchObject({ treeSize: '321', rootHash: root, matchesSource: true });
});
