import { type ErrorCode, quote, TreeringError } from '../../errors.js';
import { LIMITS } from './limits.js';
import { jsonPointer } from './pointer.js';
import { LONE_SURROGATE } from './text.js';

/**
 * Copies a JavaScript value as JSON data, honouring `toJSON`. A value that JSON.stringify would drop or change
 * (undefined, NaN, a Map) is refused, and the error gives its JSON Pointer.
 */
export function toJsonValue(root: unknown): unknown {
  const path: (string | number)[] = [];
  let values = 0;

  function refusal(code: ErrorCode, problem: string): TreeringError {
    const pointer = jsonPointer(path);
    return new TreeringError(code, pointer ? `${problem}, at ${quote(pointer)}` : problem);
  }

  function copyChild(key: string | number, child: unknown): unknown {
    path.push(key);
    if (typeof key === 'string') copy(key);
    const result = copy(child);
    path.pop();
    return result;
  }

  function copy(given: unknown): unknown {
    // Each value takes at least one byte. Counting values stops early when shared references expand into a huge tree.
    if (++values > LIMITS.entryBytes) {
      throw new TreeringError('entry_too_large', `the entry passes the limit of ${LIMITS.entryBytes} canonical bytes`);
    }
    if (given instanceof Date && Number.isNaN(given.getTime())) throw refusal('invalid_json', 'a Date is invalid');
    const toJson = (given as { toJSON?: unknown } | null | undefined)?.toJSON;
    const value: unknown = typeof toJson === 'function' ? toJson.call(given) : given;

    if (value === null || typeof value === 'boolean') return value;
    if (typeof value === 'string') {
      if (LONE_SURROGATE.test(value)) throw refusal('lone_surrogate', 'a string holds a lone surrogate');
      return value;
    }
    if (typeof value === 'number') {
      if (!Number.isFinite(value)) throw refusal('number_out_of_range', `JSON cannot hold ${value}`);
      return value;
    }
    const kind = Object.prototype.toString.call(value).slice('[object '.length, -1);
    if (kind !== 'Object' && kind !== 'Array')
      throw refusal('invalid_json', `JSON cannot hold a value of type ${kind}`);
    if (path.length >= LIMITS.nesting)
      throw refusal('too_deep', `nesting passes the limit of ${LIMITS.nesting} levels`);
    if (Array.isArray(value)) return Array.from(value, (child, index) => copyChild(index, child));
    return Object.fromEntries(Object.entries(value as object).map(([key, child]) => [key, copyChild(key, child)]));
  }

  return copy(root);
}
