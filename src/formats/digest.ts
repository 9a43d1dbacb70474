// SHA-256 and its text forms for any runtime. On Node, `#digest` resolves to native/digest.ts instead.
import { sha256 } from '@noble/hashes/sha2.js';
import { base64, hex } from '@scure/base';

/** Writes the SHA-256 of `data` to `target` at `offset`. */
export function sha256Into(data: Uint8Array, target: Uint8Array, offset: number): void {
  target.set(sha256(data), offset);
}

/** Encodes the 32 bytes of `source` at `offset` as text. */
export function encodeDigest(source: Uint8Array, offset: number, encoding: 'hex' | 'base64'): string {
  return (encoding === 'hex' ? hex : base64).encode(source.subarray(offset, offset + 32));
}
