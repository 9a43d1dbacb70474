// Chooses the fields that a table of entries shows.
import type { JsonObject } from '../formats/json/parse.js';
import { jsonPointer } from '../formats/json/pointer.js';
import { type Field, readField, valuesOf } from '../formats/rules/fields.js';

const MAX_COLUMNS = 4;
/** An entry of 64 kB can have thousands of fields, and the search for good columns must stay quick. */
const MAX_FIELDS_OF_ENTRY = 64;
/** A longer value is probably a hash or a URL, which tells a reader less than a name does. */
const SHORT_VALUE = 32;
/** The members that usually say what an entry is about, the most telling first. */
const TELLING_NAMES = [/^(name|package|title)$/i, /^version$/i, /name$|^id$/i];

/**
 * The indexed fields come first, and then those whose values differ most among the entries. `asked` are the fields of
 * a lookup, in which all the entries agree.
 */
export function chooseColumns(entries: JsonObject[], indexed: Field[], asked: Field[] = []): Field[] {
  const pointers = new Set(entries.flatMap((entry) => pointersIn(entry, '').slice(0, MAX_FIELDS_OF_ENTRY)));
  // An owner's signature differs in every entry and tells a reader nothing.
  pointers.delete('/signature');
  const isNew = (field: Field, i: number, all: Field[]): boolean =>
    [...asked, ...all.slice(0, i)].every((other) => !covers(other, field));
  const ranked = [...pointers]
    .map(readField)
    .map((field) => ({ field, score: scoreOf(field, entries) }))
    .filter(({ score }) => score > 0)
    .sort((a, b) => b.score - a.score)
    .slice(0, 2 * MAX_FIELDS_OF_ENTRY)
    .map(({ field }) => field);
  const used = indexed.filter((field) => entries.some((entry) => valuesOf(field, entry).length > 0));
  return [...used, ...ranked].filter(isNew).slice(0, MAX_COLUMNS);
}

/** Whether a field is another, or has `*` where the other names an element. */
function covers({ segments }: Field, other: Field): boolean {
  const isSame = (segment: string, i: number): boolean => segment === '*' || segment === other.segments[i];
  return segments.length === other.segments.length && segments.every(isSame);
}

/** The pointers of an entry's strings, numbers and booleans. Of an array, only the first element counts. */
function pointersIn(value: unknown, pointer: string): string[] {
  if (typeof value !== 'object') return [pointer];
  const members = Object.entries(value ?? {}).slice(0, Array.isArray(value) ? 1 : MAX_FIELDS_OF_ENTRY);
  return members.flatMap(([name, member]) => pointersIn(member, pointer + jsonPointer([name])));
}

/** A field that few entries have scores 0. Otherwise its name counts most, then its variety, and then its brevity. */
function scoreOf(field: Field, entries: JsonObject[]): number {
  const values = entries.flatMap((entry) => valuesOf(field, entry));
  if (values.length < entries.length / 3) return 0;
  const rank = TELLING_NAMES.findIndex((name) => name.test(field.segments.at(-1) as string));
  const variety = new Set(values).size / entries.length;
  const isConstant = new Set(values).size === 1 && values.length > 1 && values.length === entries.length;
  const isShort = values.every((value) => value.length <= SHORT_VALUE);
  const telling = rank < 0 ? 0 : (2 * (TELLING_NAMES.length - rank)) / field.segments.length;
  return isConstant ? (1 + telling) / 1000 : telling + variety * (isShort ? 1 : 0.2);
}
