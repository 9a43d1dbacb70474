import { HASH_SIZE, sameHash, sha256 } from '../../formats/merkle/hash.js';
import type { IndexFile } from './index-file.js';
import { damagedIndex, hashAt, NUMBER_BYTES } from './nodes.js';

/** key ‖ leafHash ‖ uint48(leafIndex) */
const POSTING_BYTES = 2 * HASH_SIZE + NUMBER_BYTES;
/** The buffers of all 256 partitions take at most 18 MB. */
const BUFFER_BYTES = 1024 * POSTING_BYTES;

const leafHash = new Uint8Array(HASH_SIZE);

/** `leafHash` is only lent for the call. */
type Visitor = (key: Uint8Array, leafIndex: number, leafHash: Uint8Array) => void;

/** The postings whose keys start with one byte, in log order. A posting says that an entry has a key. */
export class Partition {
  readonly #file: IndexFile;
  /** The full buffers, which wait in the file. Their hashes stay here, so that damage to them is noticed. */
  readonly #stored: { id: number; hash: Uint8Array }[] = [];
  #buffer = Buffer.allocUnsafe(4 * POSTING_BYTES);
  #length = 0;

  constructor(file: IndexFile) {
    this.#file = file;
  }

  get isEmpty(): boolean {
    return this.#length === 0 && this.#stored.length === 0;
  }

  add(key: Uint8Array, leafIndex: number, leafHash: Uint8Array): void {
    if (this.#length === BUFFER_BYTES) {
      this.#stored.push({ id: this.#file.addPostings(this.#buffer), hash: sha256(this.#buffer) });
      this.#length = 0;
    } else if (this.#length === this.#buffer.length) {
      this.#buffer = Buffer.concat([this.#buffer], 4 * this.#length);
    }
    this.#buffer.set(key, this.#length);
    this.#buffer.set(leafHash, this.#length + HASH_SIZE);
    this.#buffer.writeUIntBE(leafIndex, this.#length + 2 * HASH_SIZE, NUMBER_BYTES);
    this.#length += POSTING_BYTES;
  }

  /** Removes the oldest postings, up to a buffer of them, and passes each to `visit`. Returns how many they were. */
  take(visit: Visitor): number {
    const stored = this.#stored.shift();
    const bytes = stored ? this.#file.takePostings(stored.id) : this.#buffer.subarray(0, this.#length);
    if (!stored) this.#length = 0;
    else if (!sameHash(sha256(bytes), stored.hash)) throw damagedIndex('a list of postings has changed');
    for (let at = 0; at < bytes.length; at += POSTING_BYTES)
      visit(
        hashAt(bytes, at),
        bytes.readUIntBE(at + 2 * HASH_SIZE, NUMBER_BYTES),
        hashAt(bytes, at + HASH_SIZE, leafHash),
      );
    return bytes.length / POSTING_BYTES;
  }
}
