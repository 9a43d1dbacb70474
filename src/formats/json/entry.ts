// Turns an entry, as its sender gives it, into the RFC 8785 bytes that are stored, hashed and served.
import canonicalize from 'canonicalize';
import { quote, TreeringError } from '../../errors.js';
import { LIMITS } from './limits.js';
import { isJsonObject, parseJson } from './parse.js';
import { canonicalizeQuickly } from './quick.js';
import { decodeUtf8, describePosition, encodeUtf8, positionAfter, START, type TextPosition, toUtf8 } from './text.js';
import { toJsonValue } from './value.js';

/** A JSON object: as a value, or as its text in a string or in bytes. */
export type Entry = object | string | Uint8Array;

export function canonicalEntry(entry: Entry): Uint8Array {
  if (typeof entry !== 'string' && !(entry instanceof Uint8Array)) {
    const value = toJsonValue(entry);
    if (!isJsonObject(value)) throw notAnObject(quote(value));
    return serialize(value);
  }
  if (entry.length > LIMITS.entryTextBytes) throw textTooLarge();
  return canonicalText(toUtf8(entry), START);
}

/** An entry's JSON text as it was given, for the formats that do not hash RFC 8785. */
export function entryText(entry: Entry): string {
  if (typeof entry !== 'string' && !(entry instanceof Uint8Array)) return JSON.stringify(toJsonValue(entry));
  if (entry.length > LIMITS.entryTextBytes) throw textTooLarge();
  return decodeUtf8(toUtf8(entry));
}

/** Canonicalizes an entry that is already known to be in UTF-8, and begins at `start` in its file. */
export function canonicalText(utf8: Uint8Array, start: TextPosition): Uint8Array {
  return canonicalizeQuickly(utf8) ?? canonicalizePlainly(utf8, start);
}

/** The plain path of canonicalization. It defines the result that quick.ts must match, and raises every error. */
export function canonicalizePlainly(utf8: Uint8Array, start: TextPosition = START): Uint8Array {
  const text = decodeUtf8(utf8, start);
  const value = parseJson(text, { start });
  if (isJsonObject(value)) return serialize(value);
  const position = positionAfter(text.slice(0, text.search(/\S/)), start);
  throw notAnObject(`${quote(value)} at ${describePosition(position)}`);
}

function serialize(value: object): Uint8Array {
  const bytes = encodeUtf8(canonicalize(value) as string);
  if (bytes.length <= LIMITS.entryBytes) return bytes;
  throw new TreeringError(
    'entry_too_large',
    `the entry has ${bytes.length} canonical bytes and the limit is ${LIMITS.entryBytes}; log a digest of it instead`,
  );
}

export function notAnObject(got: string): TreeringError {
  return new TreeringError('not_an_object', `an entry must be a JSON object, got ${got}`);
}

export function textTooLarge(limit: number = LIMITS.entryTextBytes): TreeringError {
  return new TreeringError('entry_too_large', `the entry's text passes the limit of ${limit} bytes`);
}

/** Whether the bytes are an entry in canonical form, within the limits of a log. */
export function isCanonical(bytes: Uint8Array): boolean {
  if (bytes.length > LIMITS.entryBytes) return false;
  try {
    const canonical = canonicalText(bytes, START);
    if (canonical.length !== bytes.length) return false;
    for (let i = 0; i < bytes.length; i++) if (canonical[i] !== bytes[i]) return false;
    return true;
  } catch (error) {
    if (error instanceof TreeringError) return false;
    throw error;
  }
}
