import { TreeringError } from '../../errors.js';
import { nextStep, STEP_MS } from '../../http/scheduler.js';
import type { ItemRow } from './collections.js';
import type { StacDatabase } from './database.js';
import { boxOf, comparisons, hasOpenRing, shapesOf, singlePartsOf } from './geometry.js';
import { API_LIMITS, type Search } from './input.js';

const DEFAULT_LIMIT = 10;
const MAX_KEYS_AT_ONCE = 20_000;

/** Items in the order of their arrival, and the token of the next page if there is one. */
interface Page {
  items: string[];
  next?: string;
}

/** Runs a search in short steps, between which other requests are served. */
export async function search(database: StacDatabase, query: Search): Promise<Page> {
  if (query.intersects && hasOpenRing(query.intersects)) {
    throw new TreeringError('invalid_argument', 'intersects has a ring that does not end where it starts');
  }
  const shapes = query.intersects ? [query.intersects] : query.bbox ? shapesOf(query.bbox) : undefined;
  const clauses = ['key > ?'];
  const values: unknown[] = [];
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
  const parts = shapes?.flatMap(singlePartsOf);
  let [spentMs, stepBegan] = [0, performance.now()];
  const isStepOver = (): boolean => performance.now() - stepBegan > STEP_MS;
  async function yieldToOthers(): Promise<void> {
    spentMs += performance.now() - stepBegan;
    await nextStep('searches');
    stepBegan = performance.now();
  }
  for (const { key, json } of candidates(
    database,
    clauses.join(' AND '),
    values,
    Number(query.token ?? 0),
    limit + 1,
  )) {
    let isMatch = !shapes;
    for (isMatch of parts ? comparisons(parts, JSON.parse(json).geometry) : []) {
      if (spentMs > API_LIMITS.searchMs) return pageCutShort(items, last);
      if (isMatch) break;
      if (isStepOver()) await yieldToOthers();
    }
    if (isMatch) {
      if (items.length === limit || bytes >= API_LIMITS.pageBytes) return { items, next: String(last) };
      items.push(json);
      [bytes, last] = [bytes + json.length, key];
    }
    if (isStepOver()) await yieldToOthers();
  }
  return { items };
}

function pageCutShort(items: string[], last: number): Page {
  if (items.length > 0) return { items, next: String(last) };
  // An empty page cannot be returned here, because clients would take it for the end of the results.
  throw new TreeringError(
    'invalid_argument',
    `the search found nothing in its limit of ${API_LIMITS.searchMs} ms; simplify its geometry, or add a datetime or collections`,
  );
}

/**
 * Yields the items that meet an SQL condition, whose first parameter is the key to start after. Keys are fetched in
 * growing batches, since a statement that stayed open between the search's steps would block every write.
 */
function* candidates(
  database: StacDatabase,
  condition: string,
  values: unknown[],
  after: number,
  count: number,
): Generator<Pick<ItemRow, 'key' | 'json'>> {
  const rows = database
    .sql<{ key: number }>(`SELECT key FROM items WHERE ${condition} ORDER BY key LIMIT ?`)
    .all(after, ...values, count);
  for (const { key } of rows) {
    const row = database.sql<ItemRow>('SELECT key, json FROM items WHERE key = ?').get(key);
    if (row) yield row;
  }
  if (rows.length === count)
    yield* candidates(database, condition, values, rows[count - 1].key, Math.min(count * 16, MAX_KEYS_AT_ONCE));
}
