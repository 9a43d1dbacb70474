// The order of a search's results, by the Sort extension or else by arrival, and the tokens that name a place in it.
import { z } from 'zod';
import { TreeringError } from '../../errors.js';
import type { JsonObject } from '../../formats/json/parse.js';
import { type Field, fieldOf } from './fields.js';
import type { SortKey } from './search-input.js';
import { timeOf } from './time.js';

/** A property's text is sorted by this many characters, so that a token, which holds them, fits in a URL. */
const SORTED_CHARACTERS = 200;

export type SortValue = number | string | null;

/** An item's place in the order: its values of the sort fields, and then its key, which grows with each arrival. */
export interface Position {
  values: SortValue[];
  key: number;
}

const INDEXED: Partial<Record<Field, 'datetime' | 'id'>> = { 'properties.datetime': 'datetime', id: 'id' };

const Token = z.tuple([z.array(z.union([z.number(), z.string(), z.null()])), z.int(), z.string()]);

export class Order {
  readonly #keys: SortKey[];
  /** The column whose index gives the items in the order of the first sort field, if there is one. */
  readonly column: 'datetime' | 'id' | undefined;
  /** Whether the first field is in descending order. Items that are equal in every field then come newest first. */
  readonly isDescending: boolean;
  /** Whether an index gives the whole order, so that nothing is left to sort. */
  readonly isIndexed: boolean;

  constructor(keys: SortKey[]) {
    this.#keys = keys.filter(({ field }, i) => keys.findIndex((other) => other.field === field) === i);
    this.column = keys[0] && INDEXED[keys[0].field];
    this.isDescending = keys[0]?.direction === 'desc';
    this.isIndexed = this.#keys.length === (this.column ? 1 : 0);
  }

  /** `item` is called only if there is a field to sort by. */
  positionOf(key: number, item: () => JsonObject): Position {
    return { key, values: this.#keys.map(({ field }) => sortValueOf(item(), field)) };
  }

  /** Numbers come before text. An item without a value comes last, in either direction. */
  readonly compare = (a: Position, b: Position): number => {
    for (let i = 0; i < this.#keys.length; i++) {
      const [x, y] = [a.values[i], b.values[i]];
      if (x === y) continue;
      if (x === null || y === null) return x === null ? 1 : -1;
      const isLess = typeof x === typeof y ? x < y : typeof x === 'number';
      return isLess === (this.#keys[i].direction === 'asc') ? -1 : 1;
    }
    return this.isDescending ? b.key - a.key : a.key - b.key;
  };

  /** Whether the index leaves two items in no order. Without an index, all items are tied. */
  areTied(a: Position, b: Position): boolean {
    return !this.column || a.values[0] === b.values[0];
  }

  /** A token holds all that a server needs to go on. `ticket` only helps it to find work that it has kept. */
  tokenOf({ values, key }: Position, ticket: string): string {
    return values.length === 0 ? String(key) : Buffer.from(JSON.stringify([values, key, ticket])).toString('base64url');
  }

  positionIn(token: string): Position {
    if (this.#keys.length === 0) return { values: [], key: keyIn(token) };
    try {
      const [values, key] = Token.parse(JSON.parse(Buffer.from(token, 'base64url').toString()));
      if (values.length === this.#keys.length) return { values, key };
    } catch {
      // The refusal is the same whatever is wrong with the token.
    }
    throw badToken();
  }
}

/** Reads the token of a list in order of arrival. */
export function keyIn(token: string): number {
  if (/^\d{1,15}$/.test(token)) return Number(token);
  throw badToken();
}

function badToken(): TreeringError {
  return new TreeringError('invalid_argument', 'the token must come from a next link of the same search');
}

function sortValueOf(item: JsonObject, field: Field): SortValue {
  // An item that has only a range of time is sorted by its start.
  const value = fieldOf(item, field) ?? (INDEXED[field] && fieldOf(item, 'properties.start_datetime'));
  if (typeof value === 'number' || typeof value === 'boolean') return Number(value);
  if (typeof value !== 'string') return null;
  if (field === 'id' || field === 'collection') return value;
  const time = timeOf(value);
  if (!Number.isNaN(time)) return time;
  // The slice is cloned, because V8 would keep the whole text in memory for it.
  return value.length > SORTED_CHARACTERS ? structuredClone(value.slice(0, SORTED_CHARACTERS)) : value;
}
