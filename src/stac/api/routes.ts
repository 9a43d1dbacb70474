import type { Context } from 'hono';
import { TreeringError } from '../../errors.js';
import { isJsonObject } from '../../formats/json/parse.js';
import { apiTreeHeight } from '../../formats/stac/api-tree.js';
import type { Link } from '../document.js';
import { type CollectionRow, Collections } from './collections.js';
import type { StacDatabase } from './database.js';
import { API_LIMITS, read, Search, searchIn } from './input.js';
import { GEOJSON_TYPE, JSON_TYPE, type Links } from './links.js';
import { Seals } from './seals.js';
import { search } from './search.js';

const CONFORMS_TO = [
  ...['core', 'collections', 'ogcapi-features', 'item-search'].map((name) => `https://api.stacspec.org/v1.0.0/${name}`),
  ...['core', 'geojson', 'oas30'].map((name) => `http://www.opengis.net/spec/ogcapi-features-1/1.0/conf/${name}`),
  'https://api.stacspec.org/v1.0.0-beta.1/merkle-verification',
];
const COLLECTIONS_PER_PAGE = 100;
const FILTERS = ['limit', 'bbox', 'datetime', 'token'];

export interface StacRoute {
  method: 'get' | 'post' | 'put';
  path: string;
  summary: string;
  /** Default: application/json */
  type?: string;
  query?: string[];
  needsToken?: boolean;
  /** Returns the answer as a value or as JSON text. `body` is the request's, parsed. */
  handle(c: Context, body: unknown): object | string;
}

export function stacRoutes(database: StacDatabase, links: Links): StacRoute[] {
  const [collections, seals] = [new Collections(database, links), new Seals(database)];
  const param = (c: Context, name: string): string => c.req.param(name) as string;
  const collectionOf = (c: Context): CollectionRow => collections.get(param(c, 'collectionId'));

  function served(row: CollectionRow): object {
    const content = JSON.parse(row.json);
    const merkle = {
      'merkle:root': row.root,
      'merkle:root_method': 'sha256',
      'merkle:tree_height': apiTreeHeight(row.size),
    };
    return { ...content, ...merkle, links: [...links.ofCollection(row.id, seals.latestRoot(row)), ...content.links] };
  }

  function withQuery(link: Link, query: Record<string, string>): Link {
    return Object.keys(query).length === 0 ? link : { ...link, href: `${link.href}?${new URLSearchParams(query)}` };
  }

  /** Items go in as the very text that was hashed. */
  function features(items: string[], pageLinks: Link[]): string {
    const rest = { numberReturned: items.length, links: [links.to('root', []), ...pageLinks] };
    return `{"type":"FeatureCollection","features":[${items}],${JSON.stringify(rest).slice(1)}`;
  }

  function searchByGet(c: Context, segments: string[], fixed: object = {}, more: Link[] = []): string {
    const query = c.req.query();
    const { items, next } = search(database, read(Search, { ...searchIn(query), ...fixed }, 'the search'));
    const link = (rel: string, token?: string): Link =>
      withQuery(links.to(rel, segments, GEOJSON_TYPE), token ? { ...query, token } : query);
    return features(items, [link('self'), ...more, ...(next ? [link('next', next)] : [])]);
  }

  function created(c: Context, isNew: boolean, segments: string[]): void {
    c.status(isNew ? 201 : 200);
    c.header('location', links.to('self', segments).href);
  }

  function addItems(c: Context, body: unknown): string {
    const many = isJsonObject(body) && body.type === 'FeatureCollection' ? body.features : body;
    const items = Array.isArray(many) ? many : [body];
    if (items.length === 0) throw new TreeringError('empty_batch', 'there are no items to add');
    if (items.length > API_LIMITS.items)
      throw new TreeringError('batch_too_large', `send at most ${API_LIMITS.items} items at once`);
    const { stored, added } = collections.add(param(c, 'collectionId'), items);
    created(c, added > 0, [
      'collections',
      param(c, 'collectionId'),
      'items',
      ...(Array.isArray(many) ? [] : [items[0].id]),
    ]);
    return Array.isArray(many) ? features(stored, []) : stored[0];
  }

  const COLLECTION = '/collections/{collectionId}';
  const ITEM = `${COLLECTION}/items/{itemId}`;
  const write = { needsToken: true };
  const geo = { type: GEOJSON_TYPE };
  const route = (
    method: StacRoute['method'],
    path: string,
    summary: string,
    handle: StacRoute['handle'],
    more: Partial<StacRoute> = {},
  ): StacRoute => ({
    ...{ method, path, summary, handle, type: JSON_TYPE },
    ...more,
  });
  return [
    route('get', '/', 'The landing page', () => ({
      type: 'Catalog',
      stac_version: '1.0.0',
      id: 'treering',
      description: 'A STAC API whose items can be verified against the Merkle roots of their collections.',
      conformsTo: CONFORMS_TO,
      links: links.ofLanding(),
    })),
    route('get', '/conformance', 'The conformance classes', () => ({ conformsTo: CONFORMS_TO })),
    route('get', '/search', 'Search for items', (c) => searchByGet(c, ['search']), {
      ...geo,
      query: [...FILTERS, 'intersects', 'ids', 'collections'],
    }),
    route(
      'post',
      '/search',
      'Search for items',
      (_c, body) => {
        const { items, next } = search(database, read(Search, body, 'the search'));
        const link = {
          ...links.to('next', ['search'], GEOJSON_TYPE),
          method: 'POST',
          body: { ...(body as object), token: next },
        };
        return features(items, next ? [link] : []);
      },
      geo,
    ),
    route(
      'get',
      '/collections',
      'The collections',
      (c) => {
        const rows = collections.page(
          Number(read(Search, { token: c.req.query('token') }, 'the query').token ?? 0),
          COLLECTIONS_PER_PAGE + 1,
        );
        const page = rows.slice(0, COLLECTIONS_PER_PAGE);
        const next =
          rows.length > page.length
            ? [withQuery(links.to('next', ['collections']), { token: String(page[page.length - 1].key) })]
            : [];
        return {
          collections: page.map(served),
          links: [links.to('self', ['collections']), links.to('root', []), ...next],
        };
      },
      { query: ['token'] },
    ),
    route(
      'post',
      '/collections',
      'Add a collection',
      (c, body) => {
        const { row, isNew } = collections.put(body);
        created(c, isNew, ['collections', row.id]);
        return served(row);
      },
      write,
    ),
    route('get', COLLECTION, 'A collection, with its Merkle root', (c) => served(collectionOf(c))),
    route(
      'put',
      COLLECTION,
      "Replace a collection's description",
      (c, body) => served(collections.put(body, param(c, 'collectionId')).row),
      write,
    ),
    route('get', `${COLLECTION}/seals/{root}`, "A root's seal in the log", (c) =>
      seals.of(collectionOf(c), param(c, 'root')),
    ),
    route(
      'get',
      `${COLLECTION}/items`,
      "A collection's items",
      (c) => {
        const { id } = collectionOf(c);
        return searchByGet(c, ['collections', id, 'items'], { collections: [id] }, [
          links.to('collection', ['collections', id]),
        ]);
      },
      { ...geo, query: FILTERS },
    ),
    route('post', `${COLLECTION}/items`, 'Add an item, or many: all or none', addItems, { ...geo, ...write }),
    route(
      'get',
      ITEM,
      'An item, in the form that was hashed',
      (c) => collections.item(collectionOf(c), param(c, 'itemId')).json,
      geo,
    ),
    route(
      'put',
      ITEM,
      'Correct an item',
      (c, body) => collections.correct(param(c, 'collectionId'), param(c, 'itemId'), body),
      { ...geo, ...write },
    ),
    route('get', `${ITEM}/proof`, "An item's proof", (c) => collections.proof(collectionOf(c), param(c, 'itemId'))),
    route('get', `${ITEM}/proof/{root}`, "An item's proof against an earlier root", (c) =>
      collections.proof(collectionOf(c), param(c, 'itemId'), param(c, 'root')),
    ),
    route('get', `${ITEM}/verify`, 'Recompute an item on the server', (c) => {
      const details = collections.recheck(collectionOf(c), param(c, 'itemId'));
      const verified = details.item_hash_match && details.root_hash_match;
      return { verified, timestamp: new Date().toISOString(), algorithm: 'sha256', match_details: details };
    }),
  ];
}
