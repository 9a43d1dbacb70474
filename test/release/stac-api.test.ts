import { expect, test } from 'vitest';
import { tempFolder } from '../support/logs.js';
import { buildRelease, current } from '../support/release.js';
import { item, smallCatalog } from '../support/stac.js';

const release = await buildRelease();
const PUBLIC_URL = 'https://stac.example.com';
const serveArgs = () => ['stac', 'serve', '--data', tempFolder(), '--public-url', PUBLIC_URL];
const load = (version, folder, { url }, token, ...flags) =>
  version.output(['stac', 'load', folder, '--url', url, `--token=${token}`, ...flags]);
const get = async ({ url }, path) => (await fetch(new URL(path.replace(PUBLIC_URL, ''), url))).json();
const idsAt = async (server, path) => (await get(server, path)).features.map(({ id }) => id).join(' ');

test("the release's database keeps its items, roots and proofs, and answers the newer searches", async () => {
  const { folder, edit } = smallCatalog();
  edit('a/0.json', ({ links }) => links.push({ rel: 'license', href: '../LICENSE' }));
  const args = serveArgs();
  const before = await release.listen(args);
  await load(release, folder, before, before.token);
  const range = (start_datetime, end_datetime, datetime = null) => ({
    properties: { datetime, start_datetime, end_datetime },
  });
  const odd = [
    item(5, { id: 'backwards', ...range('2022-01-01T00:00:00Z', '2020-01-01T00:00:00Z') }),
    item(6, {
      id: 'long',
      ...range('2010-01-01T00:00:00Z', '2030-01-01T00:00:00Z', '2025-01-01t00:00:00.1234567+01:00'),
    }),
    item(7, { id: 'east', geometry: { type: 'Point', coordinates: [190, 0] } }),
  ];
  const headers = { authorization: `Bearer ${before.token}` };
  const posted = await fetch(new URL('/collections/a/items', before.url), {
    method: 'POST',
    headers,
    body: JSON.stringify(odd),
  });
  expect(posted.status).toBe(201);
  async function contentsOf(server) {
    const { features } = await get(server, '/search?limit=100');
    const proofs = features.map(({ links }) => get(server, links.find(({ rel }) => rel === 'merkle-proof').href));
    return { features, proofs: await Promise.all(proofs), collections: await get(server, '/collections') };
  }
  const contents = await contentsOf(before);
  const next = (await get(before, '/search?limit=5')).links.find(({ rel }) => rel === 'next').href;
  await before.stop();

  const after = await current.listen(args);
  expect(await contentsOf(after)).toEqual(contents);
  expect(await idsAt(after, next)).toBe('long east');
  expect(await idsAt(after, '/collections/a/items?sortby=-datetime')).toBe('long east item-2 item-1 item-0 backwards');
  expect(await idsAt(after, '/search?datetime=2021-01-01T00:00:00Z')).toBe('backwards long');
  expect(await idsAt(after, '/search?bbox=-171,-1,-169,1')).toBe('east');

  // The release left the relative link in, and that is no reason to refuse the same catalog.
  await load(current, folder, after, before.token);
  expect(await contentsOf(after)).toEqual(contents);
  await load(current, folder, after, before.token, '--update', '--base-url', 'https://example.com/c');
  expect((await get(after, '/collections/a/items/item-0')).links.at(-1).href).toBe('https://example.com/c/LICENSE');
});

test("load --update corrects an item on the release's server", async () => {
  const { folder, edit } = smallCatalog();
  const server = await release.listen(serveArgs());
  await load(current, folder, server, server.token);
  edit('a/1.json', ({ properties }) => Object.assign(properties, { title: 'Edited' }));
  const report = JSON.parse(await load(current, folder, server, server.token, '--update', '--json'));
  expect(report).toMatchObject({ items: 4, added: 0, updated: 1 });
  expect((await get(server, '/collections/a/items/item-1')).properties.title).toBe('Edited');
});
