import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { Collections } from '../../src/stac/api/collections.js';
import { StacDatabase } from '../../src/stac/api/database.js';
import { shapesOf } from '../../src/stac/api/geometry.js';
import { Links } from '../../src/stac/api/links.js';
import { search } from '../../src/stac/api/search.js';
import { searchInBody } from '../../src/stac/api/search-input.js';
import { collection, item } from '../support/stac.js';

const SIZE = 1500;
const WORLD = [-180, -90, 180, 90];
const timeAt = (hour) => new Date(Date.UTC(2024, 0, 1, hour)).toISOString();
/** Points all over the world, in no order of place or time. Three share each hour, and every 50th lasts a while. */
const POINTS = Array.from({ length: SIZE }, (_, n) => ({
  n,
  id: `p${(n * 7) % SIZE}`,
  collection: n % 100 === 99 ? 'rare' : `c${n % 2}`,
  x: ((n * 37) % 359) - 179,
  y: ((n * 53) % 179) - 89,
  datetime: (n * 11) % (SIZE / 3),
  hours: n % 50 === 0 ? 3 : 0,
  cloud: n % 17 === 0 ? undefined : (n * 13) % 40,
}));

const folder = mkdtempSync(join(tmpdir(), 'treering-'));
let database: StacDatabase;
/** The rows that SQLite has visited in the items and in the R*Tree, whether or not it returned them. */
let visits = 0;

beforeAll(() => {
  const writer = new StacDatabase(folder);
  const collections = new Collections(writer, new Links('http://localhost'));
  writer.atomically(() => {
    for (const id of ['c0', 'c1', 'rare']) collections.put(collection(id));
    for (const { id, collection, x, y, datetime, hours, cloud } of POINTS) {
      const times = {
        datetime: timeAt(datetime),
        start_datetime: timeAt(datetime - hours),
        end_datetime: timeAt(datetime + hours),
      };
      const geometry = { type: 'Point', coordinates: [x, y] };
      collections.add(collection, [item(0, { id, geometry, properties: { ...times, cloud } })]);
    }
  });
  writer.close();
  database = new StacDatabase(folder);
  // A temporary view hides the table of the same name, and SQLite merges it into each query without changing the plan.
  const connection = database.sql('SELECT 1').database;
  connection.function('visit', (_key) => ++visits);
  for (const table of ['items', 'extents'])
    connection.exec(`CREATE TEMP VIEW ${table} AS SELECT * FROM main.${table} WHERE visit(key)`);
});

afterAll(() => {
  database.close();
  rmSync(folder, { recursive: true });
});

/** Follows a search to its end, and gives the ids and the rows visited for each page. */
async function pagesOf(query) {
  const pages = [];
  let token: string | undefined;
  do {
    visits = 0;
    const { items, next } = await search(database, searchInBody({ ...query, token }));
    pages.push({ ids: items.map((text) => JSON.parse(text).id), visits });
    token = next;
  } while (token);
  return pages;
}

test.each([
  ['the whole world', { bbox: WORLD }],
  ['a hemisphere across the antimeridian', { bbox: [90, -90, -90, 90] }],
  [
    'a shape that is cut at the antimeridian',
    { intersects: { type: 'GeometryCollection', geometries: shapesOf([178, -90, -178, 90]) } },
  ],
  ['a small place', { bbox: [0, 0, 20, 20] }],
  ['the world in one collection', { bbox: WORLD, collections: ['c1'] }],
  ['the world in a small collection among large ones', { bbox: WORLD, collections: ['rare', 'none'] }],
  ['the world in one hour', { bbox: WORLD, datetime: timeAt(300) }],
  ['the world, newest first', { bbox: WORLD, sortby: '-datetime,id' }],
  ['the middle of the time, newest first', { datetime: `${timeAt(200)}/${timeAt(300)}`, sortby: '-datetime' }],
  ['the world by id', { bbox: WORLD, sortby: 'id' }],
  ['a few ids, newest first', { ids: ['p1', 'p700'], sortby: '-datetime' }],
])('each page of %s costs a few rows for each item that it may hold', async (_, query) => {
  const pages = await pagesOf({ ...query, limit: 10 });
  expect(pages[0].ids.length).toBeGreaterThan(0);
  expect(Math.max(...pages.map(({ visits }) => visits))).toBeLessThan(10 * 40);
});

test('a sort by any other property reads the items for its first page, and not again', async () => {
  const [first, ...others] = await pagesOf({ bbox: WORLD, sortby: '-cloud', limit: 10 });
  expect([first.visits >= SIZE, others.length]).toEqual([true, SIZE / 10 - 1]);
  expect(Math.max(...others.map(({ visits }) => visits))).toBeLessThan(10 * 2);
});

test('the pages of any search hold what filtering and sorting the whole list gives', async () => {
  const maybe = (arbitrary) => fc.option(arbitrary, { nil: undefined, freq: 2 });
  const span = (min, max, ...lengths) =>
    fc.tuple(fc.integer({ min, max }), fc.constantFrom(...lengths)).map(([from, length]) => [from, from + length]);
  const field = fc.record({
    field: fc.constantFrom('datetime', 'id', 'cloud', 'collection'),
    direction: fc.constantFrom('asc', 'desc'),
  });
  const searches = fc.record({
    xs: maybe(span(-180, 0, 15, 180)),
    hours: maybe(span(0, 450, 0, 9, 200)),
    collections: maybe(fc.subarray(['c0', 'c1', 'rare'], { minLength: 1 })),
    cloud: maybe(fc.nat(40)),
    sortby: fc.array(field, { maxLength: 2 }),
    limit: fc.constantFrom(3, 20, 300),
  });
  let total = 0;
  async function agrees({ xs, hours, collections, cloud, sortby, limit }) {
    const expected = POINTS.filter(
      (point) =>
        (!xs || (point.x >= xs[0] && point.x <= xs[1])) &&
        (!hours || (point.datetime + point.hours >= hours[0] && point.datetime - point.hours <= hours[1])) &&
        (!collections || collections.includes(point.collection)) &&
        (cloud === undefined || point.cloud < cloud),
    ).sort((a, b) => {
      for (const { field, direction } of sortby) {
        if (a[field] === b[field]) continue;
        if (a[field] === undefined || b[field] === undefined) return a[field] === undefined ? 1 : -1;
        return a[field] < b[field] === (direction === 'asc') ? -1 : 1;
      }
      return sortby[0]?.direction === 'desc' ? b.n - a.n : a.n - b.n;
    });
    const pages = await pagesOf({
      bbox: xs && [xs[0], -90, xs[1], 90],
      datetime: hours?.map(timeAt).join('/'),
      query: cloud === undefined ? undefined : { cloud: { lt: cloud } },
      collections,
      sortby,
      limit,
    });
    expect(pages.flatMap(({ ids }) => ids)).toEqual(expected.map(({ id }) => id));
    expect(pages.length).toBe(Math.max(1, Math.ceil(expected.length / limit)));
    total += expected.length;
  }
  await fc.assert(fc.asyncProperty(searches, agrees), { seed: 1, numRuns: 40 });
  expect(total).toBeGreaterThan(SIZE);
});
