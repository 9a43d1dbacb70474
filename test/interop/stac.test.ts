import { expect, test } from 'vitest';
import { stampCatalog } from '../../src/stac/index.js';
import { treering } from '../support/process.js';
import { item, smallCatalog, stacServer } from '../support/stac.js';
import { hasPython, python } from './python/run.js';

test.skipIf(!hasPython)(
  'pystac loads a stamped catalog, and pystac-client searches an API whose items rfc8785 verifies',
  async () => {
    const { folder, path, edit } = smallCatalog();
    // pystac takes an href as a path, without decoding it.
    edit('sub/catalog.json', ({ links }) => Object.assign(links[0], { href: 'b b/collection.json' }));
    await stampCatalog(folder, { checksums: true });
    const { url, token, send } = await stacServer();
    expect((await treering(['stac', 'load', folder, '--url', url, '--token', token])).code).toBe(0);
    await send(
      'POST',
      '/collections/a/items',
      Array.from({ length: 30 }, (_, n) => item(10 + n)),
    );
    const found = ['item-10', 'item-11', 'item-12'];
    expect(await python('stac.py', [path('catalog.json'), url])).toEqual({
      static: 4,
      verified: 34,
      browsed: 33,
      GET: found,
      POST: found,
    });
  },
);
