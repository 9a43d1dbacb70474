import { readFileSync, rmSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { stampCatalog } from '../../src/stac/index.js';
import { standIn, TOKEN, tempServer } from '../support/logs.js';
import { treering } from '../support/process.js';
import { collection, item, smallCatalog, stacServer } from '../support/stac.js';

/** A small catalog and an empty API. */
async function setUp() {
  const [catalog, api] = [smallCatalog(), await stacServer()];
  const loadFrom = (source, ...flags) =>
    treering(['stac', 'load', source, '--url', api.url, '--token', api.token, ...flags]);
  const held = async () => (await api.get('/collections')).collections.map((each) => [each.id, each['merkle:root']]);
  return { ...catalog, api, held, loadFrom, load: (...flags) => loadFrom(catalog.folder, ...flags) };
}

/** Passes a request on to an API. */
async function forward(request, path, { url }) {
  const body = request.method === 'GET' ? undefined : await request.text();
  const headers = { authorization: request.headers.get('authorization') ?? '' };
  return fetch(url + path, { method: request.method, headers, body });
}

const retitle = ({ properties }) => Object.assign(properties, { title: 'Edited' });
function unstamp(document) {
  for (const fields of [document, document.properties ?? {}])
    for (const name of Object.keys(fields)) if (name.startsWith('merkle:')) delete fields[name];
}

describe('a stamped catalog', () => {
  test.each([
    ['an edited item', ({ edit }) => edit('a/1.json', retitle), /CHANGED: a\/1.json \(item-1\)/],
    ['an edited item without its hash', ({ write }) => write('a/1.json', item(9)), /a\/1.json \(item-9\)/],
    ['an unlinked item', ({ edit }) => edit('a/collection.json', ({ links }) => links.shift()), /REMOVED: a\/0.json/],
    ['a deleted item', ({ path }) => rmSync(path('a/2.json')), /MISSING: a\/2.json/],
    [
      'an edited item below a root without hashes',
      ({ edit }) => [edit('catalog.json', unstamp), edit('a/1.json', retitle)],
      /CHANGED: a\/1.json/,
    ],
    [
      'an edited item with no stamped container above it',
      ({ edit }) => [edit('catalog.json', unstamp), edit('a/collection.json', unstamp), edit('a/1.json', retitle)],
      /CHANGED: a\/1.json/,
    ],
  ])('is refused for %s, and nothing is sent', async (_, tamper, finding) => {
    const place = await setUp();
    await stampCatalog(place.folder);
    tamper(place);
    const { code, stderr } = await place.load();
    expect([code, await place.held()]).toEqual([1, []]);
    expect(stderr).toMatch(finding);
  });

  test.each(['v1.1', 'draft'])(
    'of the profile %s loads whole, in part, or edited with --skip-verify',
    async (profile) => {
      const { folder, path, edit, load, loadFrom } = await setUp();
      await stampCatalog(folder, { profile });
      expect(await loadFrom(path('a/collection.json'))).toMatchObject({ code: 0 });
      expect(await load()).toMatchObject({ code: 0, stderr: expect.stringContaining('self-consistent') });
      edit('a/1.json', retitle);
      expect([(await load('--update')).code, (await load('--update', '--skip-verify')).code]).toEqual([1, 0]);
    },
  );

  test('that was edited and stamped again, or stripped of its hashes, fails against --root and --keys', async () => {
    const { folder, path, edit, write, load, held } = await setUp();
    const { log, app } = await tempServer();
    const logUrl = await standIn(async (request, route) =>
      app.request(route, {
        method: request.method,
        headers: request.headers,
        body: request.body && (await request.text()),
      }),
    );
    write('keys', JSON.stringify(await log.keys()));
    const trusting = async (root) => [(await load('--root', root)).code, (await load('--keys', path('keys'))).code];
    expect(await trusting('0'.repeat(64))).toEqual([1, 1]);
    const stamped = await treering(['stac', 'stamp', folder, '--url', logUrl, '--token', TOKEN, '--json']);
    const { root } = JSON.parse(stamped.stdout);
    const seal = readFileSync(path('merkle-seal.json'), 'utf8');
    expect(await trusting(root)).toEqual([0, 0]);
    const before = await held();
    edit('a/1.json', retitle);
    await stampCatalog(folder);
    write('merkle-seal.json', seal);
    expect([await trusting(root), await held()]).toEqual([[1, 1], before]);
    expect((await load('--root', root, '--skip-verify')).code).toBe(2);
  });

  test('is sent as it was checked, even if its web server answers otherwise later', async () => {
    const { folder, path, api, loadFrom } = await setUp();
    const { root } = await stampCatalog(folder);
    const served = new Set();
    const site = await standIn((_, route) => {
      const text = readFileSync(path(decodeURIComponent(route)), 'utf8');
      const isRepeat = served.has(route);
      served.add(route);
      return new Response(isRepeat ? text.replace('Tōtara', 'Edited') : text);
    });
    expect(await loadFrom(`${site}/catalog.json`, '--root', root)).toMatchObject({ code: 0 });
    expect((await api.get('/collections/a/items/item-1')).properties.title).toBe('Tōtara');
  });

  test('stops at a file that is edited after it was checked', async () => {
    const { folder, edit, api } = await setUp();
    await stampCatalog(folder);
    const proxy = await standIn((request, route) => {
      if (request.method === 'POST') edit('a/1.json', retitle);
      return forward(request, route, api);
    });
    const { code, stderr } = await treering(['stac', 'load', folder, '--url', proxy, '--token', api.token]);
    expect([code, (await api.get('/search?ids=item-1')).features]).toEqual([2, []]);
    expect(stderr).toMatch(/a\/1.json: it changed while/);
  });
});

test('each changed object is named and nothing is sent, until --update replaces just those', async () => {
  const { edit, write, load, api, held } = await setUp();
  await load();
  const [before, untouched] = [await held(), await api.get('/collections/a/items/item-0')];
  edit('a/1.json', retitle);
  edit('sub/b b/0.json', retitle);
  write('a/9.json', item(9));
  edit('a/collection.json', (a) => [
    a.links.unshift({ rel: 'item', href: '9.json' }),
    Object.assign(a, { title: 'New' }),
  ]);
  const refused = await load('--json');
  expect([refused.code, await held()]).toEqual([2, before]);
  const failures = JSON.parse(refused.stdout).findings.filter(({ isWarning }) => !isWarning);
  expect(failures.map(({ file }) => file)).toEqual(['a/collection.json', 'a/1.json', 'sub/b b/0.json']);
  expect(failures[0].detail).toContain('--update');

  expect(JSON.parse((await load('--update', '--json')).stdout)).toMatchObject({ items: 5, added: 1, updated: 2 });
  expect((await api.get('/collections/a')).title).toBe('New');
  expect((await api.get('/search?query={"title":"Edited"}')).features.map(({ id }) => id)).toEqual([
    'item-1',
    '../item-0',
  ]);
  expect(await api.get('/collections/a/items/item-0')).toEqual(untouched);
  expect((await treering(['stac', 'verify', `${api.url}/collections/a/items/item-1`])).code).toBe(0);
  expect(JSON.parse((await load('--update', '--json')).stdout)).toMatchObject({ items: 5, added: 0, updated: 0 });
});

test('all that the API would refuse is named by its file before anything is sent', async () => {
  const { edit, write, load, held } = await setUp();
  const bad = {
    time: item(10, { properties: { datetime: '2024-01-01' } }),
    ring: item(11, {
      geometry: {
        type: 'Polygon',
        coordinates: [
          [
            [0, 0],
            [1, 0],
            [1, 1],
            [0, 1],
          ],
        ],
      },
    }),
    large: item(12, { padding: 'x'.repeat(1024 * 1024) }),
    twin: item(13, { id: '../item-0' }),
    link: item(14, { links: [null] }),
  };
  for (const [name, document] of Object.entries({ ...bad, copy: item(15), same: item(15) })) {
    write(`sub/b b/${name}.json`, document);
    edit('sub/b b/collection.json', ({ links }) => links.push({ rel: 'item', href: `${name}.json` }));
  }
  write('sub/empty.json', { ...collection('empty'), license: undefined });
  const { code, stdout } = await load('--json', '--base-url', 'https://example.com');
  expect([code, await held()]).toEqual([2, []]);
  expect(Object.fromEntries(JSON.parse(stdout).findings.map(({ file, detail }) => [file, detail]))).toEqual({
    'sub/b b/time.json': expect.stringContaining('properties.datetime'),
    'sub/b b/ring.json': expect.stringContaining('ring'),
    'sub/b b/large.json': expect.stringContaining('limit'),
    'sub/b b/twin.json': expect.stringContaining('sub/b b/0.json'),
    'sub/b b/link.json': expect.stringContaining('links.0'),
    'sub/empty.json': expect.stringContaining('license'),
  });
});

test('a load that the network stops says how far it came, and the next one finishes through a small proxy', async () => {
  const { folder, api } = await setUp();
  let isBroken = true;
  const proxy = await standIn(async (request, route) => {
    if (isBroken && route === '/collections/b/items') return new Response('', { status: 502 });
    if (!isBroken && (await request.clone().text()).length > 700) return new Response('', { status: 413 });
    return forward(request, route, api);
  });
  const load = ({ token }) => treering(['stac', 'load', folder, '--url', proxy, '--token', token, '--retries', '0']);
  expect(await load(api)).toMatchObject({ code: 3, stderr: expect.stringMatching(/3 of 4 items.*load again.*"b"/) });
  isBroken = false;
  expect(await load(api)).toMatchObject({ code: 0 });
  Object.assign(api, await stacServer());
  expect([(await load(api)).code, (await api.get('/search')).numberReturned]).toEqual([0, 4]);
});

test('--collection adds to a collection that is there, and leaves its description alone', async () => {
  const { edit, write, load, api } = await setUp();
  await api.send('POST', '/collections', collection('loose'));
  write('loose.json', item(8));
  edit('catalog.json', ({ links }) => links.push({ rel: 'item', href: 'loose.json' }));
  expect(await load('--collection', '..')).toMatchObject({ code: 2, stderr: expect.stringContaining('cannot be') });
  for (const flags of [[], ['--update']]) expect((await load('--collection', 'loose', ...flags)).code).toBe(0);
  expect(await api.get('/collections/loose')).toMatchObject({ description: 'loose', 'merkle:tree_height': 1 });
});

test('no relative link reaches the API, and --base-url with --update mends what was left', async () => {
  const { edit, load, api } = await setUp();
  const license = { rel: 'license', href: '../LICENSE.txt' };
  edit('a/collection.json', ({ links }) => links.push(license));
  edit('a/1.json', (one) => {
    one.links = [license, { rel: 'derived_from', href: '../sub/b b/0.json' }, { rel: 'via', href: 's3://bucket/x' }];
    one.assets = { data: { href: 'https://example.com/1.tif', alternate: { local: { href: '1.tif' } } } };
  });
  async function hrefs() {
    const [one, a] = [await api.get('/collections/a/items/item-1'), await api.get('/collections/a')];
    return [...one.links.slice(5), ...a.links.slice(4), one.assets.data.alternate.local].map(({ href }) => href);
  }
  const { stderr } = await load();
  expect(stderr).toMatch(/2 relative links.*left out.*--base-url/);
  expect(stderr).toMatch(/2 assets.*--base-url/);
  expect(await hrefs()).toEqual([`${api.url}/collections/b/items/..%2Fitem-0`, 's3://bucket/x', '1.tif']);
  expect((await load('--base-url', 'https://example.com/c', '--update')).code).toBe(0);
  expect(await hrefs()).toEqual([
    'https://example.com/c/LICENSE.txt',
    'https://example.com/c/sub/b%20b/0.json',
    's3://bucket/x',
    'https://example.com/c/LICENSE.txt',
    'https://example.com/c/a/1.tif',
  ]);
});

test('a collection that was saved from another API loads, unless one of its items was edited', async () => {
  const { write, edit, path, load, api } = await setUp();
  await load();
  const links = [{ rel: 'item', href: 'one.json' }];
  write('saved/collection.json', { ...(await api.get('/collections/a')), links });
  write('saved/one.json', await api.get('/collections/a/items/item-1'));
  const other = await stacServer();
  const copy = () => treering(['stac', 'load', path('saved'), '--url', other.url, '--token', other.token]);
  expect((await copy()).code).toBe(0);
  edit('saved/one.json', retitle);
  expect(await copy()).toMatchObject({ code: 1, stderr: expect.stringContaining('CHANGED: one.json') });
});

test('a URL that is no STAC API is named as the cause', async () => {
  const url = await standIn(() => new Response('<html>'));
  const { code, stderr } = await treering(['stac', 'load', smallCatalog().folder, '--url', url]);
  expect([code, stderr]).toEqual([2, expect.stringContaining('does not answer as a STAC API')]);
});
