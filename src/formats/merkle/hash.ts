// The hashes of RFC 9162 §2.1.1.
import { sha256Into } from '#digest';

export const HASH_SIZE = 32;

export function sha256(data: Uint8Array): Uint8Array {
  const hash = new Uint8Array(HASH_SIZE);
  sha256Into(data, hash, 0);
  return hash;
}

export const EMPTY_ROOT: Uint8Array = sha256(new Uint8Array(0));

// These two buffers are reused between calls, because allocating one costs more than hashing it.
let leafInput = new Uint8Array(1024);
const nodeInput = new Uint8Array(1 + 2 * HASH_SIZE).fill(0x01, 0, 1);

/** SHA-256(0x00 || entry) */
export function hashLeaf(entry: Uint8Array): Uint8Array {
  if (entry.length >= leafInput.length) leafInput = new Uint8Array(2 * entry.length);
  leafInput.set(entry, 1);
  return sha256(leafInput.subarray(0, 1 + entry.length));
}

/** SHA-256(0x01 || left || right) */
export function hashChildren(left: Uint8Array, right: Uint8Array): Uint8Array {
  if (left.length !== HASH_SIZE || right.length !== HASH_SIZE) {
    throw new RangeError(`expected two hashes of ${HASH_SIZE} bytes, got ${left.length} and ${right.length}`);
  }
  nodeInput.set(left, 1);
  nodeInput.set(right, 1 + HASH_SIZE);
  return sha256(nodeInput);
}

/** Like `hashChildren`, within one array: reads two adjacent children at `from`, and writes their parent at `to`. */
export function hashChildrenInPlace(hashes: Uint8Array, from: number, to: number): void {
  for (let i = 0; i < 2 * HASH_SIZE; i++) nodeInput[1 + i] = hashes[from + i];
  sha256Into(nodeInput, hashes, to);
}

export function sameHash(a: Uint8Array, b: Uint8Array): boolean {
  if (a.length !== b.length) return false;
  for (let i = 0; i < a.length; i++) if (a[i] !== b[i]) return false;
  return true;
}
