import { messageOf } from '../../errors.js';
import { passesFilter, prefetchFilter } from './filter.js';
import { type Key, RECORD_WORDS } from './key.js';
import { ENTRY_WORDS, HEADER_WORDS, Layout } from './layout.js';
import { memoryFile, type RunFile } from './run-file.js';

/** A run could not be read, or what was read failed its checksum. */
export class DamagedRun extends Error {
  readonly run: Run;

  constructor(run: Run, cause: unknown) {
    super(messageOf(cause));
    this.run = run;
  }
}

// A lookup reuses these, because allocating them would cost more than its two reads.
const oneEntry = new Int32Array(ENTRY_WORDS);
const oneBucket = new Int32Array(256 * RECORD_WORDS);

/** The records of one complete subtree, sorted into buckets by key. A run never changes. All that it reads, it checks. */
export class Run {
  readonly layout: Layout;
  /** The filters of the first parts. A lookup in a later part always reads its bucket. */
  readonly filters: Int32Array[] = [];
  #file: RunFile;
  #unsaved: Int32Array | undefined;

  constructor(layout: Layout, file: RunFile) {
    this.layout = layout;
    this.#file = file;
  }

  /** Makes a run in memory from the records of a full table. */
  static ofTable(layout: Layout, tableRecords: Int32Array): Run {
    const { filter, directory, records } = layout.encodePart(0, [{ records: tableRecords, shift: 0 }], 0);
    const content = new Int32Array(layout.recordAt(0) + records.length);
    content.set(filter, layout.filterAt(0));
    content.set(directory, layout.entryAt(0));
    content.set(records, layout.recordAt(0));
    const run = new Run(layout, memoryFile(content));
    run.#unsaved = content;
    run.filters.push(filter);
    return run;
  }

  /** Reads only the header. Returns undefined if the file is not a run of this version. */
  static async open(file: RunFile): Promise<{ run: Run; root: Uint8Array } | undefined> {
    const header = new Int32Array(HEADER_WORDS);
    // What a failed read leaves does not pass the header's checksum.
    await file.read(header, 0).catch(() => {});
    const found = Layout.fromHeader(header);
    return found && { run: new Run(found.layout, file), root: found.root };
  }

  get file(): RunFile {
    return this.#file;
  }

  /** The content of a run that is only in memory so far, with room for its header. */
  get unsaved(): Int32Array | undefined {
    return this.#unsaved;
  }

  /** From now on the run reads from `file`, to which its content has been written. */
  moveTo(file: RunFile): void {
    this.#file = file;
    this.#unsaved = undefined;
  }

  /** Starts to fetch the memory that `mayHold` will read. */
  prefetch({ high }: Key): void {
    const { layout, filters } = this;
    const bucket = layout.bucketOf(high);
    const part = layout.partOf(bucket);
    if (part < filters.length) prefetchFilter(filters[part], bucket - part * layout.bucketsPerPart, high);
  }

  /** Returns false if the run certainly lacks the key. It reads nothing. */
  mayHold({ high, low }: Key): boolean {
    const { layout, filters } = this;
    const bucket = layout.bucketOf(high);
    const part = layout.partOf(bucket);
    return part >= filters.length || passesFilter(filters[part], bucket - part * layout.bucketsPerPart, high, low);
  }

  /** Appends to `found` the indexes of the leaves with this key, in ascending order. */
  collect({ high, low }: Key, found: number[]): void {
    const { layout } = this;
    const bucket = layout.bucketOf(high);
    try {
      this.#file.readSync(oneEntry, layout.entryAt(bucket));
      const words = this.#wordsIn(oneEntry);
      const records = words <= oneBucket.length ? oneBucket.subarray(0, words) : new Int32Array(words);
      this.#file.readSync(records, layout.recordAt(oneEntry[0]));
      this.#expectSound(bucket, oneEntry, records);
      for (let at = 0; at < words; at += RECORD_WORDS)
        if (records[at] === high && records[at + 1] === low) found.push(layout.start + records[at + 2]);
    } catch (error) {
      throw new DamagedRun(this, error);
    }
  }

  /** Returns the records of `count` neighbouring buckets. */
  async readBuckets(first: number, count: number): Promise<Int32Array> {
    try {
      const directory = new Int32Array(count * ENTRY_WORDS);
      await this.#file.read(directory, this.layout.entryAt(first));
      const records = new Int32Array(this.#wordsIn(directory));
      await this.#file.read(records, this.layout.recordAt(directory[0]));
      this.#expectSound(first, directory, records);
      return records;
    } catch (error) {
      throw new DamagedRun(this, error);
    }
  }

  async readFilter(part: number): Promise<Int32Array> {
    try {
      const filter = new Int32Array(this.layout.filterWords);
      await this.#file.read(filter, this.layout.filterAt(part));
      if (!this.layout.isSoundFilter(part, filter)) throw new Error('a filter fails its checksum');
      return filter;
    } catch (error) {
      throw new DamagedRun(this, error);
    }
  }

  #wordsIn(directory: Int32Array): number {
    const count = this.layout.recordsIn(directory);
    if (count === undefined) throw new Error('the directory of buckets fails its checksum');
    return count * RECORD_WORDS;
  }

  #expectSound(firstBucket: number, directory: Int32Array, records: Int32Array): void {
    if (!this.layout.areSoundBuckets(firstBucket, directory, records)) throw new Error('a bucket fails its checksum');
  }
}
