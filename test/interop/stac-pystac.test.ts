import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { stampCatalog, verifyStac } from '../../src/stac/index.js';
import { verify } from '../../src/verify/index.js';
import { corpusPath, hasCorpus } from '../support/corpus.js';
import { copyOf, tempFolder } from '../support/logs.js';
import { treering } from '../support/process.js';
import { collection, item, smallCatalog, stacServer } from '../support/stac.js';
import { hasPython, python } from './python/run.js';

const extension = (name, version) => `https://stac-extensions.github.io/${name}/v${version}/schema.json`;
const SCENE = {
  stac_extensions: [extension('eo', '1.0.0'), extension('projection', '1.1.0'), extension('raster', '1.1.0')],
  properties: { datetime: '2024-01-02T03:04:05.024Z', 'proj:epsg': 32633 },
};
const failuresOf = ({ findings }) => findings.filter(({ isWarning }) => !isWarning);

async function normalized(folder, target = tempFolder(), type = 'SELF_CONTAINED') {
  await python('stac_save.py', ['normalize', join(folder, 'catalog.json'), target, type]);
  return target;
}

function catalog() {
  const made = smallCatalog();
  // pystac takes an href as a path, without decoding it, and makes a file name of an id.
  made.edit('sub/catalog.json', ({ links }) => Object.assign(links[0], { href: 'b b/collection.json' }));
  made.edit('sub/b b/0.json', (d) => Object.assign(d, SCENE, { id: 'scene' }));
  made.edit('a/collection.json', (d) => Object.assign(d, { license: 'proprietary', keywords: [] }));
  return made;
}

describe.skipIf(!hasPython)('after pystac has saved', () => {
  test.each([
    ['in place', (folder) => normalized(folder, folder)],
    ['in another folder', (folder) => normalized(folder)],
    ['with absolute links', (folder) => normalized(folder, tempFolder(), 'ABSOLUTE_PUBLISHED')],
  ])('a stamped catalog %s, it fails, and each changed field is named', async (_name, save) => {
    const { folder } = catalog();
    const { root } = await stampCatalog(folder);
    const saved = await save(folder);
    const { code, stdout } = await treering(['stac', 'verify', saved, '--root', root]);
    expect(code).toBe(1);
    for (const text of [
      'stac_version (was "1.0.0")',
      'properties.datetime (was "2024-01-02T03:04:05.024Z")',
      'properties.proj:epsg (was 32633)',
      `(was "${extension('eo', '1.0.0')}")`,
      'assets.data.href (was "./data.tif")',
      'license (was "proprietary")',
      'keywords (was [])',
      "pystac's changes explain 9 objects. To avoid this, stamp after",
      'the documents give the trusted root',
    ])
      expect(stdout).toContain(text);
    expect(stdout).not.toMatch(/^(ADDED|REMOVED)/m);
  });

  test('a catalog that it had written itself, only the proofs are lost, and stamping gives the same root', async () => {
    const first = await normalized(catalog().folder);
    const { root } = await stampCatalog(first);
    const second = await normalized(first, first);
    expect((await verifyStac(second, { root })).status).toBe('verified');

    const { folder, edit } = catalog();
    edit('sub/b b/0.json', (d) => Object.assign(d, { assets: {} }));
    const written = await normalized(folder);
    const stamped = await stampCatalog(written);
    const copy = await normalized(written);
    const report = await verifyStac(copy, { root: stamped.root });
    expect([...new Set(failuresOf(report).map(({ kind }) => kind)), report.advice]).toEqual([
      'proof',
      expect.stringContaining('neither copies merkle-proofs/'),
    ]);
    await stampCatalog(copy);
    expect((await verifyStac(copy, { root: stamped.root })).status).toBe('verified');
  });

  test('an item of the API, each changed field is named, and the way that is advised verifies', async () => {
    const { url, send, get } = await stacServer();
    await send('POST', '/collections', { ...collection('a'), title: 'A title' });
    const assets = { data: { href: 'https://files.example/data.tif', 'proj:epsg': 32633 } };
    const links = [{ rel: 'license', href: 'https://files.example/license', title: 'Terms' }];
    await send('POST', '/collections/a/items', item(1, { ...SCENE, assets, links }));
    const proof = await get('/collections/a/items/item-1/proof');
    const folder = tempFolder();
    await python('stac_save.py', ['item', url, folder]);
    const check = (name) => verify(proof, { root: proof.root_hash, entry: readFileSync(join(folder, name)) });
    for (const name of ['searched.json', 'fetched.json', 'selfless.json', 'signed.json']) {
      const said = /as if pystac had saved it, in stac_version \(was "1.0.0"\).*proj:epsg.*items_as_dicts/;
      await expect(check(name), name).rejects.toThrow(said);
      const result = await treering(['stac', 'verify', join(folder, name), '--root', proof.root_hash]);
      expect(result, name).toMatchObject({ code: 1, stdout: expect.stringMatching(said) });
    }
    const search = await verifyStac(join(folder, 'search.json'), { assets: true });
    expect(failuresOf(search)).toMatchObject([{ id: 'item-1', detail: expect.stringContaining('as if pystac') }]);
    expect(await check('dict.json')).toMatchObject({ profile: 'api' });
  });

  test.skipIf(!hasCorpus).each([
    ['test-case-1', 'The documents match their hashes'],
    ['test-case-2', 'the documents give the trusted root'],
    ['test-case-5', 'The documents match their hashes'],
  ])('the real catalog %s, the advice is that %s', async (name, advice) => {
    const folder = copyOf(corpusPath('stac/pystac/catalogs', name));
    const { root } = await stampCatalog(folder);
    expect((await verifyStac(await normalized(folder), { root })).advice).toContain(advice);
  });
});
