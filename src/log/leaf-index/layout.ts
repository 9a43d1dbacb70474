// The bytes of a run: a header, the filters, the directory of buckets, and the records. docs/storage.md describes them.
// All numbers are 32-bit words in the machine's byte order. On a machine of the other order, the header is refused.
import { crc32 } from 'node:zlib';
import { HASH_SIZE } from '../../formats/merkle/hash.js';
import { addToFilter, FILTER_WORDS_PER_BUCKET } from './filter.js';
import { RECORD_WORDS, SECRET_WORDS } from './key.js';

/** "TRH1". Any change to the layout, the key or the filter needs a new value, so that older runs are built again. */
const MAGIC = 0x31485254;
const SECRET_AT = 5;
const ROOT_AT = SECRET_AT + SECRET_WORDS;
export const HEADER_WORDS = ROOT_AT + HASH_SIZE / 4 + 1;

const LEAVES_PER_BUCKET = 64;

/** A bucket's entry in the directory: its first record, the record after its last, its checksum, and those three xored. */
export const ENTRY_WORDS = 4;

/** Records in which the distances count from a leaf that is `shift` leaves into the run. */
export interface ShiftedRecords {
  records: Int32Array;
  shift: number;
}

export interface EncodedPart {
  filter: Int32Array;
  directory: Int32Array;
  records: Int32Array;
}

/**
 * Says where everything is in one run. The top bits of a key choose its bucket. The buckets form equal parts, one for
 * each table's worth of leaves, and a part is what is merged in one step and what has one filter.
 */
export class Layout {
  /** How many leaves fill a table. It is a power of 4, and so is `parts`. */
  readonly tableLeaves: number;
  readonly start: number;
  readonly end: number;
  readonly parts: number;
  readonly secret: Int32Array;
  readonly bucketsPerPart: number;
  /** The length of a part's filter, with its checksum in the last word. */
  readonly filterWords: number;
  readonly #bucketShift: number;
  readonly #partShift: number;
  /** The salt enters every checksum, so that a piece of another file does not pass for a piece of this one. */
  readonly #salt: number;

  constructor(
    tableLeaves: number,
    start: number,
    parts: number,
    secret: Int32Array,
    salt = crypto.getRandomValues(new Int32Array(1))[0],
  ) {
    this.tableLeaves = tableLeaves;
    this.start = start;
    this.end = start + parts * tableLeaves;
    this.parts = parts;
    this.secret = secret;
    this.bucketsPerPart = Math.max(4, tableLeaves / LEAVES_PER_BUCKET);
    this.filterWords = this.bucketsPerPart * FILTER_WORDS_PER_BUCKET + 1;
    this.#bucketShift = Math.clz32(parts * this.bucketsPerPart) + 1;
    this.#partShift = 31 - Math.clz32(this.bucketsPerPart);
    this.#salt = salt;
  }

  /** Returns undefined if the header is damaged, or is of another version. */
  static fromHeader(header: Int32Array): { layout: Layout; root: Uint8Array } | undefined {
    const [magic, tableLeaves, tablesBefore, parts, salt] = header;
    if (magic !== MAGIC || header.at(-1) !== (crc32(header.subarray(0, -1)) | 0)) return;
    return {
      layout: new Layout(tableLeaves, tablesBefore * tableLeaves, parts, header.slice(SECRET_AT, ROOT_AT), salt),
      root: new Uint8Array(header.slice(ROOT_AT, -1).buffer),
    };
  }

  /** `root` is the tree's node above exactly the leaves of this run. */
  header(root: Uint8Array): Int32Array {
    const header = new Int32Array(HEADER_WORDS);
    header.set([MAGIC, this.tableLeaves, this.start / this.tableLeaves, this.parts, this.#salt, ...this.secret]);
    new Uint8Array(header.buffer).set(root, 4 * ROOT_AT);
    header[HEADER_WORDS - 1] = crc32(header.subarray(0, -1));
    return header;
  }

  bucketOf(high: number): number {
    return high >>> this.#bucketShift;
  }

  partOf(bucket: number): number {
    return bucket >>> this.#partShift;
  }

  // These three give positions in the file, in words.

  filterAt(part: number): number {
    return HEADER_WORDS + part * this.filterWords;
  }

  entryAt(bucket: number): number {
    return this.filterAt(this.parts) + bucket * ENTRY_WORDS;
  }

  recordAt(record: number): number {
    return this.entryAt(this.parts * this.bucketsPerPart) + record * RECORD_WORDS;
  }

  /** Sorts all the records of a part into its buckets, and keeps their order within each. `first` records precede them. */
  encodePart(part: number, sources: ShiftedRecords[], first: number): EncodedPart {
    const { bucketsPerPart } = this;
    const firstBucket = part * bucketsPerPart;
    // For each bucket, `next` first counts the records of the bucket before it, and then is the place of its next record.
    const next = new Int32Array(bucketsPerPart + 1);
    for (const { records } of sources) this.#count(records, firstBucket, next);
    for (let bucket = 0; bucket < bucketsPerPart; bucket++) next[bucket + 1] += next[bucket];
    const records = new Int32Array(next[bucketsPerPart] * RECORD_WORDS);
    const filter = new Int32Array(this.filterWords);
    for (const source of sources) this.#distribute(source, firstBucket, next, records, filter);
    filter[filter.length - 1] = this.#checksum(filter.subarray(0, -1), ~part);

    const directory = new Int32Array(bucketsPerPart * ENTRY_WORDS);
    for (let bucket = 0, from = 0; bucket < bucketsPerPart; from = next[bucket++]) {
      const to = next[bucket];
      const checksum = this.#checksum(records.subarray(from * RECORD_WORDS, to * RECORD_WORDS), firstBucket + bucket);
      const at = bucket * ENTRY_WORDS;
      directory[at] = first + from;
      directory[at + 1] = first + to;
      directory[at + 2] = checksum;
      directory[at + 3] = directory[at] ^ directory[at + 1] ^ checksum;
    }
    return { filter, directory, records };
  }

  isSoundFilter(part: number, filter: Int32Array): boolean {
    return filter.at(-1) === this.#checksum(filter.subarray(0, -1), ~part);
  }

  /** Returns how many records these neighbouring buckets have, or undefined if their entries are damaged. */
  recordsIn(directory: Int32Array): number | undefined {
    let end = directory[0];
    for (let at = 0; at < directory.length; end = directory[at + 1], at += ENTRY_WORDS) {
      const isIntact = (directory[at] ^ directory[at + 1] ^ directory[at + 2]) === directory[at + 3];
      if (!isIntact || directory[at] !== end || directory[at + 1] < end) return;
    }
    return directory[0] >= 0 && end <= this.end - this.start ? end - directory[0] : undefined;
  }

  areSoundBuckets(firstBucket: number, directory: Int32Array, records: Int32Array): boolean {
    for (let bucket = firstBucket, at = 0; at < directory.length; bucket++, at += ENTRY_WORDS) {
      const from = (directory[at] - directory[0]) * RECORD_WORDS;
      const to = (directory[at + 1] - directory[0]) * RECORD_WORDS;
      if (directory[at + 2] !== this.#checksum(records.subarray(from, to), bucket)) return false;
    }
    return true;
  }

  #count(records: Int32Array, firstBucket: number, counts: Int32Array): void {
    for (let at = 0; at < records.length; at += RECORD_WORDS) counts[this.bucketOf(records[at]) - firstBucket + 1]++;
  }

  #distribute(
    { records, shift }: ShiftedRecords,
    firstBucket: number,
    next: Int32Array,
    sorted: Int32Array,
    filter: Int32Array,
  ): void {
    for (let at = 0; at < records.length; at += RECORD_WORDS) {
      const high = records[at];
      const low = records[at + 1];
      const bucket = this.bucketOf(high) - firstBucket;
      const to = next[bucket]++ * RECORD_WORDS;
      sorted[to] = high;
      sorted[to + 1] = low;
      sorted[to + 2] = records[at + 2] + shift;
      addToFilter(filter, bucket, high, low);
    }
  }

  /** The seed differs for each `place` in the file. It is never 0, so that zeros do not pass for an empty bucket. */
  #checksum(words: Int32Array, place: number): number {
    const seed = ((this.#salt + place) << 1) | 1;
    // Given a null pointer, which an empty array may have, zlib ignores the seed.
    return words.length === 0 ? seed : crc32(words, seed >>> 0) | 0;
  }
}
