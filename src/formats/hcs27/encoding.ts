// The text forms of hashes and sizes ("Encoding Conventions" in the HCS-27 Merkle profile). Each encoding has exactly
// one text for a hash: the patterns refuse other lengths, other letter cases and stray bits in the last character.
import { encodeDigest } from '#digest';
import { quote, TreeringError } from '../../errors.js';

export const HEX_HASH = /^[0-9a-f]{64}$/;
export const BASE64_HASH = /^[A-Za-z0-9+/]{42}[AEIMQUYcgkosw048]=$/;
const BASE64URL_HASH = /^[A-Za-z0-9_-]{42}[AEIMQUYcgkosw048]$/;
export const DECIMAL = /^(?:0|[1-9][0-9]{0,19})$/;
export const MAX_SIZE = 2n ** 64n - 1n;
/** A tree of up to 2^64 − 1 leaves has 64 levels, and a consistency proof may start with one more node. */
export const MAX_PATH = 65;
/** The latest time, in seconds, that a Date can represent. */
export const MAX_TIMESTAMP = 8_640_000_000_000;

export function toHex(hashes: Uint8Array, offset = 0): string {
  return encodeDigest(hashes, offset, 'hex');
}

export function toBase64(hashes: Uint8Array, offset = 0): string {
  return encodeDigest(hashes, offset, 'base64');
}

export function toBase64Url(hash: Uint8Array): string {
  return toBase64(hash).slice(0, -1).replaceAll('+', '-').replaceAll('/', '_');
}

export function fromHex(text: string): Uint8Array | undefined {
  if (!HEX_HASH.test(text)) return;
  // The low four bits of an ASCII digit are its value. For the letters a to f, which have bit 6 set, add 9.
  const nibble = (at: number): number => (text.charCodeAt(at) & 15) + (text.charCodeAt(at) >> 6) * 9;
  const hash = new Uint8Array(32);
  for (let i = 0; i < 32; i++) hash[i] = (nibble(2 * i) << 4) | nibble(2 * i + 1);
  return hash;
}

export function fromBase64(text: string): Uint8Array | undefined {
  if (!BASE64_HASH.test(text)) return;
  const binary = atob(text);
  const hash = new Uint8Array(32);
  for (let i = 0; i < 32; i++) hash[i] = binary.charCodeAt(i);
  return hash;
}

export function fromBase64Url(text: string): Uint8Array | undefined {
  return BASE64URL_HASH.test(text) ? fromBase64(`${text.replaceAll('-', '+').replaceAll('_', '/')}=`) : undefined;
}

export function fromDecimal(text: string): bigint | undefined {
  const size = DECIMAL.test(text) ? BigInt(text) : undefined;
  return size !== undefined && size <= MAX_SIZE ? size : undefined;
}

/** A tree size or a leaf index in the public API. The decimal strings of a proof are accepted as they are. */
export type Size = number | bigint | string;

export function readSize(given: Size, name: string): bigint {
  const size = typeof given === 'number' && !Number.isSafeInteger(given) ? undefined : fromDecimal(String(given));
  if (size !== undefined) return size;
  const expected = 'a decimal integer from 0 to 2^64 - 1, without leading zeros';
  throw new TreeringError('invalid_argument', `${name} must be ${expected}, got ${quote(given)}`);
}

/** Parses a reference to a leaf: its index, or its hash in hex of either case. */
export function readLeaf(given: Size): bigint | Uint8Array {
  if (typeof given !== 'string') return readSize(given, 'the leaf index');
  const leaf = fromDecimal(given) ?? fromHex(given.toLowerCase());
  if (leaf !== undefined) return leaf;
  const expected = 'a decimal index without leading zeros, or a leaf hash of 64 hex digits';
  throw new TreeringError('invalid_argument', `the leaf must be ${expected}, got ${quote(given)}`);
}

/** Parses a root hash that a user typed in hex, base64 or base64url. */
export function readRoot(given: string | Uint8Array): Uint8Array {
  if (given instanceof Uint8Array && given.length === 32) return given;
  const text = String(given).trim();
  const root = fromHex(text.toLowerCase()) ?? fromBase64(text) ?? fromBase64Url(text.replace(/=$/, ''));
  if (root) return root;
  throw new TreeringError(
    'invalid_argument',
    `the root must be 32 bytes in hex, base64 or base64url, got ${quote(text)}`,
  );
}
