// The signed entries that an audit has seen, so that it can tell when one comes again. With a state folder they are kept
// in a file that only grows: for each entry, 16 bytes of a hash and its index in 8.
import { createHash } from 'node:crypto';
import { closeSync, fsyncSync, ftruncateSync, openSync, readSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';

const FILE = 'signed-entries.bin';
const HASH_BYTES = 16;
const RECORD_BYTES = HASH_BYTES + 8;
const READ_BYTES = 4096 * RECORD_BYTES;

/** The length and the SHA-256 of the part of the file that a saved state rests on. */
export const SignedEntriesMark = z.object({ bytes: z.number().int().nonnegative(), sha256: z.string() });
type Mark = z.infer<typeof SignedEntriesMark>;

export class SignedEntries {
  readonly #path: string | undefined;
  /** One Map holds at most 2^24 items, so there is one for each first byte of a hash. */
  readonly #indexes = Array.from({ length: 256 }, () => new Map<string, number>());
  readonly #digest = createHash('sha256');
  #savedBytes = 0;
  #unsaved: Buffer[] = [];

  constructor(folder: string | undefined) {
    this.#path = folder && join(folder, FILE);
  }

  /** Returns undefined if the file is not as `mark` says. */
  static load(folder: string | undefined, mark: Mark): SignedEntries | undefined {
    const entries = new SignedEntries(folder);
    if (mark.bytes === 0) return entries;
    let file: number | undefined;
    try {
      file = openSync(entries.#path as string, 'r');
      while (entries.#savedBytes < mark.bytes) {
        const chunk = Buffer.alloc(Math.min(READ_BYTES, mark.bytes - entries.#savedBytes));
        if (readSync(file, chunk) < chunk.length) return;
        for (let at = 0; at < chunk.length; at += RECORD_BYTES) entries.#remember(chunk.subarray(at));
        entries.#digest.update(chunk);
        entries.#savedBytes += chunk.length;
      }
    } catch {
      return;
    } finally {
      if (file !== undefined) closeSync(file);
    }
    return entries.#digest.copy().digest('base64') === mark.sha256 ? entries : undefined;
  }

  /** Returns the first index at which the hash was seen, which is `leafIndex` if it is new. */
  add(hash: Uint8Array, leafIndex: number): number {
    const record = Buffer.allocUnsafe(RECORD_BYTES);
    record.set(hash.subarray(0, HASH_BYTES));
    record.writeDoubleBE(leafIndex, HASH_BYTES);
    const first = this.#indexes[hash[0]].get(record.toString('latin1', 0, HASH_BYTES));
    if (first !== undefined) return first;
    this.#remember(record);
    if (this.#path) this.#unsaved.push(record);
    return leafIndex;
  }

  save(): Mark {
    if (this.#path && this.#unsaved.length > 0) {
      const records = Buffer.concat(this.#unsaved);
      const file = openSync(this.#path, 'a', 0o600);
      try {
        // An interrupted run may have written more than its state knows of.
        ftruncateSync(file, this.#savedBytes);
        writeFileSync(file, records);
        fsyncSync(file);
      } finally {
        closeSync(file);
      }
      this.#digest.update(records);
      this.#savedBytes += records.length;
      this.#unsaved = [];
    }
    return { bytes: this.#savedBytes, sha256: this.#digest.copy().digest('base64') };
  }

  #remember(record: Buffer): void {
    this.#indexes[record[0]].set(record.toString('latin1', 0, HASH_BYTES), record.readDoubleBE(HASH_BYTES));
  }
}
