import { z } from 'zod';
import { TreeringError } from '../../errors.js';
import { isJsonObject } from '../../formats/json/parse.js';
import { apiTreeHeight } from '../../formats/stac/api-tree.js';
import type { Call } from '../../http/exchange.js';
import type { Operation } from '../../http/route.js';
import type { Link } from '../document.js';
import { type CollectionRow, Collections } from './collections.js';
import type { StacDatabase } from './database.js';
import { API_LIMITS } from './input.js';
import { GEOJSON_TYPE, JSON_TYPE, type Links } from './links.js';
import { keyIn } from './order.js';
import { Seals } from './seals.js';
import { search } from './search.js';
import { pageInUrl, type Search, searchInBody, searchInUrl } from './search-input.js';

const CONFORMS_TO = [
  ...['core', 'collections', 'ogcapi-features', 'item-search'].map((name) => `https://api.stacspec.org/v1.0.0/${name}`),
  ...['item-search', 'ogcapi-features'].flatMap((name) =>
    ['query', 'sort'].map((extension) => `https://api.stacspec.org/v1.0.0/${name}#${extension}`),
  ),
  ...['core', 'geojson', 'oas30'].map((name) => `http://www.opengis.net/spec/ogcapi-features-1/1.0/conf/${name}`),
  'https://api.stacspec.org/v1.0.0-beta.1/merkle-verification',
];
const COLLECTIONS_PER_PAGE = 100;
const text = (description: string): z.ZodType => z.string().optional().describe(description);
const limitOf = (usual: number, most: number): z.ZodType =>
  z.int().min(1).optional().describe(`The size of a page: ${usual} by default. More than ${most} counts as ${most}.`);
/** These describe the parameters in the API's own documents. search-input.ts checks them. */
const PageQuery = z.object({
  limit: limitOf(COLLECTIONS_PER_PAGE, COLLECTIONS_PER_PAGE),
  token: text('Where a page starts. It comes from a next link.'),
});
const ItemsQuery = PageQuery.extend({
  limit: limitOf(API_LIMITS.defaultPage, API_LIMITS.items),
  bbox: text('west,south,east,north, or west,south,lowest,east,north,highest'),
  intersects: text('A GeoJSON geometry, in place of bbox.'),
  datetime: text('An RFC 3339 time, or start/end with ".." for an open end.'),
  ids: text('Ids of items, separated by commas.'),
  query: text('Conditions on properties, as JSON: {"eo:cloud_cover":{"lt":10}}'),
  sortby: text('Fields to sort by, with "-" for descending order: -datetime,id'),
  fields: text('Has no effect, because only a whole item can be verified.'),
});
const SearchQuery = ItemsQuery.extend({ collections: text('Ids of collections, separated by commas.') });

/** The answer to a write, which says where the stored document is. */
export class Stored {
  readonly document: object | string;
  readonly location: string;
  readonly isNew: boolean;

  constructor(document: object | string, location: string, isNew: boolean) {
    this.document = document;
    this.location = location;
    this.isNew = isNew;
  }
}

export interface StacRoute extends Operation {
  /** The media type of the answer. */
  type: string;
  /** Returns the answer as a value, as the text to send or as `Stored`. `body` is the request's body, parsed. */
  handle(call: Call, body: unknown): object | string | Promise<string>;
}

/** Fills in what most routes have in common: no token, and JSON in both directions. */
export function stacRoute(
  id: string,
  request: `${StacRoute['method']} ${string}`,
  summary: string,
  handle: StacRoute['handle'],
  { type = JSON_TYPE, access = 'open', query }: Partial<StacRoute> = {},
): StacRoute {
  const [method, path] = request.split(' ') as [StacRoute['method'], string];
  const body = method === 'get' ? undefined : [{ description: 'A JSON document.', schema: z.looseObject({}) }];
  const responses = { '2XX': { description: summary, type } };
  const cost = access === 'write' ? undefined : 'heavy';
  return { id, method, path, summary, access, cost, query, body, responses, type, handle };
}

export function stacRoutes(database: StacDatabase, links: Links): StacRoute[] {
  const [collections, seals] = [new Collections(database, links), new Seals(database)];
  const collectionOf = (call: Call): CollectionRow => collections.get(call.param('collectionId'));

  function served(row: CollectionRow): object {
    const content = JSON.parse(row.json);
    const merkle = {
      'merkle:root': row.root,
      'merkle:root_method': 'sha256',
      'merkle:tree_height': apiTreeHeight(row.size),
    };
    return { ...content, ...merkle, links: [...links.ofCollection(row.id, seals.latestRoot(row)), ...content.links] };
  }

  /** A link with the request's own parameters. With `token`, it leads to another page of the same answer. */
  function withQuery(link: Link, call: Call, token?: string): Link {
    const query = new URLSearchParams(call.search);
    if (token) query.set('token', token);
    return query.size === 0 ? link : { ...link, href: `${link.href}?${query}` };
  }

  /** Writes a FeatureCollection, in which each item is the very text that was hashed. */
  function features(items: string[], pageLinks: Link[]): string {
    const rest = { numberReturned: items.length, links: [links.to('root', []), ...pageLinks] };
    return `{"type":"FeatureCollection","features":[${items}],${JSON.stringify(rest).slice(1)}`;
  }

  async function searchByGet(call: Call, query: Search, segments: string[], more: Link[] = []): Promise<string> {
    const { items, next } = await search(database, query);
    const link = (rel: string, token?: string): Link => withQuery(links.to(rel, segments, GEOJSON_TYPE), call, token);
    return features(items, [link('self'), ...more, ...(next ? [link('next', next)] : [])]);
  }

  function addItems(call: Call, body: unknown): Stored {
    const many = isJsonObject(body) && body.type === 'FeatureCollection' ? body.features : body;
    const items = Array.isArray(many) ? many : [body];
    if (items.length === 0) throw new TreeringError('empty_batch', 'there are no items to add');
    if (items.length > API_LIMITS.items)
      throw new TreeringError('batch_too_large', `send at most ${API_LIMITS.items} items at once`);
    const { stored, added } = collections.add(call.param('collectionId'), items);
    const path = ['collections', call.param('collectionId'), 'items', ...(Array.isArray(many) ? [] : [items[0].id])];
    return new Stored(Array.isArray(many) ? features(stored, []) : stored[0], links.to('self', path).href, added > 0);
  }

  async function searchByPost(call: Call, body: unknown): Promise<string> {
    const { items, next } = await search(database, searchInBody(body, call.search));
    const link = {
      ...links.to('next', ['search'], GEOJSON_TYPE),
      method: 'POST',
      body: { ...(body as object), token: next },
    };
    return features(items, next ? [link] : []);
  }

  function listCollections(call: Call): object {
    const { limit, token } = pageInUrl(call.search);
    const size = Math.min(limit ?? COLLECTIONS_PER_PAGE, COLLECTIONS_PER_PAGE);
    const rows = collections.page(keyIn(token ?? '0'), size + 1);
    const page = rows.slice(0, size);
    const next =
      rows.length > size ? [withQuery(links.to('next', ['collections']), call, String(page[size - 1].key))] : [];
    return { collections: page.map(served), links: [links.to('self', ['collections']), links.to('root', []), ...next] };
  }

  function addCollection(_call: Call, body: unknown): Stored {
    const { row, isNew } = collections.put(body);
    return new Stored(served(row), links.to('self', ['collections', row.id]).href, isNew);
  }

  function listItems(call: Call): Promise<string> {
    const { id } = collectionOf(call);
    const query = searchInUrl(call.search);
    // No collection has the empty id, so nothing is found if the parameter `collections` leaves this one out.
    const within = query.collections?.includes(id) === false ? '' : id;
    return searchByGet(
      call,
      { ...query, collections: [within] },
      ['collections', id, 'items'],
      [links.to('collection', ['collections', id])],
    );
  }

  function verifyItem(call: Call): object {
    const details = collections.recheck(collectionOf(call), call.param('itemId'));
    const verified = details.item_hash_match && details.root_hash_match;
    return { verified, timestamp: new Date().toISOString(), algorithm: 'sha256', match_details: details };
  }

  const COLLECTION = '/collections/{collectionId}';
  const ITEM = `${COLLECTION}/items/{itemId}`;
  const write = { access: 'write' } as const;
  const geo = { type: GEOJSON_TYPE };
  return [
    stacRoute('getLandingPage', 'get /', 'The landing page', () => ({
      type: 'Catalog',
      stac_version: '1.0.0',
      id: 'treering',
      description: 'A STAC API whose items can be verified against the Merkle roots of their collections.',
      conformsTo: CONFORMS_TO,
      links: links.ofLanding(),
    })),
    stacRoute('getConformance', 'get /conformance', 'The conformance classes', () => ({ conformsTo: CONFORMS_TO })),
    stacRoute(
      'getSearch',
      'get /search',
      'Search for items',
      (call) => searchByGet(call, searchInUrl(call.search), ['search']),
      {
        ...geo,
        query: SearchQuery,
      },
    ),
    stacRoute(
      'postSearch',
      'post /search',
      'Search for items, with the same parameters in a JSON body',
      searchByPost,
      geo,
    ),
    stacRoute('listCollections', 'get /collections', 'The collections', listCollections, { query: PageQuery }),
    stacRoute('addCollection', 'post /collections', 'Add a collection', addCollection, write),
    stacRoute('getCollection', `get ${COLLECTION}`, 'A collection, with its Merkle root', (call) =>
      served(collectionOf(call)),
    ),
    stacRoute(
      'replaceCollection',
      `put ${COLLECTION}`,
      "Replace a collection's description",
      (call, body) => served(collections.put(body, call.param('collectionId')).row),
      write,
    ),
    stacRoute('getSeal', `get ${COLLECTION}/seals/{root}`, "A root's seal in the log", (call) =>
      seals.of(collectionOf(call), call.param('root')),
    ),
    stacRoute('listItems', `get ${COLLECTION}/items`, "A collection's items", listItems, { ...geo, query: ItemsQuery }),
    stacRoute('addItems', `post ${COLLECTION}/items`, 'Add an item, or many: all or none', addItems, {
      ...geo,
      ...write,
    }),
    stacRoute(
      'getItem',
      `get ${ITEM}`,
      'An item, in the form that was hashed',
      (call) => collections.item(collectionOf(call), call.param('itemId')).json,
      geo,
    ),
    stacRoute(
      'correctItem',
      `put ${ITEM}`,
      'Correct an item',
      (call, body) => collections.correct(call.param('collectionId'), call.param('itemId'), body),
      { ...geo, ...write },
    ),
    stacRoute('proveItem', `get ${ITEM}/proof`, "An item's proof", (call) =>
      collections.proof(collectionOf(call), call.param('itemId')),
    ),
    stacRoute('proveItemAt', `get ${ITEM}/proof/{root}`, "An item's proof against an earlier root", (call) =>
      collections.proof(collectionOf(call), call.param('itemId'), call.param('root')),
    ),
    stacRoute('verifyItem', `get ${ITEM}/verify`, 'Recompute an item on the server', verifyItem),
  ];
}
