// The functions of formats/digest.ts on Node's own crypto, which is several times faster. A property test checks that
// both give the same results.
import { hash } from 'node:crypto';

export function sha256Into(data: Uint8Array, target: Uint8Array, offset: number): void {
  // Allocating a Buffer for the result would cost more than the hash. A one-byte string is nearly free.
  const digest = hash('sha256', data, 'binary');
  for (let i = 0; i < 32; i++) target[offset + i] = digest.charCodeAt(i);
}

const scratch = Buffer.alloc(32);

export function encodeDigest(source: Uint8Array, offset: number, encoding: 'hex' | 'base64'): string {
  // The bytes are copied, because wrapping a small array in a Buffer makes V8 move it off the heap.
  for (let i = 0; i < 32; i++) scratch[i] = source[offset + i];
  return scratch.toString(encoding);
}
