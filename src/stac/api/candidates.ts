// Finds the items that may match a search, in its order, at a cost that grows with the number that the caller takes.
//
// There are two ways, and each is slow where the other is quick. Scanning an index in the search's order suits a search
// that most items match. Asking the index of one condition for all its items suits one that few match. So the two take
// turns with growing budgets, and the search costs a small multiple of the cheaper way.
import { REACH, type StacDatabase } from './database.js';
import type { Box } from './geometry.js';
import type { Order, SortValue } from './order.js';
import type { Search } from './search-input.js';

/** These bound one statement, which cannot be interrupted. One that stayed open between steps would block all writes. */
const MAX_SCANNED_ROWS = 2000;
const MAX_SELECTED_KEYS = 10_000;

export interface Candidate {
  key: number;
  /** The item's value in the order's column, or its key if the order has none. */
  value: SortValue;
}

interface Condition {
  /** An SQL expression that tests one row of `items`. */
  test: string;
  /** A query that lists at least the rows that pass, by an index. It is left out if the scan already uses that index. */
  keys?: string;
}

interface Plan {
  conditions: Condition[];
  /** SQL expressions that narrow the scan to a stretch of its index. */
  bounds: string[];
  parameters: Record<string, unknown>;
  /** Where the scan starts, if that is not at the index's end. */
  start?: Candidate;
}

/** Yields the candidates that follow `after`, in batches. A batch may be empty, so that the caller can pause. */
export function* candidates(
  database: StacDatabase,
  search: Search,
  { order, boxes, after, wanted }: { order: Order; boxes?: Box[]; after?: Candidate; wanted: number },
): Generator<Candidate[]> {
  if (boxes?.length === 0) return;
  const { conditions, bounds, parameters, start } = planOf(database, search, order, boxes);
  const column = order.column ?? 'key';
  const [past, direction] = order.column && order.isDescending ? ['<', 'DESC'] : ['>', 'ASC'];
  const passes = allOf(conditions.map(({ test }) => test));
  let last = after ?? start;
  const run = <Row>(sql: string, more: object): Row[] =>
    database.sql<Row>(sql).all({ ...parameters, ...last, ...more });

  /** What follows `last`. SQLite would not seek to a key among equal values if this were one comparison of pairs. */
  function stretches(): string[] {
    if (!last) return ['TRUE'];
    const laterKeys = `key ${past} @key`;
    return order.column ? [`${column} = @value AND ${laterKeys}`, `${column} ${past} @value`] : [laterKeys];
  }

  function scan(limit: number): (Candidate & { passes: number })[] {
    let rows: (Candidate & { passes: number })[] = [];
    for (const stretch of stretches()) {
      const sql = `SELECT key, ${column} AS value, ${passes} AS passes FROM items WHERE ${allOf([...bounds, stretch])}
                   ORDER BY ${column} ${direction}, key ${direction} LIMIT @limit`;
      rows = rows.concat(run(sql, { limit: limit - rows.length }));
    }
    return rows;
  }

  /** All the remaining candidates, if some condition's index holds fewer than `limit` items. */
  function selectAll(limit: number): Candidate[] | undefined {
    for (const { keys } of conditions) {
      if (!keys || run<{ n: number }>(`SELECT count(*) AS n FROM (${keys} LIMIT @limit)`, { limit })[0].n === limit)
        continue;
      // A unary plus keeps SQLite from using any other index.
      const sql = `SELECT key, ${column} AS value FROM items
                   WHERE key IN (${keys}) AND +(${passes} AND (${stretches().join(' OR ')}))
                   ORDER BY +${column} ${direction}, +key ${direction}`;
      return run(sql, {});
    }
  }

  for (let budget = wanted, maySelect = true; ; budget *= 2) {
    const all = maySelect && selectAll(Math.min(2 * budget, MAX_SELECTED_KEYS));
    if (all) return yield all;
    maySelect = 2 * budget < MAX_SELECTED_KEYS;
    const limit = Math.min(budget, MAX_SCANNED_ROWS);
    const rows = scan(limit);
    yield rows.filter((row) => row.passes);
    if (rows.length < limit) return;
    last = { key: rows[limit - 1].key, value: rows[limit - 1].value };
  }
}

function allOf(expressions: string[]): string {
  return `(${expressions.join(' AND ') || 'TRUE'})`;
}

function planOf(database: StacDatabase, { ids, collections, datetime }: Search, order: Order, boxes?: Box[]): Plan {
  const plan: Plan = { conditions: [], bounds: [], parameters: {} };
  const { conditions, bounds, parameters } = plan;
  const indexed = (test: string): Condition => ({ test, keys: `SELECT key FROM items WHERE ${test}` });
  if (ids?.length) {
    parameters.ids = JSON.stringify(ids);
    conditions.push(indexed('id IN (SELECT value FROM json_each(@ids))'));
  }
  if (collections?.length === 1 && order.column !== 'id') {
    // Each collection has its own stretch of the indexes by arrival and by datetime.
    const test = 'collection = (SELECT key FROM collections WHERE id = @collection)';
    parameters.collection = collections[0];
    bounds.push(test);
    conditions.push({ test });
  } else if (collections?.length) {
    parameters.collections = JSON.stringify(collections);
    conditions.push(
      indexed('collection IN (SELECT key FROM collections WHERE id IN (SELECT value FROM json_each(@collections)))'),
    );
  }
  if (datetime) {
    // No item's range extends further from its datetime than this. The extra millisecond allows for rounding.
    const reach = 1 + (database.sql<{ ms: number | null }>(`SELECT max(${REACH}) AS ms FROM items`).get()?.ms ?? 0);
    const [earliest, latest] = [datetime.start - reach, datetime.end + reach];
    Object.assign(parameters, datetime, { earliest, latest });
    const test = 'end >= @start AND start <= @end';
    if (order.column === 'datetime') {
      conditions.push({ test });
      bounds.push(order.isDescending ? 'datetime >= @earliest' : 'datetime <= @latest');
      plan.start = { value: order.isDescending ? latest : earliest, key: 0 };
    } else {
      const keys = `SELECT key FROM items WHERE ${allOf([...bounds, 'datetime BETWEEN @earliest AND @latest'])}`;
      conditions.push({ test, keys });
    }
  }
  if (boxes) {
    const overlaps = boxes.map(([west, south, east, north], i) => {
      Object.assign(parameters, { [`w${i}`]: west, [`s${i}`]: south, [`e${i}`]: east, [`n${i}`]: north });
      return `east >= @w${i} AND north >= @s${i} AND west <= @e${i} AND south <= @n${i}`;
    });
    conditions.push({
      test: `EXISTS (SELECT 1 FROM extents WHERE extents.key = items.key AND +(${overlaps.join(' OR ')}))`,
      keys: overlaps.map((overlap) => `SELECT key FROM extents WHERE ${overlap}`).join(' UNION ALL '),
    });
  }
  return plan;
}
