import { booleanIntersects } from '@turf/boolean-intersects';
import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { StacDatabase } from '../../src/stac/api/database.js';
import { comparisons, shapesOf } from '../../src/stac/api/geometry.js';
import { API_LIMITS } from '../../src/stac/api/input.js';
import { search } from '../../src/stac/api/search.js';
import { collection, item, stacServer } from '../support/stac.js';

function star(radius) {
  const ring = Array.from({ length: 300 }, (_, i) =>
    [Math.cos, Math.sin].map((along) => (radius + (i % 2)) * along((i * Math.PI) / 150)),
  );
  return [...ring, ring[0]];
}

test('a long shape that is compared in pieces meets the same items as it does whole', () => {
  const shapes = [
    { type: 'Polygon', coordinates: [star(9), star(3).reverse()] },
    { type: 'LineString', coordinates: star(6) },
  ];
  const [place, extent] = [fc.integer({ min: -130, max: 130 }), fc.constantFrom(0, 0.3, 2, 25)];
  const outcomes = new Set();
  fc.assert(
    fc.property(fc.constantFrom(...shapes), place, place, extent, extent, (shape, x, y, width, height) => {
      const [west, south] = [x / 10.1 - width / 2, y / 10.1 - height / 2];
      const [geometry] = shapesOf([west, south, west + width, south + height]);
      const meets = [...comparisons([shape], geometry)].includes(true);
      expect(meets).toBe(booleanIntersects(shape, geometry));
      outcomes.add(meets);
    }),
    { seed: 1, numRuns: 200 },
  );
  expect(outcomes.size).toBe(2);
});

test('between the steps of a long search, other work runs and the database takes writes', async () => {
  const { send, data, stop } = await stacServer();
  await send('POST', '/collections', collection('c'));
  await send(
    'POST',
    '/collections/c/items',
    [0, 1, 2, 3, 4].map((n) => item(n)),
  );
  await stop();
  const database = new StacDatabase(data);
  onTestFinished(() => database.close());
  let now = 0;
  vi.spyOn(performance, 'now').mockImplementation(() => (API_LIMITS.geometryMs / 1000) * now++);
  const events = [];
  setImmediate(() => events.push(database.sql("INSERT INTO settings VALUES ('a', 'b')").run().changes));
  // The first batch of keys holds no match, so a second one is fetched.
  const intersects = { type: 'GeometryCollection', geometries: [...shapesOf([-1, -1, -1, -1]), item(4).geometry] };
  const { items } = await search(database, { intersects, limit: 1 });
  expect([events, items.map((text) => JSON.parse(text).id)]).toEqual([[1], ['item-4']]);
});
