import { TreeringError } from '../../errors.js';
import type { ItemRow } from './collections.js';
import type { StacDatabase } from './database.js';
import { boxOf, hasOpenRing, intersects, shapesOf } from './geometry.js';
import { API_LIMITS, type Search } from './input.js';

const DEFAULT_LIMIT = 10;

/** A page of items in the order of their arrival, and the token of the next page if there is one. */
export function search(database: StacDatabase, query: Search): { items: string[]; next?: string } {
  if (query.intersects && hasOpenRing(query.intersects)) {
    throw new TreeringError('invalid_argument', 'intersects has a ring that does not end where it starts');
  }
  const shapes = query.intersects ? [query.intersects] : query.bbox ? shapesOf(query.bbox) : undefined;
  const clauses = ['key > ?'];
  const values: unknown[] = [Number(query.token ?? 0)];
  function where(clause: string, ...given: unknown[]): void {
    clauses.push(clause);
    values.push(...given);
  }
  // For a single collection, the index on `collection` returns the rows already in key order.
  if (query.collections?.length === 1)
    where('collection = (SELECT key FROM collections WHERE id = ?)', query.collections[0]);
  else if (query.collections?.length) {
    where(
      '+collection IN (SELECT key FROM collections WHERE id IN (SELECT value FROM json_each(?)))',
      JSON.stringify(query.collections),
    );
  }
  if (query.ids?.length)
    where('key IN (SELECT key FROM items WHERE id IN (SELECT value FROM json_each(?)))', JSON.stringify(query.ids));
  if (query.datetime) where('end >= ? AND start <= ?', query.datetime.start, query.datetime.end);
  if (shapes) {
    // The R*Tree selects candidates by their bounding boxes. The exact geometries are compared below.
    const boxes = shapes.map(boxOf).filter((box) => box !== undefined);
    if (boxes.length === 0) return { items: [] };
    const near = boxes.map(() => 'SELECT key FROM extents WHERE east >= ? AND north >= ? AND west <= ? AND south <= ?');
    where(`key IN (${near.join(' UNION ALL ')})`, ...boxes.flat());
  }

  const limit = Math.min(query.limit ?? DEFAULT_LIMIT, API_LIMITS.items);
  const items: string[] = [];
  let [bytes, last] = [0, 0];
  const deadline = performance.now() + API_LIMITS.searchMs;
  for (const { key, json } of database
    .sql<ItemRow>(`SELECT key, json FROM items WHERE ${clauses.join(' AND ')} ORDER BY key`)
    .iterate(...values)) {
    if (shapes && performance.now() > deadline) {
      if (items.length > 0) return { items, next: String(last) };
      // An empty page cannot be returned here, because clients would take it for the end of the results.
      throw new TreeringError(
        'invalid_argument',
        `the search found nothing in its limit of ${API_LIMITS.searchMs} ms; simplify its geometry, or add a datetime or collections`,
      );
    }
    if (shapes && !shapes.some((shape) => intersects(shape, JSON.parse(json).geometry))) continue;
    if (items.length === limit || bytes >= API_LIMITS.pageBytes) return { items, next: String(last) };
    items.push(json);
    [bytes, last] = [bytes + json.length, key];
  }
  return { items };
}
