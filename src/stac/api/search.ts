// Makes one page of a search: candidates from the indexes, less those that fail a closer look, sorted where no index does.
import { hash, randomBytes } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { TreeringError } from '../../errors.js';
import type { JsonObject } from '../../formats/json/parse.js';
import { Area } from './area.js';
import { type Candidate, candidates } from './candidates.js';
import type { StacDatabase } from './database.js';
import { Heap } from './heap.js';
import { API_LIMITS } from './input.js';
import { Order, type Position } from './order.js';
import { testsOf } from './query.js';
import type { Search } from './search-input.js';
import { Steps } from './steps.js';

const MAX_PAUSED_SORTS = 1000;
const PAUSED_SORT_MS = 10 * 60_000;

/** Items as they are served, and the token of the next page if there is one. */
interface Page {
  items: string[];
  next?: string;
}

interface Match {
  position: Position;
  json: string;
}

/** The positions of items that an index leaves tied. */
type Ties = Heap<Position>;

/**
 * The ties that a page has not used, kept for the next page. Without them it gives the same items, but must read all
 * the tied ones again.
 */
const pausedSorts = new LRUCache<string, Ties>({
  max: MAX_PAUSED_SORTS,
  maxSize: API_LIMITS.sortedItems,
  sizeCalculation: ({ length }) => length,
  ttl: PAUSED_SORT_MS,
});

/** Ends a page early. The message is the limit. */
class LimitPassed extends Error {}

export function search(database: StacDatabase, query: Search): Promise<Page> {
  return new Searcher(database, query).page();
}

class Searcher {
  readonly #database: StacDatabase;
  readonly #search: Search;
  readonly #limit: number;
  readonly #order: Order;
  readonly #area: Area | undefined;
  readonly #tests: ((item: JsonObject) => boolean)[];
  readonly #steps = new Steps();
  #geometryMs = 0;

  constructor(database: StacDatabase, query: Search) {
    this.#database = database;
    this.#search = query;
    this.#limit = Math.min(query.limit ?? API_LIMITS.defaultPage, API_LIMITS.items);
    this.#order = new Order(query.sortby ?? []);
    this.#area = Area.of(query);
    this.#tests = testsOf(query.query ?? {});
  }

  async page(): Promise<Page> {
    const [order, { token }] = [this.#order, this.#search];
    let last = typeof token === 'string' ? order.positionIn(token) : undefined;
    const ties = this.#takePausedSort() ?? new Heap(order.compare);
    const matches = order.isIndexed
      ? this.#matches(last && { value: last.values[0], key: last.key })
      : this.#sortedMatches(ties, last);
    const items: string[] = [];
    const nextToken = (): string => order.tokenOf(last as Position, randomBytes(9).toString('base64url'));
    try {
      let bytes = 0;
      for await (const { position, json } of matches) {
        if (items.length === this.#limit || bytes >= API_LIMITS.pageBytes) {
          const next = nextToken();
          if (ties.length > 0) pausedSorts.set(this.#pausedSortName(next), ties);
          return { items, next };
        }
        items.push(json);
        [bytes, last] = [bytes + json.length, position];
      }
      return { items };
    } catch (error) {
      if (!(error instanceof LimitPassed)) throw error;
      if (items.length > 0) return { items, next: nextToken() };
      // An empty page cannot be returned here, because clients would take it for the end of the results.
      throw new TreeringError(
        'invalid_argument',
        `the search cannot begin its page within the limit of ${error.message}; narrow it by place, time or collection`,
      );
    }
  }

  #pausedSortName(token: string): string {
    return hash('sha256', JSON.stringify([token, { ...this.#search, token: undefined, limit: undefined }]));
  }

  #takePausedSort(): Ties | undefined {
    if (this.#order.isIndexed || !this.#search.token) return;
    const name = this.#pausedSortName(this.#search.token);
    const ties = pausedSorts.get(name);
    pausedSorts.delete(name);
    return ties;
  }

  /** Yields the matches that follow `after`, in the order of the index. */
  async *#matches(after: Candidate | undefined): AsyncGenerator<Match> {
    const order = this.#order;
    const options = { order, boxes: this.#area?.boxes, after, wanted: this.#limit + 1 };
    for (const batch of candidates(this.#database, this.#search, options)) {
      for (const { key, value } of batch) {
        const match = await this.#examine(key);
        // An item may have been corrected since the index was read. Its new position would misplace the next page.
        if (match && (!order.column || match.position.values[0] === value)) yield match;
      }
      if (this.#steps.isOver) await this.#pause();
    }
  }

  /** Yields the matches that follow `after`, by gathering each run of tied ones in `ties`, which a page may have left. */
  async *#sortedMatches(ties: Ties, after: Position | undefined): AsyncGenerator<Match> {
    const order = this.#order;
    const resumed = ties.peek();
    yield* this.#drain(ties);
    if (resumed && !order.column) return;
    // The scan starts behind the run that was just drained, or else before the run in which the last page ended.
    const run = order.column && (resumed ?? after);
    const key = (resumed !== undefined) === order.isDescending ? -Infinity : Infinity;
    for await (const { position } of this.#matches(run && { value: run.values[0], key })) {
      const first = ties.peek();
      if (first && !order.areTied(first, position)) yield* this.#drain(ties);
      if (after && order.areTied(after, position) && order.compare(position, after) <= 0) continue;
      if (ties.length === API_LIMITS.sortedItems) throw new LimitPassed(`${API_LIMITS.sortedItems} items to sort`);
      ties.push(position);
    }
    yield* this.#drain(ties);
  }

  /** A position leaves the heap only once the caller has asked for more, so a match that was only looked at stays. */
  async *#drain(ties: Ties): AsyncGenerator<Match> {
    for (let first = ties.peek(); first; ties.pop(), first = ties.peek()) {
      // The item may have been corrected since it was gathered.
      const match = await this.#examine(first.key);
      if (match && this.#order.compare(match.position, first) === 0) yield match;
    }
  }

  /** Reads an item, and returns it if it matches all of the search that a correction can change. */
  async #examine(key: number): Promise<Match | undefined> {
    if (this.#steps.isOver) await this.#pause();
    const { datetime } = this.#search;
    const row = this.#database
      .sql<{ start: number; end: number; json: string }>('SELECT start, end, json FROM items WHERE key = ?')
      .get(key);
    if (!row || (datetime && (row.end < datetime.start || row.start > datetime.end))) return;
    let parsed: JsonObject | undefined;
    const item = (): JsonObject => (parsed ??= JSON.parse(row.json) as JsonObject);
    if (!this.#tests.every((test) => test(item()))) return;
    if (this.#area && !(await this.#isAnyTrue(this.#area.comparisons(item())))) return;
    return { position: this.#order.positionOf(key, item), json: row.json };
  }

  async #isAnyTrue(comparisons: Iterable<boolean>): Promise<boolean> {
    const otherMs = this.#steps.spentMs - this.#geometryMs;
    for (const result of comparisons) {
      if (this.#geometryMs > API_LIMITS.geometryMs)
        throw new LimitPassed(`${API_LIMITS.geometryMs} ms for comparing geometries`);
      this.#geometryMs = this.#steps.spentMs - otherMs;
      if (result) return true;
      if (this.#steps.isOver) await this.#pause();
    }
    return false;
  }

  async #pause(): Promise<void> {
    if (this.#steps.spentMs > API_LIMITS.searchMs) throw new LimitPassed(`${API_LIMITS.searchMs} ms`);
    await this.#steps.next();
  }
}
