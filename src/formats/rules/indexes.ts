// Indexes, and the keys that they give to entries. docs/lookup.md describes both.
import { count, naming, quote, TreeringError } from '../../errors.js';
import { sha256 } from '../merkle/hash.js';
import { type Field, readField, refusalAt, valuesOf } from './fields.js';

const INDEX_LIMITS = {
  indexes: 16,
  fieldsPerIndex: 4,
  /**
   * This limit applies only to an entry that is appended while the indexes are in force. An entry that is already in
   * the log is indexed under all its keys, whose number the size of an entry bounds.
   */
  keysPerEntry: 4096,
} as const;

/** An index's fields, in the order that RFC 8785 gives their pointers. */
export type Index = readonly Field[];

/** Reads a list of indexes such as `[["/name"], ["/name", "/version"]]`. Errors call the list `place`. */
export function readIndexes(value: unknown, place: string): Index[] {
  if (!Array.isArray(value))
    throw refusalAt(place, `expected a list of indexes such as [["/name"]], got ${quote(value)}`);
  if (value.length > INDEX_LIMITS.indexes)
    throw refusalAt(place, `there are ${value.length} indexes, and the limit is ${INDEX_LIMITS.indexes}`);
  const indexes = value.map((fields, i) => readIndex(fields, `${place}/${i}`));
  for (const [i, index] of indexes.entries()) {
    const first = indexes.findIndex((other) => sameIndex(other, index));
    if (first < i) throw refusalAt(`${place}/${i}`, `this index has the same fields as ${place}/${first}`);
  }
  return indexes;
}

function readIndex(value: unknown, place: string): Index {
  if (!Array.isArray(value))
    throw refusalAt(place, `an index is a list of fields such as ["/name"], got ${quote(value)}`);
  if (value.length === 0 || value.length > INDEX_LIMITS.fieldsPerIndex)
    throw refusalAt(place, `an index has 1 to ${INDEX_LIMITS.fieldsPerIndex} fields, got ${value.length}`);
  const fields = value.map((pointer, i) => {
    if (typeof pointer !== 'string')
      throw refusalAt(`${place}/${i}`, `a field is a JSON Pointer such as "/name", got ${quote(pointer)}`);
    if (value.indexOf(pointer) < i) throw refusalAt(`${place}/${i}`, `the index names ${quote(pointer)} twice`);
    return naming(`at ${place}/${i}`, () => readField(pointer));
  });
  if (fields.filter(hasWildcard).length > 1)
    throw refusalAt(place, 'at most one field of an index may have a * segment');
  return fields.sort(byPointer);
}

const hasWildcard = ({ segments }: Field): boolean => segments.includes('*');

// RFC 8785 §3.2.3 sorts by UTF-16 code units, as `<` does.
export const byPointer = (a: Field, b: Field): number => (a.pointer < b.pointer ? -1 : 1);

export function sameIndex(a: Index, b: Index): boolean {
  return a.length === b.length && a.every((field, i) => field.pointer === b[i].pointer);
}

/** Whether two lists hold the same indexes in any order, and so give every entry the same keys. */
export function sameIndexes(a: readonly Index[], b: readonly Index[]): boolean {
  return a.length === b.length && a.every((index) => b.some((other) => sameIndex(index, other)));
}

/** The keys of a parsed entry. They are distinct. The caller must leave notices out: see `keysOfEntries`. */
export function keysOf(indexes: readonly Index[], entry: unknown): Uint8Array[] {
  const keys: Uint8Array[] = [];
  for (const index of indexes) {
    let texts = ['{'];
    for (const [i, field] of index.entries()) {
      const values = valuesOf(field, entry);
      const name = `${JSON.stringify(field.pointer)}:`;
      const end = i === index.length - 1 ? '}' : ',';
      const longer: string[] = [];
      for (const text of texts) for (const value of values) longer.push(text + name + JSON.stringify(value) + end);
      texts = longer;
    }
    for (const text of texts) keys.push(hashText(text));
  }
  return keys;
}

const encoder = new TextEncoder();
const decoder = new TextDecoder();
// This buffer is reused between calls, because allocating one costs more than hashing it.
let utf8 = new Uint8Array(1024);

export function hashText(text: string): Uint8Array {
  if (utf8.length < 3 * text.length) utf8 = new Uint8Array(6 * text.length);
  return sha256(utf8.subarray(0, encoder.encodeInto(text, utf8).written));
}

/** Parses the bytes of a log's entry. Bytes that are not JSON give undefined, which has no keys. */
export function parseEntry(bytes: Uint8Array): unknown {
  try {
    return JSON.parse(decoder.decode(bytes));
  } catch {
    return undefined;
  }
}

/** Refuses a new entry, given in canonical bytes, that would get more keys than the limit. */
export function checkKeyLimit(indexes: readonly Index[], canonical: Uint8Array): void {
  // Each element of an array takes two bytes or more, so most entries are too short to need parsing.
  let most = 0;
  for (const index of indexes) most += index.some(hasWildcard) ? canonical.length / 2 : 1;
  if (most <= INDEX_LIMITS.keysPerEntry) return;
  const entry = parseEntry(canonical);
  let keys = 0;
  for (const index of indexes) keys += index.reduce((product, field) => product * valuesOf(field, entry).length, 1);
  if (keys <= INDEX_LIMITS.keysPerEntry) return;
  const problem = `the log's indexes give the entry ${count(keys, 'key')}, and the limit is ${count(INDEX_LIMITS.keysPerEntry, 'key')}`;
  throw new TreeringError('entry_too_large', `${problem}; split its arrays over several entries`);
}

/** Renders indexes for a message, as in `["/name"], ["/name", "/version"]`. */
export function describeIndexes(indexes: readonly Index[]): string {
  return indexes.map((index) => `[${index.map(({ pointer }) => quote(pointer)).join(', ')}]`).join(', ');
}
