import { createHash, hash } from 'node:crypto';
import { mkdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { AssetFiles } from '../../src/stac/asset-files.js';
import { stampCatalog, verifyStac } from '../../src/stac/index.js';
import { FolderSource } from '../../src/stac/source.js';
import { servedFolder, standIn, tempFolder } from '../support/logs.js';
import { treering } from '../support/process.js';
import { collection, contentsOf, item, smallCatalog, stacServer } from '../support/stac.js';

const digest = (name) => hash(name, 'test');
const SHA256 = `1220${digest('sha256')}`;
// Nothing listens here, and no test lets the verifier ask.
const FAR = 'https://files.example/scene';

/** A collection of one item with these assets, and the file data.tif beside it, which holds "test". */
function scene(assets) {
  const folder = tempFolder();
  const path = (name) => join(folder, name);
  function write(name, content) {
    mkdirSync(dirname(path(name)), { recursive: true });
    writeFileSync(path(name), typeof content === 'string' ? content : JSON.stringify(content));
  }
  write('collection.json', collection('c', [['item', 'one/item.json']]));
  write('one/item.json', item(1, { assets }));
  write('one/data.tif', 'test');
  return { folder, path, write, read: (name = 'one/item.json') => JSON.parse(readFileSync(path(name), 'utf8')) };
}
const withChecksum = (checksum, href = 'data.tif') => ({ href, 'file:checksum': checksum });
const check = (target, ...flags) => treering(['stac', 'verify', target, '--assets', ...flags]);
const said = (code, pattern) => ({ code, stdout: expect.stringMatching(pattern) });
const details = ({ findings }) => findings.map(({ detail }) => detail).join('\n');

describe('a corrupt file fails both verifying and stamping, and a sound one keeps its checksum:', () => {
  // BLAKE2b-128 is the File Info extension's own example.
  test.each([
    ['BLAKE2b-128', '90e4021044a8995dd50b6657a037a7839304535b'],
    ['BLAKE2b-256', 'a0e40220928b20366943e2afd11ebc0eae2e53a93bf177a4fcf35bcc64d503704e65e202'],
    ['BLAKE2b-512', `c0e40240${digest('blake2b512')}`],
    ['BLAKE2s-256', `e0e40220${digest('blake2s256')}`],
    ['BLAKE3', '1e204878ca0425c739fa427f7eda20fe845f6b2e46ba5fe2a14df5b1e32f50603215'],
    ['Keccak-256', '1b209c22ff5f21f0b81b113e63f7db6da94fedef11b2119b4088b89664fb9a3cb658'],
    ['SHA-224', `93201c${digest('sha224')}`],
    ['SHA-384', `2030${digest('sha384')}`],
    ['SHA3-384', `1530${digest('sha3-384')}`],
    ['SHAKE-256', `1920${createHash('shake256', { outputLength: 32 }).update('test').digest('hex')}`],
    ['a truncated SHA-256', '12149f86d081884c7d659a2feaa0c55ad015a3bf4f1b'],
    ['MD5 whose code is no varint', `d510${digest('md5')}`],
    ...['md5', 'sha1', 'sha256', 'sha3-256', 'sha384', 'sha512', 'blake2b512'].map((name) => [
      `bare ${name}`,
      digest(name),
    ]),
    ['a named digest', `sha256:${digest('sha256')}`],
  ])('%s', async (_name, checksum) => {
    const { folder, write, read } = scene({ data: withChecksum(checksum) });
    const { root } = await stampCatalog(folder, { checksums: true });
    expect(read().assets.data['file:checksum']).toBe(checksum);
    expect(await verifyStac(folder, { root, assets: true })).toMatchObject({
      status: 'verified',
      assets: { total: 1, matched: 1 },
    });
    write('one/data.tif', 'tesT');
    expect(await verifyStac(folder, { root, assets: true })).toMatchObject({
      status: 'failed',
      assets: { changed: 1 },
    });
    const refusal = await stampCatalog(folder, { checksums: true });
    expect([refusal.root, refusal.filesWritten]).toEqual([undefined, 0]);
  });
});

test('a bare digest that starts like a multihash is still read as a digest', async () => {
  const checksum = hash('sha256', '45643');
  expect(checksum).toMatch(/^121e/);
  const { folder, write } = scene({ data: withChecksum(checksum) });
  write('one/data.tif', '45643');
  expect((await verifyStac(folder, { assets: true })).assets.matched).toBe(1);
});

test.each([
  ['upper case', withChecksum(SHA256.toUpperCase())],
  ['the field of STAC 0.9', { href: 'data.tif', 'checksum:multihash': SHA256 }],
  ['a local path beside the item', { ...withChecksum(SHA256, FAR), 'file:local_path': 'data.tif' }],
  ['a local path from the root', { ...withChecksum(SHA256, 's3://b/k'), 'file:local_path': 'one/data.tif' }],
  ['a local path, where the href is not', { ...withChecksum(SHA256, 'gone.tif'), 'file:local_path': 'data.tif' }],
  ['a local path, beside a sound href', { ...withChecksum(SHA256, 'copy.tif'), 'file:local_path': 'data.tif' }],
  ['a local alternate', { ...withChecksum(SHA256, FAR), alternate: { local: { href: './data.tif' } } }],
  ['a file URL', (path) => withChecksum(SHA256, pathToFileURL(path('one/data.tif')).href)],
])('an asset is checked when it has %s', async (_name, asset) => {
  const { folder, path, write } = scene({});
  write('one/item.json', item(1, { assets: { data: typeof asset === 'function' ? asset(path) : asset } }));
  write('one/copy.tif', 'test');
  expect(await check(folder)).toMatchObject(said(0, /1 of 1/));
  write('one/data.tif', 'tesT');
  expect(await check(folder)).toMatchObject(said(1, /ASSET: one\/item.json .*"data".* has changed/));
  expect((await treering(['stac', 'stamp', folder, '--checksums'])).code).toBe(1);
});

test('a file without a checksum fails if its size is wrong', async () => {
  const { folder, write } = scene({ data: { href: 'data.tif', 'file:size': 4 } });
  expect(await check(folder)).toMatchObject(said(3, /no checksum/));
  write('one/data.tif', 'te');
  expect(await check(folder)).toMatchObject(said(1, /2 bytes.*file:size is 4/));
  expect((await stampCatalog(folder, { checksums: true })).root).toBeUndefined();
});

test.each(['', '1200', '120199', `${SHA256}00`, SHA256.slice(0, -2), `ff0120${digest('sha256')}`, 'QmX', 7, {}])(
  'the checksum %o cannot be read, which is neither a pass nor a failure',
  async (checksum) => {
    const { folder } = scene({ good: withChecksum(SHA256), odd: withChecksum(checksum) });
    const { root } = await stampCatalog(folder, { checksums: true });
    expect(await check(folder, '--root', root)).toMatchObject(said(3, /unknown kind.*Cannot tell.*1 of 2/s));
  },
);

test('a partial download passes with a count, and no download at all cannot be judged', async () => {
  const far = (name) => ({ ...withChecksum(SHA256, `${FAR}/${name}`), 'file:local_path': name });
  const { folder, path } = scene({ here: far('data.tif'), absent: far('other.tif') });
  expect(await check(folder)).toMatchObject(said(0, /not checked.*other.tif.*1 of 2/s));
  rmSync(path('one/data.tif'));
  expect(await check(folder)).toMatchObject(said(3, /--asset-dir.*0 of 2/s));
});

test('a local path does not lead out of the folder', async () => {
  const outside = scene({});
  const at = (localPath) => ({ ...withChecksum(SHA256, FAR), 'file:local_path': localPath });
  const { folder, path, write } = scene({ data: at(outside.path('one/data.tif')), nul: at('a\0b') });
  expect(await check(folder)).toMatchObject(said(3, /0 of 2/));
  write('one/item.json', item(1, { assets: { data: at('linked.tif') } }));
  symlinkSync(outside.path('one/data.tif'), path('one/linked.tif'));
  expect(await check(folder)).toMatchObject(said(1, /symbolic link/));
});

test('a checksum is replaced only on request, in its own algorithm and with the size', async () => {
  const { folder, write, read } = scene({ data: { ...withChecksum(`2030${digest('sha384')}`), 'file:size': 4 } });
  write('one/data.tif', 'new pixels');
  const before = contentsOf(folder);
  expect(await treering(['stac', 'stamp', folder, '--checksums'])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('--replace-checksums'),
  });
  expect(contentsOf(folder)).toEqual(before);
  expect((await treering(['stac', 'stamp', folder, '--replace-checksums'])).code).toBe(0);
  expect(read().assets.data).toEqual({ ...withChecksum(`2030${hash('sha384', 'new pixels')}`), 'file:size': 10 });
});

describe('--assets checks', () => {
  test('a catalog that is not stamped, in a folder or on the web, and never calls it verified', async () => {
    const { folder, write, read } = scene({ data: withChecksum(SHA256) });
    const web = `${await servedFolder(folder)}/`;
    for (const target of [folder, web]) expect(await check(target)).toMatchObject(said(0, /^Only the assets.*1 of 1/s));
    expect(await verifyStac(folder, { assets: true })).toMatchObject({ status: 'self-consistent', profile: 'none' });
    expect((await check(folder, '--root', digest('sha256'))).code).toBe(1);
    expect(await treering(['stac', 'verify', folder])).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('--assets'),
    });
    const link = { rel: 'child', href: `${FAR}/catalog.json` };
    write('collection.json', { ...read('collection.json'), links: [link, { rel: 'item', href: 'one/item.json' }] });
    expect(await check(folder)).toMatchObject(said(3, /leaves the folder/));
    write('one/data.tif', 'tesT');
    for (const target of [folder, web]) expect((await check(target)).code).toBe(1);
  });

  test('an item or a saved search that is not stamped', async () => {
    const { path, write, read } = scene({ data: withChecksum(SHA256) });
    write('one/search.json', { type: 'FeatureCollection', features: [read(), { ...read(), id: 'other' }] });
    expect(await check(path('one/item.json'))).toMatchObject(said(0, /1 of 1/));
    expect(await check(path('one/search.json'))).toMatchObject(said(0, /2 of 2/));
    const withoutAssets = await treering(['stac', 'verify', path('one/search.json')]);
    expect(withoutAssets).toMatchObject({ code: 2, stderr: expect.stringMatching(/saved search.*--assets/) });
    rmSync(path('one/data.tif'));
    for (const name of ['one/item.json', 'one/search.json'])
      expect(await check(path(name))).toMatchObject(said(1, /cannot be read/));
  });

  test('an item whose files are elsewhere in the catalog above it', async () => {
    const { path, write } = scene({});
    const links = [{ rel: 'root', href: '../collection.json' }];
    write('two/item.json', item(2, { links, assets: { data: withChecksum(SHA256, '../one/data.tif') } }));
    expect(await check(path('two/item.json'))).toMatchObject(said(0, /1 of 1/));
  });

  test.each([{}, { baseUrl: FAR }])('one item of a catalog stamped with %o, against the root', async (options) => {
    const { folder, path, write } = smallCatalog();
    const { root } = await stampCatalog(folder, { checksums: true, ...options });
    const target = path('sub/b b/0.json');
    expect(await check(target, '--root', root)).toMatchObject(said(0, /Verified: the one item.*1 of 2/s));
    expect((await check(target, '--root', digest('sha256'))).code).toBe(1);
    write('sub/b b/data.tif', 'pixelz');
    expect(await check(target, '--root', root)).toMatchObject(said(1, /has changed/));
  });

  test('an item of the API, against a download or at a URL that the user names', async () => {
    const [{ folder, path, write }, seen] = [scene({}), []];
    const files = await servedFolder(folder, seen);
    const { url, send, get } = await stacServer();
    await send('POST', '/collections', collection('c'));
    await send(
      'POST',
      '/collections/c/items',
      item(1, { assets: { data: withChecksum(SHA256, `${files}/one/data.tif`) } }),
    );
    const [target, root] = [
      new URL('/collections/c/items/item-1', url).href,
      (await get('/collections/c'))['merkle:root'],
    ];
    expect(await check(target, '--root', root)).toMatchObject(said(3, /--asset-url/));
    expect((await check(target, '--asset-url', `${files}/on`)).code).toBe(3);
    expect(await check(target, '--root', root, '--asset-dir', path('one'))).toMatchObject(said(0, /Verified.*1 of 1/s));
    expect((await check(target, '--asset-dir', tempFolder())).code).toBe(3);
    expect(seen).toEqual([]);
    expect(await check(target, '--root', root, '--asset-url', files)).toMatchObject(said(0, /Verified.*1 of 1/s));

    const saved = await get('/collections/c/items/item-1');
    write('one/saved.json', saved);
    expect(await check(path('one/saved.json'), '--asset-dir', path('one'))).toMatchObject(said(0, /^Only the assets/));
    expect((await check(path('one/saved.json'), '--root', root)).code).toBe(2);
    write('one/saved.json', { ...saved, bbox: [0, 0, 1, 1] });
    expect(await check(path('one/saved.json'), '--asset-dir', path('one'))).toMatchObject(said(1, /CHANGED/));

    write('one/data.tif', 'tesT');
    expect((await check(target, '--root', root, '--asset-dir', path('one'))).code).toBe(1);
    expect((await check(target, '--root', root, '--asset-url', files)).code).toBe(1);
  });
});

test('a download is found under the id of its item, and never taken for the file of another asset', async () => {
  const { folder, path, write, read } = scene({ data: withChecksum(SHA256, `${FAR}/B%201.tif?sig=1`) });
  write('download/B 1.tif', 'of some other item');
  expect((await check(folder, '--asset-dir', path('download'))).code).toBe(3);
  write('download/item-1/B 1.tif', 'test');
  expect((await check(folder, '--asset-dir', path('download'))).code).toBe(0);
  const assets = { ...read().assets, twin: withChecksum(`1220${hash('sha256', '')}`, `${FAR}/60m/B%201.tif`) };
  write('one/item.json', item(1, { assets }));
  expect((await check(folder, '--asset-dir', path('download'))).code).toBe(3);
  expect((await check(folder, '--asset-dir', path('nowhere'))).code).toBe(2);
});

test('a redirect is followed only to where the user allows', async () => {
  const seen = [];
  const files = await servedFolder(scene({}).folder, seen);
  const url = await standIn((_request, path) =>
    path === '/item.json'
      ? Response.json(item(1, { assets: { data: withChecksum(SHA256) } }))
      : Response.redirect(`${files}/one/data.tif`),
  );
  const refused = await verifyStac(`${url}/item.json`, { assets: true });
  expect([refused.status, details(refused), seen]).toEqual(['incomplete', expect.stringContaining(files), []]);
  expect((await check(`${url}/item.json`, '--asset-url', files)).code).toBe(0);
});

describe('a download', () => {
  /** Serves an item whose one asset is answered by `answer`, and returns the item's URL. */
  async function itemWith(fields, answer) {
    const document = item(1, { assets: { data: { ...withChecksum(SHA256), ...fields } } });
    const url = await standIn((_request, path) => (path === '/item.json' ? Response.json(document) : answer()));
    return `${url}/item.json`;
  }

  /** Reads an asset from a stubbed `fetch`, whose body has the chunks that `next` gives, and returns its size. */
  async function sizeOfDownload(next) {
    vi.spyOn(globalThis, 'fetch').mockImplementation(async (_url, { signal }) => {
      const start = (body) => signal?.addEventListener('abort', () => body.error(signal.reason));
      function pull(body) {
        const chunk = next();
        if (!signal?.aborted) chunk ? body.enqueue(chunk) : body.close();
      }
      return new Response(new ReadableStream({ start, pull }, { highWaterMark: 0 }));
    });
    let size = 0;
    for await (const chunk of new AssetFiles(new FolderSource(scene({}).folder)).stream(FAR)) size += chunk.length;
    return size;
  }

  test('stops far past its file:size, although a size that is merely out of date does no harm', async () => {
    let mebibytes = 200;
    const pull = (body) => (mebibytes-- > 0 ? body.enqueue(new Uint8Array(2 ** 20)) : body.close());
    const flood = await itemWith({ 'file:size': 4 }, () => new Response(new ReadableStream({ pull })));
    expect(await check(flood)).toMatchObject(said(1, /more than 16,777,216 bytes, and its file:size is 4/));
    expect(mebibytes).toBeGreaterThan(0);
    expect((await check(await itemWith({ 'file:size': 1 }, () => new Response('test')))).code).toBe(0);
  });

  test('with no file:size stops at 100 GiB', async () => {
    const chunk = new Uint8Array(2 ** 26);
    let chunks = 2000;
    await expect(sizeOfDownload(() => chunks-- > 0 && chunk)).rejects.toMatchObject({
      code: 'unreachable',
      message: expect.stringMatching(/100 GiB.*--asset-dir/),
    });
  });

  test('may take hours while it keeps moving, and is given up when it trickles', async () => {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    onTestFinished(() => void vi.useRealTimers());
    function everyHalfMinute(bytes) {
      let chunks = 500;
      return sizeOfDownload(() => vi.advanceTimersByTime(29_000) && chunks-- > 0 && new Uint8Array(bytes));
    }
    expect(await everyHalfMinute(40_000)).toBe(500 * 40_000);
    await expect(everyHalfMinute(100)).rejects.toThrow('less than 64 KiB in 60 s');
  });

  test.each([
    ['before its headers', () => new Promise(() => {})],
    ['in its body', () => new Response(new ReadableStream({ start: (body) => body.enqueue(Uint8Array.of(1)) }))],
  ])('that stalls %s ends without a verdict', async (_where, answer) => {
    const later = setTimeout;
    vi.spyOn(globalThis, 'setTimeout').mockImplementation((run, ms, ...rest) =>
      later(run, ms === 60_000 ? 100 : ms, ...rest),
    );
    expect(await check(await itemWith({}, answer))).toMatchObject({
      code: 3,
      stderr: expect.stringContaining('less than 64 KiB in 60 s'),
    });
  });
});
