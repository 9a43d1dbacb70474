import { join } from 'node:path';
import { Validator } from '@seriousme/openapi-schema-validator';
import canonicalize from 'canonicalize';
import { expect, onTestFinished, test, vi } from 'vitest';
import { openSqlite } from '../../src/io/sqlite.js';
import { Area } from '../../src/stac/api/area.js';
import { StacDatabase } from '../../src/stac/api/database.js';
import { search } from '../../src/stac/api/search.js';
import { searchInBody } from '../../src/stac/api/search-input.js';
import { stampCatalog, verifyStac } from '../../src/stac/index.js';
import { verify } from '../../src/verify/index.js';
import { freePort, servedFolder, standIn, TOKEN, tempServer } from '../support/logs.js';
import { treering } from '../support/process.js';
import { hex, sha256 } from '../support/reference.js';
import { collection, item, smallCatalog, stacServer } from '../support/stac.js';

const twice = (text) => hex(sha256(sha256(Buffer.from(text))));
const hashOf = ({ properties: { 'merkle:object_hash': _, ...properties }, ...rest }) =>
  twice(canonicalize({ ...rest, properties }));
/** Level by level, carrying an odd node up. */
const rootOf = (layer) =>
  layer.length === 1
    ? layer[0]
    : rootOf(layer.flatMap((left, i) => (i % 2 ? [] : layer[i + 1] ? twice(left + layer[i + 1]) : left)));
const hrefOf = ({ links }, rel) => links.find((link) => link.rel === rel)?.href;

test('each item is proved against each root since it came, until a correction', async () => {
  const { send, get, url, data } = await stacServer();
  expect((await send('POST', '/collections', collection('c'), 'wrong')).status).toBe(401);
  expect((await send('POST', '/collections', collection('c'))).status).toBe(201);
  const [items, roots] = [[], []];
  for (let n = 0; n < 13; n++) {
    const { status, body } = await send(
      'POST',
      '/collections/c/items',
      item(n, {
        id: `é/${n}%`,
        links: [
          { rel: 'self', href: 'old' },
          { rel: 'license', href: 'kept' },
        ],
      }),
    );
    expect([status, body.properties['merkle:object_hash'], await get(hrefOf(body, 'self'))]).toEqual([
      201,
      hashOf(body),
      body,
    ]);
    items.push(body);
    roots.push(rootOf(items.map(hashOf)));
    expect(await get('/collections/c')).toMatchObject({
      'merkle:root': roots[n],
      'merkle:root_method': 'sha256',
      'merkle:tree_height': Math.ceil(Math.log2(n + 1)) + 1,
    });
  }
  expect(items[0].links.map(({ rel }) => rel)).toEqual([
    'self',
    'root',
    'parent',
    'collection',
    'merkle-proof',
    'license',
  ]);
  for (const [n, entry] of items.entries()) {
    for (const root of roots.slice(n))
      await verify(await get(`${hrefOf(entry, 'merkle-proof')}/${root}`), { root, entry });
  }
  const self = hrefOf(items[4], 'self');
  expect(
    [
      await verifyStac(self, { root: roots[6] }),
      await verifyStac(self),
      await verifyStac(self, { root: roots[2] }),
    ].map(({ status }) => status),
  ).toEqual(['verified', 'self-consistent', 'failed']);
  expect(await verifyStac(self, { root: Buffer.from(roots[6], 'hex').toString('base64') })).toMatchObject({
    status: 'verified',
    kind: 'item',
  });
  await expect(verifyStac(`${url}/collections/c`)).rejects.toThrow(/one of its items/);
  const swapping = await standIn(() => Response.json(items[4]));
  expect((await verifyStac(`${swapping}/collections/c/items/other`, { root: roots[6] })).findings).toMatchObject([
    { detail: expect.stringContaining('not the one that its URL names') },
  ]);
  const proof = await get(hrefOf(items[4], 'merkle-proof'));
  await expect(verify({ ...proof, index: 5 }, { root: roots[12] })).rejects.toMatchObject({ step: 'inclusion' });

  const corrected = item(50, { id: items[4].id });
  expect([
    (await send('POST', '/collections/c/items', items[4])).status,
    (await send('POST', '/collections/c/items', corrected)).status,
  ]).toEqual([200, 409]);
  items[4] = (await send('PUT', self, corrected)).body;
  expect((await get('/collections/c'))['merkle:root']).toBe(rootOf(items.map(hashOf)));
  expect([
    (await send('GET', `${self}/proof/${roots[12]}`)).status,
    (await get('/search?bbox=50,50,51,51')).numberReturned,
  ]).toEqual([409, 1]);

  expect(await get(`${self}/verify`)).toMatchObject({ verified: true, algorithm: 'sha256' });
  const database = openSqlite(join(data, 'stac.db'));
  database.prepare("UPDATE items SET json = replace(json, 'Tōtara', 'Totara') WHERE leaf_index = 4").run();
  database.close();
  expect(await send('GET', `${self}/verify`)).toMatchObject({
    status: 200,
    body: { verified: false, match_details: { item_hash_match: false, root_hash_match: false } },
  });
  expect(await treering(['stac', 'verify', self])).toMatchObject({
    code: 1,
    stdout: expect.stringContaining('CHANGED'),
  });
  expect(await new Validator().validate(await get(`${url}/api`))).toEqual({ valid: true });
});

test('a search that runs out of time ends its page, and never gives an empty one', async () => {
  const { send, stop, data } = await stacServer();
  await send('POST', '/collections', collection('c'));
  await send(
    'POST',
    '/collections/c/items',
    [0, 1, 2].map((n) => item(n)),
  );
  await stop();
  const database = new StacDatabase(data);
  let now = 0;
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => now);
  // Each comparison of an item with the search's area takes four seconds.
  const { comparisons } = Area.prototype;
  const slow = vi.spyOn(Area.prototype, 'comparisons').mockImplementation(function* (each) {
    now += 4000;
    yield* comparisons.call(this, each);
  });
  onTestFinished(() => [clock.mockRestore(), slow.mockRestore(), database.close()]);
  const first = await search(database, { bbox: [0, 0, 9, 9] });
  const second = await search(database, { bbox: [0, 0, 9, 9], token: first.next });
  expect([first, second].map(({ items }) => items.map((text) => JSON.parse(text).id))).toEqual([
    ['item-0'],
    ['item-1'],
  ]);
  await expect(search(database, { bbox: [0.4, 0.4, 9, 9] })).rejects.toThrow(/limit of 3000 ms/);
  // A sort that has not seen every item cannot tell which comes first.
  clock.mockImplementation(() => 2000 * now++);
  await expect(search(database, searchInBody({ sortby: 'title' }))).rejects.toThrow(/limit of 15000 ms/);
});

test('search filters by place, time, id and collection, and pages by GET and by POST', async () => {
  const { send, get } = await stacServer();
  const range = { datetime: null, start_datetime: '2020-01-01T00:00:00Z', end_datetime: '2020-12-31T00:00:00Z' };
  const odd = [
    item(0, { id: 'east', geometry: { type: 'Point', coordinates: [179, 0] }, properties: range }),
    item(40, { id: 'nowhere', geometry: null }),
  ];
  for (const [id, features] of [
    ['c', Array.from({ length: 25 }, (_, n) => item(n))],
    ['d', odd],
  ]) {
    await send('POST', '/collections', collection(id));
    expect((await send('POST', `/collections/${id}/items`, { type: 'FeatureCollection', features })).status).toBe(201);
  }
  const idsOf = ({ features }) => features.map(({ id }) => id.replace('item-', '')).join();
  for (const [query, ids] of [
    ['bbox=2.1,2.1,4,4', '2,3,4'],
    ['bbox=2.4,2.4,2.5,2.5', ''],
    ['bbox=2.1,2.1,0,2.1,2.1,9', '2'],
    ['bbox=170,-1,-170,1', 'east'],
    ['intersects={"type":"LineString","coordinates":[[1.1,1.1],[2.1,2.1]]}', '1,2'],
    ['datetime=2024-01-03T01:00:00%2B01:00', '2'],
    ['datetime=2024-01-24T00:00:00Z/..', '23,24,nowhere'],
    ['datetime=../2020-06-01T00:00:00.5Z', 'east'],
    ['ids=east,item-3&collections=c,d', '3,east'],
    ['collections=d&ids=item-3', ''],
  ]) {
    expect(idsOf(await get(`/search?${query}`)), query).toBe(ids);
  }
  const [byGet, byPost] = [[], []];
  for (let href = '/collections/c/items?limit=10&bbox=0,0,19.1,19.1'; href; href = hrefOf(byGet.at(-1), 'next'))
    byGet.push(await get(href));
  for (
    let body = { limit: 10, bbox: [0, 0, 19.1, 19.1] };
    body;
    body = byPost.at(-1).links.find(({ rel }) => rel === 'next')?.body
  )
    byPost.push((await send('POST', '/search', body)).body);
  expect([byGet.map(idsOf), byPost.map(idsOf)]).toEqual(
    Array(2).fill(['0,1,2,3,4,5,6,7,8,9', '10,11,12,13,14,15,16,17,18,19']),
  );

  for (const query of [
    'bbox=1,2,3',
    'bbox=0,5,1,1',
    'limit=0',
    'datetime=2024-02-30T00:00:00Z',
    'datetime=../..',
    'intersects={',
    'token=x',
    'bbox=0,0,1,1&intersects={"type":"Point","coordinates":[0,0]}',
  ]) {
    expect((await send('GET', `/search?${query}`)).status, query).toBe(400);
  }
  const open = {
    type: 'Polygon',
    coordinates: [
      [
        [0, 0],
        [1, 0],
        [1, 1],
        [0, 1],
      ],
    ],
  };
  for (const bad of [{ properties: {} }, { geometry: open }, { collection: 'd' }, { id: '..' }]) {
    expect((await send('POST', '/collections/c/items', [item(30), item(31, bad)])).status).toBe(400);
  }
  expect((await send('GET', '/collections/c/items/item-30')).status).toBe(404);
});

test('a static catalog is loaded, and each root is sealed once the log is back, across a restart', async () => {
  const { log, app } = await tempServer();
  let isDown = true;
  const logUrl = await standIn(async (request, path) =>
    isDown
      ? new Response('', { status: 502 })
      : app.request(path + new URL(request.url).search, {
          method: request.method,
          headers: request.headers,
          body: request.method === 'POST' ? await request.text() : undefined,
        }),
  );
  const flags = ['--url', logUrl, '--token', TOKEN, '--retries', '0'];
  const first = await stacServer(flags);
  const { folder } = smallCatalog();
  const load = () =>
    treering([
      'stac',
      'load',
      folder,
      '--url',
      first.url,
      '--token',
      first.token,
      '--base-url',
      'https://example.com/c',
    ]);
  for (let i = 0; i < 2; i++)
    expect(await load()).toMatchObject({ code: 0, stdout: 'Loaded 4 items in 3 collections.\n' });
  expect((await first.get('/collections/b/items')).features[0].assets.data.href).toBe(
    'https://example.com/c/sub/b%20b/data.tif',
  );
  await first.send('POST', '/collections/a/items', item(7));
  const keys = await log.keys();
  const self = `${first.url}/collections/a/items/item-7`;
  await expect(verifyStac(self, { keys })).rejects.toMatchObject({ code: 'pending' });
  await first.stop();

  const { get } = await stacServer([...flags, '--port', new URL(first.url).port], first.data);
  isDown = false;
  const seal = await get(await vi.waitUntil(async () => hrefOf(await get('/collections/a'), 'merkle-seal'), 30_000));
  expect(await verify(seal, { keys })).toMatchObject({
    entry: { id: 'a', total_leaves: 4, root: (await get('/collections/a'))['merkle:root'] },
  });
  expect([(await log.head()).treeSize, (await verifyStac(self, { keys })).status]).toEqual(['3', 'verified']);
});

test('a server that is too busy for one request leaves the verdict open, and is not called false', async () => {
  const busy = () =>
    Response.json(
      { code: 'overloaded', detail: 'try again later' },
      { status: 503, headers: { 'retry-after': '999' } },
    );
  const inFrontOf = (behind, isRefused) =>
    standIn((_request, path) => (isRefused(path) ? busy() : fetch(behind + path)));

  const { folder } = smallCatalog();
  const { root } = await stampCatalog(folder);
  const files = await servedFolder(folder);
  for (const refused of ['/catalog.json', '/a/1.json', '/merkle-proofs/a/1.json']) {
    const url = await inFrontOf(files, (path) => path === refused);
    expect.soft(await treering(['stac', 'verify', `${url}/`, '--root', root]), refused).toMatchObject({ code: 3 });
  }

  const port = await freePort();
  const url = await inFrontOf(`http://127.0.0.1:${port}`, (path) => path.includes('/proof/'));
  const { send, get } = await stacServer(['--port', port, '--public-url', url]);
  await send('POST', '/collections', collection('c'));
  await send('POST', '/collections/c/items', item(0));
  const earlierRoot = (await get('/collections/c'))['merkle:root'];
  await send('POST', '/collections/c/items', item(1));
  expect(await treering(['stac', 'verify', `${url}/collections/c/items/item-0`, '--root', earlierRoot])).toMatchObject({
    code: 3,
  });
});
