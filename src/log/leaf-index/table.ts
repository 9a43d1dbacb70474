import { HASH_WORDS, type Key, RECORD_WORDS } from './key.js';

const FIRST_CAPACITY = 16;
/** These bits of a slot hold a record's number plus one. The others repeat its key's, which saves most reads of records. */
const NUMBER_MASK = 2 ** 20 - 1;

/**
 * Holds the newest leaves in memory, until there are enough for a run. It keeps only the first of equal leaves, so the
 * copies in an imported log do not pile up. It starts small, because a server may have many small logs.
 */
export class Table {
  #leaves = 0;
  #count = 0;
  #records = new Int32Array(FIRST_CAPACITY * RECORD_WORDS);
  #hashes = new Int32Array(FIRST_CAPACITY * HASH_WORDS);
  /** An open-addressed table that is at most half full. An empty slot holds 0. */
  #slots = new Int32Array(2 * FIRST_CAPACITY);

  /** How many leaves have been added, copies included. */
  get leaves(): number {
    return this.#leaves;
  }

  /** The records in the order of their leaves. They are valid until the table changes. */
  get records(): Int32Array {
    return this.#records.subarray(0, this.#count * RECORD_WORDS);
  }

  /** Adds the next leaf. */
  add({ high, low, hash }: Key): void {
    if (2 * this.#count === this.#slots.length) this.#grow();
    const slot = this.#slotOf(low, hash);
    const leaf = this.#leaves++;
    if (this.#slots[slot] !== 0) return;
    const record = this.#count++;
    const records = this.#records;
    const hashes = this.#hashes;
    this.#slots[slot] = (low & ~NUMBER_MASK) | (record + 1);
    records[record * RECORD_WORDS] = high;
    records[record * RECORD_WORDS + 1] = low;
    records[record * RECORD_WORDS + 2] = leaf;
    for (let i = 0; i < HASH_WORDS; i++) hashes[record * HASH_WORDS + i] = hash[i];
  }

  /** Returns how many leaves the table has before the first with this hash. */
  find({ low, hash }: Key): number | undefined {
    const record = (this.#slots[this.#slotOf(low, hash)] & NUMBER_MASK) - 1;
    return record < 0 ? undefined : this.#records[record * RECORD_WORDS + 2];
  }

  clear(): void {
    this.#leaves = 0;
    this.#count = 0;
    this.#slots.fill(0);
  }

  /** Returns the slot that has the hash, or else the empty one where it belongs. */
  #slotOf(low: number, hash: Int32Array): number {
    const slots = this.#slots;
    for (let slot = low & (slots.length - 1); ; slot = (slot + 1) & (slots.length - 1)) {
      const held = slots[slot];
      if (held === 0 || (((held ^ low) & ~NUMBER_MASK) === 0 && this.#hasHash((held & NUMBER_MASK) - 1, hash)))
        return slot;
    }
  }

  #hasHash(record: number, hash: Int32Array): boolean {
    for (let i = 0; i < HASH_WORDS; i++) if (this.#hashes[record * HASH_WORDS + i] !== hash[i]) return false;
    return true;
  }

  #grow(): void {
    const [records, hashes] = [this.#records, this.#hashes];
    this.#records = new Int32Array(2 * records.length);
    this.#records.set(records);
    this.#hashes = new Int32Array(2 * hashes.length);
    this.#hashes.set(hashes);
    this.#slots = new Int32Array(2 * this.#slots.length);
    for (let record = 0; record < this.#count; record++) {
      const low = records[record * RECORD_WORDS + 1];
      const hash = hashes.subarray(record * HASH_WORDS, (record + 1) * HASH_WORDS);
      this.#slots[this.#slotOf(low, hash)] = (low & ~NUMBER_MASK) | (record + 1);
    }
  }
}
