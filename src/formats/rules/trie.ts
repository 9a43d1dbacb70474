// The hashes of the index: a chain of entries for each key, and a binary Patricia trie of all keys. Each function
// writes its hash to `target` at `offset`, or to a new array, and returns that array. A target may also be an input.
import { sha256Into } from '#digest';
import { EMPTY_ROOT, HASH_SIZE } from '../merkle/hash.js';

export const KEY_BITS = 256;
/** The chain of a key that has no entries. */
export const EMPTY_CHAIN: Uint8Array = new Uint8Array(HASH_SIZE);
/** The root of a trie that has no keys. */
export const EMPTY_TRIE: Uint8Array = EMPTY_ROOT;

// These buffers are reused between calls, because allocating one costs more than hashing it.
const chainInput = new Uint8Array(1 + 32 + 8 + 32).fill(0x02, 0, 1);
const leafInput = new Uint8Array(2 + 32 + 1 + 8 + 32).fill(0x20, 1, 2).fill(0x28, 34, 35);
const shortNodeInput = new Uint8Array(2 + 64).fill(0x01, 0, 1);
const longNodeInput = new Uint8Array(3 + 64).fill(0x01, 0, 3);
const chainView = new DataView(chainInput.buffer);
const leafView = new DataView(leafInput.buffer);

/** SHA-256(0x02 || chain || uint64be(leafIndex) || leafHash) */
export function extendChain(
  chain: Uint8Array,
  leafIndex: number | bigint,
  leafHash: Uint8Array,
  target: Uint8Array = new Uint8Array(HASH_SIZE),
  offset = 0,
): Uint8Array {
  put(chain, chainInput, 1);
  putUint64(leafIndex, chainView, 33);
  put(leafHash, chainInput, 41);
  sha256Into(chainInput, target, offset);
  return target;
}

/** SHA-256(0x00 || 0x20 || key || 0x28 || uint64be(count) || chain) */
export function hashTrieLeaf(
  key: Uint8Array,
  count: number | bigint,
  chain: Uint8Array,
  target: Uint8Array = new Uint8Array(HASH_SIZE),
  offset = 0,
): Uint8Array {
  put(key, leafInput, 2);
  putUint64(count, leafView, 35);
  put(chain, leafInput, 43);
  sha256Into(leafInput, target, offset);
  return target;
}

/** SHA-256(0x01 || uvarint(bit) || left || right) */
export function hashTrieNode(
  bit: number,
  left: Uint8Array,
  right: Uint8Array,
  target: Uint8Array = new Uint8Array(HASH_SIZE),
  offset = 0,
): Uint8Array {
  // In LEB128, a number from 128 to 255 is that same byte followed by 0x01.
  const input = bit < 128 ? shortNodeInput : longNodeInput;
  input[1] = bit;
  put(left, input, input.length - 64);
  put(right, input, input.length - 32);
  sha256Into(input, target, offset);
  return target;
}

/** A key's bit, counted from 0 at the top bit of the first byte. Keys with a 0 go left. */
export function bitOf(key: Uint8Array, bit: number): number {
  return (key[bit >> 3] >> (7 - (bit & 7))) & 1;
}

/** The first bit at which two keys differ, or `KEY_BITS` if they are equal. */
export function firstDifferingBit(a: Uint8Array, b: Uint8Array): number {
  for (let i = 0; i < HASH_SIZE; i++) if (a[i] !== b[i]) return 8 * i + Math.clz32(a[i] ^ b[i]) - 24;
  return KEY_BITS;
}

function put(hash: Uint8Array, input: Uint8Array, offset: number): void {
  if (hash.length !== HASH_SIZE) throw new RangeError(`expected a hash of ${HASH_SIZE} bytes, got ${hash.length}`);
  input.set(hash, offset);
}

function putUint64(value: number | bigint, view: DataView, offset: number): void {
  if (typeof value === 'bigint') {
    view.setBigUint64(offset, value);
  } else {
    view.setUint32(offset, Math.floor(value / 2 ** 32));
    view.setUint32(offset + 4, value >>> 0);
  }
}
