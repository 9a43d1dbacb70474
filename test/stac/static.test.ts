import { hash } from 'node:crypto';
import { existsSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { Ajv } from 'ajv';
import canonicalize from 'canonicalize';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { Client } from '../../src/client/index.js';
import { TreeringError } from '../../src/errors.js';
import { JsonEditor } from '../../src/formats/json/editor.js';
import { stampCatalog, verifyStac } from '../../src/stac/index.js';
import { verify } from '../../src/verify/index.js';
import { corpusBytes, corpusFiles, corpusJson, corpusPath, hasCorpus } from '../support/corpus.js';
import { copyOf, failure, servedFolder, TOKEN, tempServer } from '../support/logs.js';
import { treering } from '../support/process.js';
import { hex, sha256 } from '../support/reference.js';
import { collection, contentsOf, item, smallCatalog } from '../support/stac.js';

const failures = ({ findings }) =>
  findings.filter(({ isWarning }) => !isWarning).map(({ kind, file }) => `${kind} ${file}`);

/** The rulings, with none of the product's code. */
function hashOf({ links: _, ...document }) {
  const plain = (object) => Object.fromEntries(Object.entries(object).filter(([key]) => !key.startsWith('merkle:')));
  return hex(
    sha256(
      Buffer.from(canonicalize({ ...plain(document), properties: document.properties && plain(document.properties) })),
    ),
  );
}
function rootOf(leaves) {
  let layer = leaves.toSorted();
  while (layer.length > 1)
    layer = layer.flatMap((left, i, all) =>
      i % 2 ? [] : hex(sha256(Buffer.from(left + (all[i + 1] ?? left), 'hex'))),
    );
  return layer[0];
}

async function stamped(options = {}) {
  const catalog = smallCatalog();
  return { ...catalog, root: (await stampCatalog(catalog.folder, options)).root };
}

test('stamping gives the root that the rules define, a proof for each object, and changes nothing the second time', async () => {
  const { folder, path, read, root } = await stamped();
  const of = (name) => hashOf(read(`${name}.json`));
  const sub = rootOf([of('sub/catalog'), of('sub/empty'), rootOf([of('sub/b b/collection'), of('sub/b b/0')])]);
  expect(root).toBe(rootOf([of('catalog'), sub, rootOf(['collection', 0, 1, 2].map((name) => of(`a/${name}`)))]));
  expect(read('a/collection.json')['merkle:hash_method'].fields.join()).toBe(
    'assets,bbox,description,extent,geometry,id,license,properties,stac_extensions,stac_version,type',
  );
  for (const name of ['a/1.json', 'a/collection.json', 'sub/empty.json', 'sub/b b/0.json']) {
    const proof = readFileSync(new URL(read(name).links.at(-1).href, `file://${path(name)}`));
    expect(await verify(proof, { root, entry: read(name) })).toMatchObject({ kind: 'stac', profile: 'v1.1' });
    await expect(verify(proof, { root, entry: { ...read(name), extra: 1 } })).rejects.toMatchObject({ step: 'entry' });
  }
  expect(await stampCatalog(folder)).toMatchObject({ root, objects: 9, filesWritten: 0 });
  expect([
    await verifyStac(folder, { root }),
    await verifyStac(folder),
    await verifyStac(`${await servedFolder(folder)}/`, { root }),
  ]).toMatchObject(
    ['verified', 'self-consistent', 'verified'].map((status) => ({ status, root, objects: 9, findings: [] })),
  );
});

test.each([
  { function: 'sha512' },
  { function: 'sha3-256', ordering: 'descending' },
  { profile: 'draft' },
  { baseUrl: 'https://example.com/c' },
])('a catalog stamped again with %o verifies, and an edit does not', async (options) => {
  const { folder, read, edit } = await stamped();
  const { root } = await stampCatalog(folder, options);
  expect(await verifyStac(folder, { root })).toMatchObject({ status: 'verified', profile: options.profile ?? 'v1.1' });
  if (options.profile)
    expect([root, read('a/0.json').links]).toEqual([
      rootOf([hashOf(read('sub/b b/0.json')), rootOf([0, 1, 2].map((n) => hashOf(read(`a/${n}.json`))))]),
      [],
    ]);
  else await verify(read('merkle-proofs/a/0.json'), { root, entry: read('a/0.json') });
  if (options.baseUrl)
    expect(read('sub/b b/0.json').links[0].href).toBe('https://example.com/c/merkle-proofs/sub/b%20b/0.json');
  edit('a/0.json', (document) => document.bbox.reverse());
  expect(failures(await verifyStac(folder))).toEqual(['changed a/0.json']);
});

test("a file's key order, layout and numbers survive", async () => {
  const { folder, write, path } = smallCatalog();
  const start = '{\r\n\t"type": "Feature", "id": "\\u00e9",\r\n\t"9": 10.0, "1": [1E2,  -0],\r\n\t"properties": {';
  write('a/0.json', `${start}}\r\n}`);
  await stampCatalog(folder);
  const written = readFileSync(path('a/0.json'), 'utf8');
  expect(written.replace(/[0-9a-f]{64}/, 'H')).toContain(
    `${start}\r\n\t\t"merkle:object_hash": "H"\r\n\t},\r\n\t"stac_extensions": [\r\n\t\t"https://`,
  );

  fc.assert(
    fc.property(
      fc.dictionary(fc.constantFrom('a', 'b', 'c'), fc.jsonValue({ maxDepth: 2 })),
      fc.constantFrom(0, 2, '\t'),
      fc.jsonValue({ maxDepth: 2 }),
      (inner, space, added) => {
        const editor = new JsonEditor(JSON.stringify({ inner, list: [1, 2] }, null, space));
        editor.remove(editor.root.inner, 'a');
        editor.set(editor.root.inner, 'b', added);
        editor.remove(editor.root.list, 0);
        const { a: _, ...rest } = inner;
        expect(String(editor)).toBe(JSON.stringify({ inner: { ...rest, b: added }, list: [2] }, null, space));
      },
    ),
    { seed: 8, numRuns: 300 },
  );
});

describe('a single edit is caught and named:', () => {
  const rehash = (document) => Object.assign(document.properties, { 'merkle:object_hash': hashOf(document) });
  const link = (href) => (document) => document.links.push({ rel: 'item', href });
  test.each([
    [
      'a changed item',
      ({ edit }) => edit('a/1.json', (d) => Object.assign(d.properties, { gsd: 1 })),
      ['changed a/1.json'],
    ],
    [
      'one given a new hash too',
      ({ edit }) => edit('a/1.json', (d) => [d.bbox.reverse(), rehash(d)]),
      ['changed a/1.json'],
    ],
    [
      'a changed catalog',
      ({ edit }) => edit('sub/catalog.json', (d) => Object.assign(d, { description: 'x' })),
      ['changed sub/catalog.json'],
    ],
    ['a new field', ({ edit }) => edit('a/1.json', (d) => Object.assign(d, { extra: 1 })), ['uncovered a/1.json']],
    [
      'a changed stored root',
      ({ edit }) => edit('a/collection.json', (d) => Object.assign(d, { 'merkle:root': '00' })),
      ['root a/collection.json'],
    ],
    ['a changed proof', ({ edit }) => edit('merkle-proofs/a/1.json', (d) => d.path.pop()), ['proof a/1.json']],
    ['a deleted file', ({ path }) => rmSync(path('a/1.json')), ['missing a/1.json']],
    ['a dropped link', ({ edit }) => edit('a/collection.json', (d) => d.links.splice(2, 1)), ['removed a/2.json']],
    [
      'a new item',
      ({ edit, write }) => [write('a/9.json', item(9)), edit('a/collection.json', link('9.json'))],
      ['added a/9.json'],
    ],
    [
      'one with its own hash',
      ({ edit, write }) => [
        write('a/9.json', item(9)),
        edit('a/9.json', rehash),
        edit('a/collection.json', link('9.json')),
      ],
      ['added a/9.json'],
    ],
    [
      'a nested key that the reference tool would drop, with the method changed to its own',
      ({ edit }) =>
        edit('sub/empty.json', (d) => {
          d['merkle:hash_method'].fields = ['*'];
          d.extent.links = { href: 'https://example.com/other' };
        }),
      ['uncovered sub/empty.json'],
    ],
    [
      'a root without its hash',
      ({ edit }) => edit('catalog.json', (d) => delete d['merkle:root']),
      ['invalid catalog.json'],
    ],
    [
      'a genuine item in place of the root',
      ({ read, write }) =>
        write('catalog.json', {
          ...read('a/0.json'),
          links: [{ rel: 'merkle-proof', href: 'merkle-proofs/a/0.json' }],
        }),
      ['invalid catalog.json'],
    ],
    ['a link twice', ({ edit }) => edit('a/collection.json', link('2.json')), ['invalid a/2.json']],
    [
      'a key twice',
      ({ write, path }) => write('a/1.json', readFileSync(path('a/1.json'), 'utf8').replace('{', '{"id":"x",')),
      ['invalid a/1.json'],
    ],
  ])('%s', async (_name, change, expected) => {
    const catalog = await stamped();
    change(catalog);
    const report = await verifyStac(catalog.folder, { root: catalog.root });
    expect([report.status, failures(report).slice(0, 1)]).toEqual(['failed', expected]);
  });

  test('items slipped into an empty collection, whose root then reads as the literal kind', async () => {
    const { folder, path, edit, write, read } = smallCatalog();
    rmSync(path('sub/b b'), { recursive: true });
    edit('sub/catalog.json', (d) => d.links.shift());
    const { root } = await stampCatalog(folder);
    write('sub/9.json', {
      type: 'Feature',
      id: 'slipped',
      properties: { 'merkle:hash_method': { function: 'sha256', fields: '*' } },
    });
    edit('sub/9.json', rehash);
    edit('sub/empty.json', (d) => [
      link('9.json')(d),
      Object.assign(d, { 'merkle:root': rootOf([hashOf(d), hashOf(read('sub/9.json'))]) }),
    ]);
    expect(failures(await verifyStac(folder, { root }))).toContain('uncovered sub/empty.json');
  });

  test("links turned elsewhere, in a catalog dressed up as the reference tool's", async () => {
    const { folder, write, edit } = smallCatalog();
    write('collections/c/collection.json', collection('c', [['item', '0.json']]));
    write('collections/c/0.json', item(0, { properties: {} }));
    edit('catalog.json', (d) => Object.assign(d, { links: [{ rel: 'child', href: 'collections/c/collection.json' }] }));
    const { root } = await stampCatalog(folder);
    write('merkle_tree.json', {});
    edit('catalog.json', (d) => Object.assign(d['merkle:hash_method'], { fields: ['*'] }));
    expect((await verifyStac(folder, { root })).status).toBe('verified');
    for (const href of ['a/collection.json', 'https://example.com/collection.json']) {
      edit('catalog.json', (d) => Object.assign(d.links[0], { href }));
      expect(failures(await verifyStac(folder, { root }))).toEqual(['uncovered catalog.json']);
    }
  });

  test('links turned to another host under cover of a self link, which gets a warning', async () => {
    const { folder, root, edit } = await stamped();
    edit('catalog.json', (d) => {
      d.links[0].href = 'https://example.com/a/collection.json';
      d.links.push({ rel: 'self', href: 'https://example.com/catalog.json' });
    });
    expect((await verifyStac(folder, { root })).findings).toMatchObject([{ kind: 'outside', isWarning: true }]);
    expect((await verifyStac(folder, { root, baseUrl: 'https://example.com' })).findings).toEqual([]);
  });

  test('a whole new stamping, which only a trusted root shows', async () => {
    const { folder, root, edit } = await stamped();
    edit('a/collection.json', (d) => d.links.splice(0, 1));
    await stampCatalog(folder);
    expect([(await verifyStac(folder)).status, failures(await verifyStac(folder, { root }))]).toEqual([
      'self-consistent',
      ['root catalog.json'],
    ]);
  });
});

test('a catalog built the literal way, on some fields, verifies with warnings that name what is not covered', async () => {
  const folder = smallCatalog();
  const method = { function: 'sha256', fields: ['id', 'properties.datetime'], ordering: 'ascending by hash value' };
  const of = (picked) => hex(sha256(Buffer.from(canonicalize(picked))));
  const [own, child, leafHash] = [
    of({ id: 'root' }),
    of({ id: 'b' }),
    of({ id: '../item-0', properties: { datetime: item(3).properties.datetime } }),
  ];
  const mark = (hash, other) => (d) =>
    Object.assign(d, {
      'merkle:object_hash': hash,
      'merkle:root': rootOf([hash, other]),
      'merkle:hash_method': method,
    });
  folder.edit('catalog.json', (d) =>
    Object.assign(mark(own, child)(d), { links: [{ rel: 'child', href: 'sub/b b/collection.json' }] }),
  );
  folder.edit('sub/b b/collection.json', mark(child, leafHash));
  folder.edit('sub/b b/0.json', (d) => Object.assign(d.properties, { 'merkle:object_hash': leafHash }));
  const { status, findings } = await verifyStac(folder.folder, { root: rootOf([own, child]) });
  const said = findings.map(({ file, detail }) => `${file}: ${detail}`).join('\n');
  expect([status, said]).toEqual([
    'verified',
    expect.stringMatching(
      /0.json: .*"properties.title".*b\/collection.json: .*all that it holds is not covered.*a\/0.json: no link/s,
    ),
  ]);
});

test('a missing link, a cycle and a way out of the folder are each reported, and nothing is written', async () => {
  const { folder, path, edit } = smallCatalog();
  const outside = smallCatalog();
  symlinkSync(outside.path('a/0.json'), path('a/linked.json'));
  const hrefs = [
    'gone.json',
    '../catalog.json',
    outside.path('a/1.json'),
    'linked.json',
    'https://example.com/x.json',
    '../sub/b b/data.tif',
  ];
  edit('a/collection.json', (d) => d.links.push(...hrefs.map((href) => ({ rel: 'child', href }))));
  const before = [folder, outside.folder].map(contentsOf);
  const { code, stdout } = await treering(['stac', 'stamp', folder, '--json']);
  expect([code, failures(JSON.parse(stdout)).map((line) => line.split(' ')[0])]).toEqual([
    2,
    ['missing', 'cycle', 'outside', 'outside', 'outside', 'invalid'],
  ]);
  const sound = smallCatalog();
  symlinkSync(outside.folder, sound.path('merkle-proofs'));
  await expect(stampCatalog(sound.folder)).rejects.toThrow(/outside/);
  expect([folder, outside.folder].map(contentsOf)).toEqual(before);
});

test('checksums bind the assets, and a seal binds the root to a log', async () => {
  const { folder, path, read, write } = smallCatalog();
  const { url, log } = await tempServer();
  const input = JSON.stringify(await log.keys());
  expect(await treering(['stac', 'stamp', folder, '--checksums', '--url', url, '--token', TOKEN])).toMatchObject({
    code: 0,
    stderr: expect.stringContaining('1 asset outside the folder'),
  });
  expect(read('sub/b b/0.json').assets.data['file:checksum']).toBe(`1220${hex(sha256(Buffer.from('pixels')))}`);
  expect(read('sub/b b/0.json').stac_extensions).toContain('https://stac-extensions.github.io/file/v2.1.0/schema.json');
  const check = (target) => treering(['stac', 'verify', target, '--keys', '-', '--assets'], { input });
  const web = `${await servedFolder(folder)}/catalog.json`;
  const one = treering(
    [
      'verify',
      path('merkle-proofs/a/0.json'),
      '--entry',
      path('a/0.json'),
      '--seal',
      path('merkle-seal.json'),
      '--keys',
      '-',
    ],
    { input },
  );
  expect(await Promise.all([check(folder), check(web), one])).toMatchObject(
    Array(3).fill({ code: 0, stdout: expect.stringContaining('Verified') }),
  );
  write('beside.json', { ...read('a/0.json'), links: [{ rel: 'merkle-proof', href: 'merkle-proofs/a/0.json' }] });
  expect(await verifyStac(path('beside.json'), { keys: await log.keys() })).toMatchObject({
    status: 'verified',
    kind: 'item',
    seal: { leafIndex: '0' },
  });
  rmSync(path('beside.json'));
  write('sub/b b/data.tif', 'pixelz');
  expect(await check(web)).toMatchObject({ code: 1, stdout: expect.stringMatching(/ASSET: .*"data".* has changed/) });
  await stampCatalog(folder, { replaceChecksums: true });
  expect(await check(folder)).toMatchObject({ code: 1, stdout: expect.stringContaining('the seal has root') });
  expect((await treering(['stac', 'verify', folder])).stdout).toMatch(/^Only self-consistent/);
});

test('a value of the wrong type, wherever it is, gives a finding or a clear error', async () => {
  const { folder, path, read, write, root } = await stamped();
  write('merkle_tree.json', {});
  write('collections/none.json', {});
  const placesIn = (value) =>
    Object.entries(value).flatMap(([key, inner]) => [
      [value, key],
      ...(typeof inner === 'object' ? placesIn(inner) : []),
    ]);
  const clearly = (error) => expect(error).toBeInstanceOf(TreeringError);
  for (const name of ['catalog.json', 'sub/b b/0.json']) {
    const [document, proof] = [read(name), read('merkle-proofs/a/0.json')];
    for (const [holder, key] of placesIn(document).filter(([value]) => typeof value[0] !== 'number')) {
      const kept = holder[key];
      holder[key] = {};
      write(name, document);
      expect((await verifyStac(folder, { root, assets: true })).status, key).toMatch(/failed|verified/);
      await verify(proof, { root, entry: readFileSync(path(name)) }).catch(clearly);
      await stampCatalog(copyOf(folder), { checksums: true }).catch(clearly);
      holder[key] = kept;
    }
    write(name, document);
  }
});

test('assets that get no checksum are named, and one swapped for a link out of the folder fails', async () => {
  const { folder, path, read, write, edit } = smallCatalog();
  write('a/x.zarr/0', 'chunk');
  const assets = {
    store: { href: 'x.zarr/' },
    odd: { href: 'x.zarr/0', 'file:checksum': 'a0e40220' },
    weak: { href: 'x.zarr/0', 'file:checksum': `d50110${hash('md5', 'chunk')}` },
  };
  edit('a/0.json', (d) => Object.assign(d, { assets }));
  const { root, findings } = await stampCatalog(folder, { checksums: true });
  expect(findings.map(({ detail }) => detail).join()).toMatch(/being a folder.*x.zarr.*unknown kind.*MD5.*far.tif/);
  expect(read('a/0.json').assets).toEqual(assets);
  rmSync(path('sub/b b/data.tif'));
  symlinkSync(smallCatalog().path('catalog.json'), path('sub/b b/data.tif'));
  expect(failures(await verifyStac(folder, { root, assets: true }))).toEqual(['asset sub/b b/0.json']);
});

test("stamping clears away its own old proofs but not another root's, and says so if only the seal fails", async () => {
  const { folder, path, write, edit } = await stamped();
  write('other.json', collection('other', [['item', 'own.json']]));
  write('own.json', item(9));
  await stampCatalog(path('other.json'));
  edit('a/collection.json', (d) => d.links.shift());
  const { root } = await stampCatalog(folder);
  const proofs = ['own.json', 'a/1.json', 'a/0.json'];
  expect(proofs.map((name) => existsSync(path(`merkle-proofs/${name}`)))).toEqual([true, true, false]);
  const log = new Client({ url: (await tempServer()).url });
  await expect(stampCatalog(folder, { log })).rejects.toMatchObject(
    failure('unauthorized', new RegExp(`${root}, but not sealed`)),
  );
});

describe.skipIf(!hasCorpus)('real catalogs', () => {
  const complete = ['test-case-1', 'test-case-2', 'test-case-5', 'cbers-partial', 'planet-example-v1.0.0-beta.2'].map(
    (name) => `pystac/catalogs/${name}`,
  );
  test.each([
    ...complete,
    'stac-spec/examples',
    'reference-cli/generated/before',
    'reference-cli/generated/after-0.4-first-run',
  ])("%s stamps, passes the extension's schema and verifies, and an edit to any object is named", async (name) => {
    const folder = copyOf(corpusPath('stac', name));
    const { root, objects } = await stampCatalog(folder);
    const before = contentsOf(folder);
    expect(await stampCatalog(folder)).toMatchObject({ root, filesWritten: 0 });
    expect(await verifyStac(folder, { root })).toMatchObject({ status: 'verified', objects });
    const passes = new Ajv({ strict: false }).compile(corpusJson('stac/merkle-extension/schemas/v1.1.1/schema.json'));
    const stampedFiles = Object.keys(before).filter((file) => before[file].includes('merkle-tree/v1.1.1'));
    expect(stampedFiles).toHaveLength(objects);
    for (const file of stampedFiles) {
      expect(passes(JSON.parse(readFileSync(join(folder, file), 'utf8'))), file).toBe(true);
      writeFileSync(join(folder, file), before[file].replace('"stac_version": "', '$&x'), 'latin1');
      expect(failures(await verifyStac(folder))).toEqual([`changed ${file}`]);
      writeFileSync(join(folder, file), before[file], 'latin1');
    }
  });

  test('a collection whose items are absent gets a report of each', async () => {
    const report = await stampCatalog(copyOf(corpusPath('stac/linz', dirname(corpusFiles('stac/linz', '.json')[0]))));
    expect([report.root, new Set(failures(report).map((line) => line.split(' ')[0]))]).toEqual([
      undefined,
      new Set(['missing']),
    ]);
  });

  test.each([
    ['published/example_catalog', 'reference-0.3', '797bfc76d971db745b9b476d8c44e9fa021af889d5761476b74e982d69e7a3c2'],
    [
      'published/example_catalog_simple',
      'reference-0.3',
      'f0ed08b316b917a98c085e699c090af1cea964b697dd0bc44491ebced4d0006c',
    ],
    [
      'generated/after-0.3-second-run',
      'reference-0.3',
      '797bfc76d971db745b9b476d8c44e9fa021af889d5761476b74e982d69e7a3c2',
    ],
    [
      'generated/after-0.4-second-run-with-proofs',
      'reference-0.4',
      '07838027f0199f2c72956a66ed6dbedc5e78e11369e9939e7bb23b50b84fb45c',
    ],
  ])("the reference tool's %s verifies, and not once edited", async (name, profile, root) => {
    const folder = copyOf(corpusPath('stac/reference-cli', name));
    expect(await verifyStac(folder, { root })).toMatchObject({ status: 'verified', profile });
    const file = 'collections/COP-DEM/DEM1_SAR_DGE_30_20101212T230244_20140325T230302_ADS_000000_1jTi.json';
    writeFileSync(join(folder, file), readFileSync(join(folder, file), 'utf8').replace('2010-12', '2011-12'));
    expect(failures(await verifyStac(folder, { root }))[0]).toBe(`changed ${file}`);
  });

  test("the reference tool's first runs are recognised, and its proofs verify", async () => {
    for (const [version, root] of [
      ['0.3', '70dd18e9'],
      ['0.4', 'fdc7f81f'],
    ]) {
      const report = await verifyStac(corpusPath(`stac/reference-cli/generated/after-${version}-first-run`));
      expect([failures(report), report.root.slice(0, 8), report.findings.at(-1).detail]).toEqual([
        ['first-run catalog.json'],
        root,
        expect.stringContaining('25 of 25'),
      ]);
    }
    const base = 'stac/reference-cli/generated/after-0.4-second-run-with-proofs';
    const items = corpusFiles(`${base}/collections`, '.json').filter((name) => !name.endsWith('collection.json'));
    for (const name of items) {
      const entry = corpusBytes(base, 'collections', name);
      const proof = corpusBytes(base, 'proofs', JSON.parse(entry).links.at(-1).href.split('/').at(-1));
      await verify(proof, { entry, root: corpusJson(base, 'catalog.json')['merkle:root'] });
    }
    expect(items).toHaveLength(21);
  });
});
