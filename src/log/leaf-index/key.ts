// The index files each leaf under a key of 64 bits, which is mixed from the leaf hash and a secret. Writers can search
// for entries whose hashes look alike, but without the secret they cannot make keys crowd one slot, bucket or filter.
import { HASH_SIZE } from '../../formats/merkle/hash.js';

export const SECRET_WORDS = 4;
export const HASH_WORDS = HASH_SIZE / 4;

/** A record is the two halves of a key, and the leaf's distance from the start of its table or run. */
export const RECORD_WORDS = 3;

export function newSecret(): Int32Array {
  return crypto.getRandomValues(new Int32Array(SECRET_WORDS));
}

/** Holds the key of one leaf hash at a time, so that a lookup allocates nothing. */
export class Key {
  high = 0;
  low = 0;
  /** The leaf hash itself. Words are copied and compared faster than bytes. */
  readonly hash = new Int32Array(HASH_WORDS);
  readonly #secret: Int32Array;

  constructor(secret: Int32Array) {
    this.#secret = secret;
  }

  /** Becomes the key of the hash at `offset`. */
  set(hashes: Uint8Array, offset: number): this {
    const { hash } = this;
    const secret = this.#secret;
    const highFactor = secret[2] | 1;
    const lowFactor = secret[3] | 1;
    let high = secret[0];
    let low = secret[1];
    for (let i = 0, at = offset; i < HASH_WORDS; i++, at += 4) {
      const word = hashes[at] | (hashes[at + 1] << 8) | (hashes[at + 2] << 16) | (hashes[at + 3] << 24);
      hash[i] = word;
      high = mix(high ^ word, highFactor);
      low = mix(low ^ word, lowFactor);
    }
    this.high = mix(high, 0x9e3779b1);
    this.low = mix(low, 0x9e3779b1);
    return this;
  }
}

/** The product carries each bit into the higher ones, and the shift brings those back down. No two words give the same. */
function mix(word: number, oddFactor: number): number {
  const product = Math.imul(word, oddFactor);
  return product ^ (product >>> 15);
}
