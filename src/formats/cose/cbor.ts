// Reads untrusted CBOR (RFC 8949) with cborg, within limits.
import { type DecodeOptions, decode, Tagged, Token, Tokenizer, Type } from 'cborg';
import { messageOf, printable, quote, VerificationError } from '../../errors.js';

/** The decoder recurses, so this limit on the items of one value is also the limit on its depth. */
const MAX_ITEMS = 1000;

const OPTIONS: DecodeOptions = {
  useMaps: true,
  rejectDuplicateMapKeys: true,
  allowBigInt: true,
  strictUtf8: true,
  // A header parameter that is not ours may hold any tag, such as that of a date.
  tags: new Proxy({}, { get: (_, tag) => Tagged.decoder(Number(tag)) }),
};

/** Counts the items, and gives each integer as a bigint, so that the float 1.0 is never taken for the integer 1. */
class LimitedTokenizer extends Tokenizer {
  #items = 0;

  override next(): Token {
    if (++this.#items > MAX_ITEMS) throw new Error(`it passes the limit of ${MAX_ITEMS} items`);
    const token = super.next();
    const isInteger = Type.equals(token.type, Type.uint) || Type.equals(token.type, Type.negint);
    return isInteger ? new Token(token.type, BigInt(token.value), token.encodedLength) : token;
  }
}

/** Decodes one whole value, which error messages call `name`. Integers are bigints, maps are `Map`s, and tags `Tagged`. */
export function readCbor(bytes: Uint8Array, name: string): unknown {
  try {
    return decode(bytes, { ...OPTIONS, tokenizer: new LimitedTokenizer(bytes, OPTIONS) });
  } catch (error) {
    const reason = messageOf(error)
      .replace('CBOR decode error: ', '')
      .replace(/^too many terminals.*/, 'more bytes follow its end');
    throw new VerificationError('format', `${name} is not valid CBOR: ${printable(reason.slice(0, 200))}`);
  }
}

/** What a CBOR value must be. `expected` says the same in words, for error messages. */
export interface Shape<T> {
  expected: string;
  fits(value: unknown): value is T;
}

export const MAP: Shape<Map<unknown, unknown>> = { expected: 'a map', fits: (value) => value instanceof Map };
export const BYTES: Shape<Uint8Array> = { expected: 'a byte string', fits: (value) => value instanceof Uint8Array };
export const TEXT: Shape<string> = { expected: 'a text string', fits: (value) => typeof value === 'string' };
export const UINT: Shape<bigint> = {
  expected: 'an unsigned integer',
  fits: (value): value is bigint => typeof value === 'bigint' && value >= 0n,
};

export function bytesOfLength(length: number): Shape<Uint8Array> {
  return {
    expected: `${length} bytes`,
    fits: (value): value is Uint8Array => BYTES.fits(value) && value.length === length,
  };
}

export function arrayOfLength(min: number, max = min): Shape<unknown[]> {
  return {
    expected: `an array of ${min === max ? min : `${min} to ${max}`} items`,
    fits: (value): value is unknown[] => Array.isArray(value) && value.length >= min && value.length <= max,
  };
}

export function constant(wanted: bigint, meaning: string): Shape<bigint> {
  return { expected: `${wanted} (${meaning})`, fits: (value): value is bigint => value === wanted };
}

/** Returns a value that has the shape. Any other throws an error of the `format` step, which calls the value `name`. */
export function required<T>(value: unknown, shape: Shape<T>, name: string): T {
  if (shape.fits(value)) return value;
  throw new VerificationError('format', `${name} must be ${shape.expected}, got ${describe(value)}`);
}

export function optional<T>(value: unknown, shape: Shape<T>, name: string): T | undefined {
  return value === undefined ? undefined : required(value, shape, name);
}

function describe(value: unknown): string {
  if (value instanceof Uint8Array) return `${value.length} bytes`;
  if (Array.isArray(value)) return `an array of ${value.length}`;
  if (value instanceof Map) return 'a map';
  if (value instanceof Tagged) return `a value with the tag ${value.tag}`;
  return typeof value === 'number' ? `the float ${value}` : quote(value);
}
