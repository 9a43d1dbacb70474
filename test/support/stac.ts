import { mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { onTestFinished } from 'vitest';
import { tempFolder } from './logs.js';
import { startTreering, whenServing } from './process.js';

/** A small triangle at (n, n), on day n + 1 of 2024. */
export const item = (n, extra = {}) => ({
  type: 'Feature',
  stac_version: '1.0.0',
  id: `item-${n}`,
  geometry: {
    type: 'Polygon',
    coordinates: [
      [
        [n, n],
        [n + 0.5, n],
        [n, n + 0.5],
        [n, n],
      ],
    ],
  },
  bbox: [n, n, n + 0.5, n + 0.5],
  properties: { datetime: new Date(Date.UTC(2024, 0, n + 1)).toISOString(), title: 'Tōtara', gsd: 0.000001 },
  assets: {},
  links: [],
  ...extra,
});

const container = (type, id, links) => ({
  type,
  stac_version: '1.0.0',
  id,
  description: id,
  links: links.map(([rel, href]) => ({ rel, href })),
});
export const collection = (id, links = []) => ({
  ...container('Collection', id, links),
  license: 'CC0-1.0',
  extent: { spatial: { bbox: [[0, 0, 90, 90]] }, temporal: { interval: [['2024-01-01T00:00:00Z', null]] } },
});

/** A root catalog over the collections a (three items) and, through a catalog, b (one item with an asset) and an empty one. */
export function smallCatalog() {
  const folder = tempFolder();
  const path = (name) => join(folder, name);
  const read = (name) => JSON.parse(readFileSync(path(name), 'utf8'));
  function write(name, content) {
    mkdirSync(dirname(path(name)), { recursive: true });
    writeFileSync(path(name), typeof content === 'string' ? content : `${JSON.stringify(content, null, 2)}\n`);
  }
  function edit(name, change) {
    const document = read(name);
    change(document);
    write(name, document);
  }
  write(
    'catalog.json',
    container('Catalog', 'root', [
      ['child', './a/collection.json'],
      ['child', 'sub/catalog.json'],
    ]),
  );
  write(
    'a/collection.json',
    collection(
      'a',
      [0, 1, 2].map((n) => ['item', `./${n}.json`]),
    ),
  );
  for (const n of [0, 1, 2]) write(`a/${n}.json`, item(n));
  write(
    'sub/catalog.json',
    container('Catalog', 'sub', [
      ['child', 'b%20b/collection.json'],
      ['child', 'empty.json'],
    ]),
  );
  write('sub/empty.json', collection('empty'));
  write('sub/b b/collection.json', collection('b', [['item', '0.json']]));
  write(
    'sub/b b/0.json',
    item(3, {
      id: '../item-0',
      assets: { data: { href: './data.tif' }, far: { href: 'https://example.com/far.tif' } },
    }),
  );
  write('sub/b b/data.tif', 'pixels');
  return { folder, path, read, write, edit };
}

export const contentsOf = (folder) =>
  Object.fromEntries(
    readdirSync(folder, { recursive: true, encoding: 'utf8' })
      .filter((name) => statSync(join(folder, name)).isFile())
      .map((name) => [name, readFileSync(join(folder, name), 'latin1')]),
  );

export async function stacServer(args = [], data = tempFolder()) {
  const call = ['stac', 'serve', '--data', data, '--port', '0', '--json', ...args];
  const server = await whenServing(startTreering(call));
  onTestFinished(() => server.stop());
  async function send(method, path, body?, token = server.token) {
    const response = await fetch(new URL(path, server.url), {
      method,
      body: body && JSON.stringify(body),
      headers: { authorization: `Bearer ${token}` },
    });
    return { status: response.status, body: await response.json() };
  }
  return { ...server, data, send, get: async (path) => (await send('GET', path)).body };
}
