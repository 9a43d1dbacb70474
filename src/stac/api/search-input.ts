// Reads a search from a URL or a body. A parameter that would select other items is either obeyed or refused.
import { z } from 'zod';
import { messageOf, quote, TreeringError } from '../../errors.js';
import { isJsonObject, type JsonObject, parseJson } from '../../formats/json/parse.js';
import { FIELD_RULE, fieldNamed } from './fields.js';
import { API_LIMITS, Geometry, read } from './input.js';
import { timeOf } from './time.js';

const Interval = z.string().transform((text, context) => {
  const parts = text.split('/');
  const [start, end] = [parts[0], parts.at(-1) as string].map((part, i) =>
    parts.length === 2 && /^(\.\.)?$/.test(part) ? (i ? Infinity : -Infinity) : timeOf(part),
  );
  if (parts.length > 2 || !(start <= end) || (start === -Infinity && end === Infinity)) {
    context.addIssue('must be an RFC 3339 time, or start/end in that order with ".." for one open end');
  }
  return { start, end };
});

const Bbox = z
  .array(z.number())
  .refine(({ length }) => length === 4 || length === 6, { error: 'must have 4 or 6 numbers', abort: true })
  .refine((box) => box[1] <= box[box.length / 2 + 1], 'must have its south below its north')
  .refine((box) => box.length === 4 || box[2] <= box[5], 'must have its lower elevation first');

const SortKey = z.strictObject({
  field: z
    .string()
    .max(API_LIMITS.nameLength)
    .transform(fieldNamed)
    .refine((field) => field !== undefined, FIELD_RULE),
  direction: z.enum(['asc', 'desc']).default('asc'),
});
export type SortKey = z.infer<typeof SortKey>;

/** Expands the short form "-datetime,+id". A "+" that was not escaped in a URL arrives as a space. */
function sortKeysIn(given: unknown): unknown {
  const keys = typeof given === 'string' ? given.split(',').filter(Boolean) : given;
  if (!Array.isArray(keys)) return keys;
  return keys.map((key) =>
    typeof key === 'string'
      ? { field: key.replace(/^ *[+-]?/, ''), direction: /^ *-/.test(key) ? 'desc' : 'asc' }
      : key,
  );
}

const PARAMETERS = {
  limit: z.number().int().min(1).nullish(),
  bbox: Bbox.nullish(),
  intersects: Geometry.nullish(),
  datetime: Interval.nullish(),
  ids: z.array(z.string()).max(API_LIMITS.items).nullish(),
  collections: z.array(z.string()).max(API_LIMITS.items).nullish(),
  query: z.custom<JsonObject>(isJsonObject, 'must be an object such as {"gsd": {"lt": 10}}').nullish(),
  sortby: z.preprocess(sortKeysIn, z.array(SortKey).max(API_LIMITS.sortFields).nullish()).optional(),
  token: z.string().nullish(),
};
const Search = z
  .object(PARAMETERS)
  .refine(({ bbox, intersects }) => !bbox || !intersects, 'takes bbox or intersects, not both');
export type Search = z.infer<typeof Search>;

/** In a URL, the values of these parameters may be joined by commas, or the parameter may be repeated. */
const LISTS = ['ids', 'collections', 'sortby', 'fields'];

const CRS84 = /^http:\/\/www\.opengis\.net\/def\/crs\/OGC\/1\.3\/CRS84$/;
/** Parameters that are not implemented, and the values with which they leave the answer as it is. */
const HARMLESS = new Map([
  ['f', /^(geo)?json$/i],
  ['crs', CRS84],
  ['bbox-crs', CRS84],
  ['filter-lang', /^/],
  ['filter-crs', /^/],
  // The Fields extension lets a server answer with more than was asked for, and only a whole item can be verified.
  ['fields', /^/],
  // Browser libraries add this one to get past caches.
  ['_', /^/],
]);

/** OGC API - Features, /req/core/query-param-unknown: a parameter that the API does not define gets a 400. */
function refuseUnknown(given: JsonObject, known: string[], advice = `this route takes ${known.join(', ')}`): void {
  for (const [name, value] of Object.entries(given)) {
    const text = typeof value === 'string' ? value : JSON.stringify(value);
    if (known.includes(name) || /^(null|\[\]|\{\})?$/.test(text) || HARMLESS.get(name)?.test(text)) continue;
    const hint = name === 'filter' && known.includes('query') ? 'use query to select by properties' : advice;
    throw new TreeringError('invalid_argument', `the parameter ${quote(name)} is not supported; ${hint}`);
  }
}

function parametersIn(queryString: string): Record<string, string | undefined> {
  const parameters = new Map<string, string>();
  for (const [name, value] of new URLSearchParams(queryString)) {
    const earlier = parameters.get(name);
    if (earlier === undefined) parameters.set(name, value);
    else if (LISTS.includes(name)) parameters.set(name, `${earlier},${value}`);
    else if (earlier !== value)
      throw new TreeringError('invalid_argument', `the parameter ${quote(name)} may be given only once`);
  }
  return Object.fromEntries(parameters);
}

function numberIn(text: string): number {
  return text.trim() === '' ? Number.NaN : Number(text);
}

function jsonIn(text: string, rule: string): unknown {
  try {
    return parseJson(text);
  } catch (error) {
    throw new TreeringError('invalid_argument', `${rule}, got ${quote(text)}: ${messageOf(error)}`);
  }
}

export function searchInUrl(queryString: string): Search {
  const parameters = parametersIn(queryString);
  const { limit, bbox, intersects, ids, collections, query } = parameters;
  return searchInBody({
    ...parameters,
    limit: limit && numberIn(limit),
    bbox: bbox?.split(',').map(numberIn),
    intersects: intersects && jsonIn(intersects, 'intersects must be GeoJSON'),
    ids: ids?.split(','),
    collections: collections?.split(','),
    query: query ? jsonIn(query, 'query must be JSON') : undefined,
  });
}

export function searchInBody(body: unknown, queryString = ''): Search {
  refuseUnknown(parametersIn(queryString), [], 'a search by POST takes its parameters in the body');
  if (isJsonObject(body)) refuseUnknown(body, Object.keys(PARAMETERS));
  return read(Search, body, 'the search');
}

/** Reads the parameters of the list of collections. */
export function pageInUrl(queryString: string): Pick<Search, 'limit' | 'token'> {
  // pystac-client sends bbox, datetime and q even to a server without collection search, and then applies them itself.
  const { bbox: _bbox, datetime: _datetime, q: _q, ...parameters } = parametersIn(queryString);
  refuseUnknown(parameters, ['limit', 'token']);
  const { limit, token } = parameters;
  return read(Search, { limit: limit ? numberIn(limit) : undefined, token }, 'the query');
}
