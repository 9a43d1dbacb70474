// test/interop/stac-pystac.test.ts holds these explanations against pystac itself.
import { hash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import canonicalize from 'canonicalize';
import { expect, test } from 'vitest';
import { stampCatalog, verifyStac } from '../../src/stac/index.js';
import { verify } from '../../src/verify/index.js';
import { smallCatalog } from '../support/stac.js';

/** An item as pystac saves it: in its order of fields, as STAC 1.1.0, and with its own spelling of the time. */
function asSaved({ type, stac_version: _, stac_extensions, id, geometry, ...rest }) {
  const properties = { ...rest.properties, datetime: rest.properties.datetime.replace('.000Z', 'Z') };
  return { type, stac_version: '1.1.0', stac_extensions, id, geometry, ...rest, properties };
}

async function saved(change = (_document) => {}) {
  const catalog = smallCatalog();
  const { root } = await stampCatalog(catalog.folder);
  catalog.edit('a/1.json', change);
  catalog.write('a/1.json', asSaved(catalog.read('a/1.json')));
  const one = verify(catalog.read('merkle-proofs/a/1.json'), { root, entry: readFileSync(catalog.path('a/1.json')) });
  return { one: await one.catch(({ message }) => message), all: await verifyStac(catalog.folder, { root }) };
}

test("an item that pystac has saved fails, with the fields' earlier values and advice", async () => {
  const { one, all } = await saved();
  const fields = 'stac_version (was "1.0.0"), properties.datetime (was "2024-01-02T00:00:00.000Z")';
  expect(one).toContain(fields);
  expect(all).toMatchObject({
    status: 'failed',
    findings: [{ kind: 'changed', file: 'a/1.json', detail: expect.stringContaining(fields) }, { kind: 'root' }],
    advice: expect.stringMatching(/stamp after the last save.*give the trusted root/),
  });
});

test.each([
  ['a changed field', (d) => Object.assign(d.properties, { gsd: 2 })],
  ['a new field', (d) => Object.assign(d, { extra: 1 })],
  ['another time', (d) => Object.assign(d.properties, { datetime: '2024-01-02T00:00:00.001000Z' })],
])('%s is never put down to pystac', async (_name, change) => {
  const { one, all } = await saved(change);
  expect([all.status, all.advice]).toEqual(['failed', undefined]);
  expect(one + JSON.stringify(all)).not.toContain('as if pystac');
});

test("the trusted root is not claimed beside another object's new field, which no root covers", async () => {
  const { folder, read, write, edit } = smallCatalog();
  const { root } = await stampCatalog(folder);
  write('a/1.json', asSaved(read('a/1.json')));
  edit('a/2.json', (d) => Object.assign(d, { extra: 1 }));
  expect((await verifyStac(folder, { root })).advice).toMatch(/explain 1 object\..*as files\.$/);
});

test("an edit with a new hash cannot hide behind pystac's changes", async () => {
  const { one, all } = await saved((document) => {
    const { 'merkle:object_hash': _, ...properties } = Object.assign(document.properties, { gsd: 2 });
    document.properties['merkle:object_hash'] = hash(
      'sha256',
      canonicalize({ ...document, properties, links: undefined }),
    );
  });
  expect(one).not.toContain('as if pystac');
  expect(all.advice).toContain('do not give the trusted root');
});
