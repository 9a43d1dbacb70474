import { hash } from 'node:crypto';
import { rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { stampCatalog, verifyStac } from '../../src/stac/index.js';
import { treering } from '../support/process.js';
import { collection, contentsOf, item, smallCatalog } from '../support/stac.js';

const BASE = 'https://example.com/c';
const fileInfo = (version) => `https://stac-extensions.github.io/file/v${version}/schema.json`;
const stamp = (folder, ...flags) => treering(['stac', 'stamp', folder, ...flags]);
const details = ({ findings }) => findings.map(({ detail }) => detail).join('\n');

test.each([
  ['--function', 'sha512'],
  ['--ordering', 'descending'],
  ['--profile', 'draft'],
  ['--base-url', BASE],
])('stamping again keeps %s %s, and says so', async (flag, value) => {
  const { folder } = smallCatalog();
  await stamp(folder, flag, value);
  const before = contentsOf(folder);
  expect(await stamp(folder)).toMatchObject({ code: 0, stderr: expect.stringContaining(`${flag} ${value}`) });
  expect(contentsOf(folder)).toEqual(before);
});

test('a flag changes one setting, and leaves the others', async () => {
  const { folder, read } = smallCatalog();
  await stamp(folder, '--function', 'sha512', '--ordering', 'descending', '--base-url', BASE);
  await stamp(folder, '--function', 'sha256', '--no-base-url');
  expect(read('catalog.json')['merkle:hash_method']).toMatchObject({ function: 'sha256', ordering: 'descending' });
  expect(read('a/0.json').links[0].href).toBe('../merkle-proofs/a/0.json');
  expect((await stamp(folder, '--profile', 'draft')).code).toBe(0);
});

test('the base URL is found again when links rely on it, or when the proofs are gone', async () => {
  const { folder, path, read, edit, write } = smallCatalog();
  await stampCatalog(folder, { baseUrl: BASE });
  rmSync(path('merkle-proofs'), { recursive: true });
  expect((await stampCatalog(folder)).kept).toEqual({ baseUrl: `${BASE}/` });
  edit('catalog.json', ({ links }) => {
    for (const link of links) link.href = new URL(link.href, `${BASE}/`).href;
  });
  write('a/9.json', item(9));
  edit('a/collection.json', ({ links }) => links.push({ rel: 'item', href: `${BASE}/a/9.json` }));
  await stampCatalog(folder);
  expect(read('a/9.json').links[0].href).toBe(`${BASE}/merkle-proofs/a/9.json`);
  write('other.json', collection('other'));
  expect((await stampCatalog(path('other.json'))).kept).toEqual({});
});

test("stamping warns of a seal and of links' checksums that it outdates", async () => {
  const { folder, path, write, edit } = smallCatalog();
  edit('a/collection.json', ({ links }) => {
    links[0]['file:checksum'] = `1220${hash('sha256', contentsOf(path('a'))['0.json'])}`;
  });
  const first = await stampCatalog(folder);
  expect(details(first)).toMatch(/1 link has a file:checksum/);
  write('merkle-seal.json', { entry: { type: 'stac-catalog', id: 'root', root: first.root } });
  expect(details(await stampCatalog(folder))).toBe('');
  edit('a/1.json', (d) => d.bbox.reverse());
  expect(details(await stampCatalog(folder))).toMatch(/seals an earlier root/);
});

test('stamping warns when it gives a catalog from before STAC 1.0 a type', async () => {
  const { folder, edit } = smallCatalog();
  edit('catalog.json', (d) => Object.assign(d, { type: undefined, stac_version: '1.0.0-beta.2' }));
  expect(details(await stampCatalog(folder))).toMatch(/^1 document got the "type"/);
});

test.each([
  ['a new checksum', { href: '1.json.txt' }, undefined, ['2.1.0']],
  ["a remote file's checksum", { href: 's3://b/k', 'file:checksum': '1220' }, [], ['2.1.0']],
  ['a checksum of an unknown kind', { href: '1.json.txt', 'file:checksum': 'ff' }, null, ['2.1.0']],
  ['version 2.0', { href: '1.json.txt' }, [fileInfo('2.0.0')], ['2.1.0']],
  ['the short name', { href: '1.json.txt' }, ['file'], ['2.1.0']],
  ['a field that only version 1 has', { href: '1.json.txt', 'file:unit': 'm' }, [fileInfo('1.0.0')], ['1.0.0']],
  ['a later version', { href: '1.json.txt' }, [fileInfo('3.0.0')], ['3.0.0']],
  ['no checksum', { href: 's3://b/k' }, [], []],
])('--checksums declares the File Info extension as fits %s', async (_name, data, stac_extensions, versions) => {
  const { folder, read, write, edit } = smallCatalog();
  write('a/1.json.txt', 'test');
  const names = ['a/1.json', 'a/collection.json'];
  for (const name of names) edit(name, (d) => Object.assign(d, { stac_extensions, assets: { data } }));
  const { root } = await stampCatalog(folder, { checksums: true });
  for (const name of names)
    expect(read(name).stac_extensions.filter((url) => !url.includes('merkle'))).toEqual(versions.map(fileInfo));
  expect(await stampCatalog(folder, { checksums: true })).toMatchObject({ root, filesWritten: 0 });
});

test('an item of the draft profile says how it was hashed, until it is stamped as v1.1', async () => {
  const { folder, read } = smallCatalog();
  await stampCatalog(folder, { profile: 'draft', function: 'sha3-256' });
  expect(read('a/0.json').properties['merkle:hash_method']).toMatchObject({
    function: 'sha3-256',
    fields: ['assets', 'bbox', 'geometry', 'id', 'properties', 'stac_extensions', 'stac_version', 'type'],
  });
  await stampCatalog(folder, { profile: 'v1.1' });
  expect(read('a/0.json').properties).not.toHaveProperty('merkle:hash_method');
});

test('a name that only starts like the folder of proofs, or like the base URL, is not taken for it', async () => {
  const { folder, write, edit } = smallCatalog();
  write('merkle-proofs-old/9.json', item(9));
  write('merkle-proofs.json', item(8));
  await stampCatalog(folder);
  expect((await verifyStac(folder)).findings.map(({ kind, file }) => `${kind} ${file}`).sort()).toEqual([
    'uncovered merkle-proofs-old/9.json',
    'uncovered merkle-proofs.json',
  ]);
  for (const [href, self] of [
    [`${BASE}a/collection.json`, `${BASE}/catalog.json`],
    ['https://a/collection.json', 'https://catalog.json'],
  ]) {
    const links = [
      { rel: 'child', href },
      { rel: 'self', href: self },
    ];
    edit('catalog.json', (d) => Object.assign(d, { links }));
    expect(details(await stampCatalog(folder, { baseUrl: BASE }))).toContain('leaves the folder');
  }
});
