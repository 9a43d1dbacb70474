import { expect, test } from 'vitest';
import { collection, item, stacServer } from '../support/stac.js';
import { hasPython, python } from './python/run.js';

test.skipIf(!hasPython)('pystac-client queries and sorts by GET and by POST, and is refused a filter', async () => {
  const { url, send } = await stacServer();
  for (const id of ['c', 'd']) await send('POST', '/collections', collection(id));
  const items = [9, 100, 20, 0, 20, 5].map((cover, n) =>
    item(n, {
      properties: { ...item(n).properties, 'eo:cloud_cover': cover, platform: n < 5 ? 'Landsat-8' : 'other' },
    }),
  );
  await send('POST', '/collections/c/items', items);
  const ids = (...numbers) => numbers.map((n) => `item-${n}`);
  const found = {
    short: ids(0, 3),
    json: ids(4, 2, 1),
    newest: ids(5, 4, 3),
    ids: ids(4, 2, 0),
    fields: ids(1),
    filter: 400,
  };
  expect(await python('stac_search.py', [url])).toEqual({ GET: found, POST: found, collections: ['d'] });
});
