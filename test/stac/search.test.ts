import { describe, expect, test } from 'vitest';
import { collection, item, stacServer } from '../support/stac.js';

const at = (id, x, y = 0, ...z) => item(0, { id, geometry: { type: 'Point', coordinates: [x, y, ...z] } });
const having = (id, properties) => item(0, { id, properties: { datetime: '2024-01-01T00:00:00Z', ...properties } });
const nextOf = ({ links }) => links.find(({ rel }) => rel === 'next');

/** Serves these collections. `found` follows a search through all its pages: by GET for a path, or else by POST. */
async function serving(collections) {
  const server = await stacServer();
  for (const [id, items] of Object.entries(collections)) {
    await server.send('POST', '/collections', collection(id));
    expect((await server.send('POST', `/collections/${id}/items`, items)).status).toBe(201);
  }
  const ask = (search) =>
    typeof search === 'string' ? server.send('GET', search) : server.send('POST', '/search', search);
  async function found(search) {
    const { status, body } = await ask(search);
    expect(status, body.detail).toBe(200);
    const [ids, next] = [body.features.map(({ id }) => id).join(' '), nextOf(body)];
    return next ? `${ids} ${await found(next.body ?? next.href)}` : ids;
  }
  async function refusal(search) {
    const { status, body } = await ask(search);
    expect(status, JSON.stringify(search)).toBe(400);
    return body.detail;
  }
  return { ...server, found, refusal };
}

const SCENES = [
  having('a', { 'eo:cloud_cover': 9, platform: 'Landsat-8', instruments: ['oli', 'tirs'], path: '042', day: true }),
  having('b', { 'eo:cloud_cover': 10, platform: 'sentinel-2a', datetime: '2024-01-01T03:00:00+05:00', day: false }),
  having('c', {
    'eo:cloud_cover': 80,
    platform: 'SENTINEL-2B',
    datetime: '2024-01-01T00:00:00.5Z',
    by: { name: 'É%' },
  }),
  having('d', { datetime: null, start_datetime: '2023-06-01T00:00:00Z', end_datetime: '2025-01-01T00:00:00Z' }),
  having('e', { 'eo:cloud_cover': 9, start_datetime: '2020-01-01T00:00:00Z', end_datetime: '2024-02-01T00:00:00Z' }),
];

describe('the Query extension', () => {
  test('each operator selects what its specification says, by POST and by GET', async () => {
    const { found } = await serving({ c: SCENES });
    for (const [query, ids] of [
      [{ 'eo:cloud_cover': { lt: 10 } }, 'a e'],
      [{ 'eo:cloud_cover': { gt: 9, lte: 80 } }, 'b c'],
      [{ 'properties.eo:cloud_cover': { gte: 10 }, platform: { endsWith: '2b' } }, 'c'],
      // pystac-client sends the numbers of "eo:cloud_cover<10" as text.
      [{ 'eo:cloud_cover': { lt: '10' } }, 'a e'],
      [{ 'eo:cloud_cover': { eq: '80' } }, 'c'],
      [{ 'eo:cloud_cover': { eq: null } }, 'd'],
      [{ 'eo:cloud_cover': { neq: 9 } }, 'b c d'],
      [{ platform: 'landsat-8' }, 'a'],
      [{ platform: { startsWith: 'Sentinel' } }, 'b c'],
      [{ platform: { contains: '%' } }, ''],
      [{ platform: { in: ['LANDSAT-8', 'sentinel-2b', 3] } }, 'a c'],
      [{ platform: { in: [] } }, ''],
      [{ platform: { gt: 5 } }, ''],
      [{ instruments: { eq: 'tirs' } }, 'a'],
      [{ path: { eq: 42 } }, 'a'],
      [{ path: { eq: '42' } }, ''],
      [{ day: { eq: false } }, 'b'],
      [{ 'by.name': { contains: 'é%' } }, 'c'],
      [{ datetime: { lt: '2024-01-01T00:00:00Z' } }, 'b'],
      [{ datetime: { eq: '2023-12-31T22:00:00Z' } }, 'b'],
      [{ datetime: { gt: '2024-01-01' } }, 'c'],
      [{ id: { in: ['a', 'd'] }, collection: 'c' }, 'a d'],
      [{ constructor: { neq: null } }, ''],
      [JSON.parse('{"__proto__":{"eq":1}}'), ''],
    ]) {
      const text = JSON.stringify(query);
      expect(await found({ query, limit: 2 }), text).toBe(ids);
      expect(await found(`/collections/c/items?query=${encodeURIComponent(text)}`), text).toBe(ids);
    }
  });

  test('a query that cannot be understood is refused, with the cause', async () => {
    const { refusal } = await serving({});
    expect(await refusal({ query: { gsd: { ne: 1 } } })).toMatch(/gsd.*"ne".*neq/);
    expect(await refusal({ query: { gsd: { in: 1 } } })).toMatch(/gsd\.in/);
    expect(await refusal({ query: { gsd: [1, 2] } })).toMatch(/gsd/);
    expect(await refusal({ query: { 'assets.a.type': 'x' } })).toMatch(/id, collection or a property/);
    expect(await refusal({ query: ['gsd<1'] })).toMatch(/query/);
    expect(await refusal('/search?query=gsd<1')).toMatch(/query must be JSON/);
    const many = Object.fromEntries(Array.from({ length: 101 }, (_, n) => [n, 1]));
    expect(await refusal({ query: many })).toMatch(/100/);
  });
});

describe('the Sort extension', () => {
  test('items come in the order asked for, however small the pages are', async () => {
    const { found, refusal } = await serving({ c: SCENES, b: [having('f', { 'eo:cloud_cover': 0 })] });
    for (const [sortby, ids] of [
      ['properties.datetime', 'd b a e f c'],
      ['-datetime', 'c f e a b d'],
      ['-datetime,+id', 'c a e f b d'],
      ['%2Beo:cloud_cover', 'f a e b c d'],
      ['-properties.eo:cloud_cover,id', 'c b a e f d'],
      ['-id', 'f e d c b a'],
      ['collection&sortby=-id', 'f e d c b a'],
      ['platform', 'a c b d e f'],
    ]) {
      for (const limit of [1, 4]) expect(await found(`/search?limit=${limit}&sortby=${sortby}`), sortby).toBe(ids);
    }
    const sortby = [{ field: 'properties.eo:cloud_cover', direction: 'desc' }, { field: 'id' }];
    expect(await found({ sortby, limit: 1, collections: ['c'], query: { id: { neq: 'b' } } })).toBe('c a e d');
    expect(await refusal('/search?sortby=geometry')).toMatch(/id, collection or a property/);
    expect(await refusal({ sortby: [{ field: 'id', direction: 'down' }] })).toMatch(/direction/);
    expect(await refusal('/search?sortby=a,b,c,d,e,f,g,h,i')).toMatch(/8/);
  });

  test('a next link can be followed twice, after a restart, and after its neighbours have changed', async () => {
    const ranked = (id, rank) => having(id, { rank });
    const { get, send, found, refusal, stop, data } = await serving({ c: [...'abcdefg'].map(ranked) });
    const { search } = new URL(nextOf(await get('/search?sortby=-rank&limit=2')).href);
    await send('PUT', '/collections/c/items/f', ranked('f', 99));
    await send('PUT', '/collections/c/items/d', ranked('d', 50));
    expect([await found(`/search${search}`), await found(`/search${search}`)]).toEqual(['e c b a', 'e c b a']);
    expect(await refusal(`/search${search.replace('sortby=-rank', '')}`)).toMatch(/next link/);
    expect(await refusal('/search?sortby=rank&token=3')).toMatch(/next link/);
    await stop();
    const restarted = await stacServer([], data);
    expect((await restarted.get(`/search${search}`)).features.map(({ id }) => id)).toEqual(['e', 'c']);
  });
});

test('no parameter that would select other items is ignored', async () => {
  const { found, refusal, send, get } = await serving({ c: SCENES, other: [having('z', {})] });
  expect(await refusal('/search?filter=gsd<1')).toMatch(/"filter".*use query/);
  expect(await refusal({ filter: { op: '=', args: [] } })).toMatch(/"filter".*use query/);
  for (const name of ['q', 'page', 'offset', 'collection', 'platform', 'crs', 'f', '__proto__']) {
    for (const search of [`/search?${name}=x`, `/collections/c/items?${name}=x`, { [name]: 'x' }])
      expect(await refusal(search)).toContain(`"${name}"`);
  }
  expect(await refusal('/search?bbox=0,0,1,1&bbox=2,2,3,3')).toMatch(/"bbox".*once/);
  expect(await refusal('/collections?sortby=-id')).toContain('"sortby"');
  expect((await send('POST', '/search?ids=a', {})).body.detail).toMatch(/"ids".*body/);

  expect(await found('/search?ids=a&ids=c,e&ids=a&limit=1&limit=1')).toBe('a c e');
  expect(await found('/search?collections=other&collections=c&ids=a,z&limit=1')).toBe('a z');
  expect(await found('/collections/c/items?collections=other')).toBe('');
  expect(await found('/search?ids=a&f=json&fields=-links&filter-lang=cql2-text&filter=&query=&sortby=')).toBe('a');
  expect(await found({ ids: ['a'], filter: null, query: {}, sortby: [], conf: {}, fields: { include: ['id'] } })).toBe(
    'a',
  );
  const first = await get('/collections?limit=1');
  const second = await get(nextOf(first).href);
  expect([first, second].map(({ collections }) => collections.map(({ id }) => id))).toEqual([['c'], ['other']]);
});

test('a longitude beyond ±180 is the same place as the one within, in an item or in a search', async () => {
  const across = {
    type: 'LineString',
    coordinates: [
      [178, 20],
      [183, 20],
    ],
  };
  const { found } = await serving({
    c: [
      at('190', 190),
      at('-170', -170),
      at('-185', -185),
      at('355', 355),
      at('-180', -180, 40),
      item(0, { id: 'across', geometry: across }),
    ],
  });
  for (const [bbox, ids] of [
    ['-171,-1,-169,1', '190 -170'],
    ['189,-1,191,1', '190 -170'],
    ['909,-1,911,1', '190 -170'],
    ['174,-1,176,1', '-185'],
    ['-10,-1,10,1', '355'],
    ['170,-1,-160,1', '190 -170 -185'],
    ['350,-1,10,1', '355'],
    ['-179,19,-178,21', 'across'],
    ['-176,19,177,21', ''],
    ['170,39,180,41', ''],
    ['-180,-90,180,90', '190 -170 -185 355 -180 across'],
  ]) {
    expect(await found(`/search?bbox=${bbox}`), bbox).toBe(ids);
  }
  expect(await found({ intersects: { type: 'Point', coordinates: [-178, 20] } })).toBe('across');
});

test('a bbox of six numbers also selects by elevation, which is 0 for an item without one', async () => {
  const cloud = { ...at('cloud', 1, 1), bbox: [1, 1, 200, 1, 1, 900] };
  const { found, refusal } = await serving({ c: [at('flat', 1, 1), at('peak', 1, 1, 800), cloud] });
  expect(await found('/search?bbox=0,0,-5,2,2,5')).toBe('flat');
  expect(await found('/search?bbox=0,0,700,2,2,850')).toBe('peak cloud');
  expect(await refusal('/search?bbox=0,0,5,2,2,1')).toMatch(/elevation/);
});

test('an item that ends before it starts is refused by its id, when added or corrected', async () => {
  const { send } = await serving({ c: SCENES });
  const backwards = { start_datetime: '2024-01-01T00:00:00Z', end_datetime: '2024-01-01T01:00:00+02:00' };
  for (const answer of [
    await send('POST', '/collections/c/items', [having('new', {}), having('a', backwards)]),
    await send('PUT', '/collections/c/items/a', having('a', backwards)),
  ]) {
    expect(answer).toMatchObject({
      status: 400,
      body: { detail: expect.stringMatching(/"a".*start_datetime is after/) },
    });
  }
});

test('the landing page declares the extensions, and links to a page that describes each route', async () => {
  const { get, url } = await stacServer(['--public-url', 'https://example.com/a&b']);
  const { conformsTo, links } = await get('/');
  for (const name of ['item-search#query', 'item-search#sort', 'ogcapi-features#query', 'ogcapi-features#sort'])
    expect(conformsTo).toContain(`https://api.stacspec.org/v1.0.0/${name}`);
  expect(links).toContainEqual({ rel: 'service-doc', type: 'text/html', href: 'https://example.com/a&b/api.html' });
  const response = await fetch(`${url}/api.html`);
  const page = await response.text();
  expect(response.headers.get('content-type')).toMatch(/^text\/html/);
  for (const text of [...Object.keys((await get('/api')).paths), 'sortby', 'a&amp;b/api']) expect(page).toContain(text);
});
