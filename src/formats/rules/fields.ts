// Fields, values and conditions: the one syntax in which users name a part of an entry.
import { quote, TreeringError } from '../../errors.js';

/** A JSON Pointer (RFC 6901) in which the segment `*` also stands for each element of an array. */
export interface Field {
  /** The pointer as it was written. RFC 6901 allows only one spelling, so this identifies the field. */
  pointer: string;
  segments: string[];
}

export interface Condition {
  field: Field;
  value: string;
}

/** @example readField('/subject/0/name') */
export function readField(pointer: string): Field {
  if (!pointer.startsWith('/') || /~(?![01])/.test(pointer)) {
    throw new TreeringError(
      'invalid_argument',
      `a field is a JSON Pointer such as /name, with ~0 for "~" and ~1 for "/" in a member's name; got ${quote(pointer)}`,
    );
  }
  const segments = pointer.slice(1).split('/');
  return { pointer, segments: segments.map((segment) => segment.replaceAll('~1', '/').replaceAll('~0', '~')) };
}

/** Reads `FIELD=VALUE`, which is split at the first `=`. */
export function readCondition(text: string): Condition {
  const split = text.indexOf('=');
  if (split < 0)
    throw new TreeringError('invalid_argument', `expected a condition such as /name=left-pad, got ${quote(text)}`);
  return { field: readField(text.slice(0, split)), value: text.slice(split + 1) };
}

/** Everything that a field reaches in a parsed entry, in order, including objects, arrays and `null`. */
export function reachedBy({ segments }: Field, entry: unknown): unknown[] {
  let reached = [entry];
  for (const segment of segments) {
    // Most fields reach one thing, and `flatMap` would then be most of the cost of indexing an entry.
    reached =
      reached.length === 1 ? childrenOf(reached[0], segment) : reached.flatMap((parent) => childrenOf(parent, segment));
  }
  return reached;
}

function childrenOf(parent: unknown, segment: string): unknown[] {
  if (segment === '*' && Array.isArray(parent)) return parent;
  // Only the JSON's own members count, and not an array's `length` or an object's `constructor`.
  const isMember =
    typeof parent === 'object' && parent !== null && Object.prototype.propertyIsEnumerable.call(parent, segment);
  return isMember ? [(parent as Record<string, unknown>)[segment]] : [];
}

/**
 * The distinct values of a field in a parsed entry: strings as they are, and numbers and booleans as their RFC 8785
 * text, which is JavaScript's own. Objects, arrays and `null` give no value.
 *
 * @example
 * valuesOf(readField('/ids/*'), { ids: [1, '1', true, null] }); // ['1', 'true']
 */
export function valuesOf(field: Field, entry: unknown): string[] {
  const values: string[] = [];
  for (const item of reachedBy(field, entry)) if (typeof item !== 'object') values.push(String(item));
  return values.length > 1 ? [...new Set(values)] : values;
}

/** Tells whether a value equals a pattern. A final `*` in the pattern matches any rest, and any other `*` is literal. */
export function fitsPattern(value: string, pattern: string): boolean {
  return pattern.endsWith('*') ? value.startsWith(pattern.slice(0, -1)) : value === pattern;
}

/** The error for a wrong part of a log's rules. `place` is that part's JSON Pointer. */
export function refusalAt(place: string, problem: string): TreeringError {
  return new TreeringError('invalid_argument', `at ${place}: ${problem}`);
}
