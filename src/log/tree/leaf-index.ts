import { toHex } from '../../formats/hcs27/encoding.js';

const MAX_ALIKE = 4;
const SHARDS = 4096;
const FIRST_SLOTS = 16;
const MAX_LOAD = 0.8;

/** A slot keeps an index plus one in 32 bits, and 0 marks it empty. */
export const MAX_ENTRIES = 2 ** 32 - 1;

/**
 * Finds the leaves that may have a given hash. It lives in memory only and is rebuilt from tier 0 at each start,
 * which keeps a B-tree of random keys out of every commit.
 *
 * Twelve bits of a hash pick a shard, and 32 more are its fingerprint there. Each shard is an open-addressed table
 * of (fingerprint, index + 1) that doubles by itself, so growing never stalls the log.
 */
export class LeafIndex {
  readonly #shards: Uint32Array[] = Array.from({ length: SHARDS }, () => new Uint32Array(2 * FIRST_SLOTS));
  readonly #used = new Uint32Array(SHARDS);
  /** The multiplier is secret. If writers knew it, they could search for entries that crowd one run of slots. */
  readonly #multiplier = crypto.getRandomValues(new Uint32Array(1))[0] | 1;
  /** Hashes that an imported log holds many times over. Only their first few leaves get slots, or runs would grow long. */
  readonly #repeated = new Set<string>();
  #size = 0;

  /** How many leaves have been added. */
  get size(): number {
    return this.#size;
  }

  /** Adds the next leaves, given as their hashes side by side. */
  add(hashes: Uint8Array): void {
    for (let offset = 0; offset < hashes.length; offset += 32) {
      const shard = shardOf(hashes, offset);
      if (this.#used[shard] >= (this.#shards[shard].length / 2) * MAX_LOAD) this.#grow(shard);
      const table = this.#shards[shard];
      const fingerprint = fingerprintOf(hashes, offset);
      let at = this.#home(table, fingerprint);
      let alike = 0;
      for (; table[at + 1] !== 0; at = (at + 2) & (table.length - 1)) if (table[at] === fingerprint) alike++;
      this.#size++;
      if (alike >= MAX_ALIKE && this.#repeated.size === this.#repeated.add(toHex(hashes, offset)).size) continue;
      this.#used[shard]++;
      table[at] = fingerprint;
      table[at + 1] = this.#size;
    }
  }

  /** Returns the indexes of the leaves with this hash's fingerprint, in ascending order. Check each against the full hash. */
  candidates(hash: Uint8Array): number[] | undefined {
    const table = this.#shards[shardOf(hash, 0)];
    const fingerprint = fingerprintOf(hash, 0);
    let found: number[] | undefined;
    for (let at = this.#home(table, fingerprint); table[at + 1] !== 0; at = (at + 2) & (table.length - 1)) {
      if (table[at] !== fingerprint) continue;
      found ??= [];
      found.push(table[at + 1] - 1);
    }
    return found?.sort((a, b) => a - b);
  }

  /** Returns the slot where the search for a fingerprint starts: the top bits of its product with the multiplier. */
  #home(table: Uint32Array, fingerprint: number): number {
    return (Math.imul(fingerprint, this.#multiplier) >>> (Math.clz32(table.length) + 2)) * 2;
  }

  #put(table: Uint32Array, fingerprint: number, value: number): void {
    let at = this.#home(table, fingerprint);
    while (table[at + 1] !== 0) at = (at + 2) & (table.length - 1);
    table[at] = fingerprint;
    table[at + 1] = value;
  }

  #grow(shard: number): void {
    const old = this.#shards[shard];
    const table = new Uint32Array(2 * old.length);
    for (let at = 0; at < old.length; at += 2) if (old[at + 1] !== 0) this.#put(table, old[at], old[at + 1]);
    this.#shards[shard] = table;
  }
}

function shardOf(hashes: Uint8Array, at: number): number {
  return (hashes[at] << 4) | (hashes[at + 1] >> 4);
}

function fingerprintOf(hashes: Uint8Array, at: number): number {
  return ((hashes[at + 2] << 24) | (hashes[at + 3] << 16) | (hashes[at + 4] << 8) | hashes[at + 5]) >>> 0;
}
