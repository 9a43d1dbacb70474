import { createHash } from 'node:crypto';
import { toBase64, toHex } from '../../formats/hcs27/encoding.js';
import { HASH_SIZE, sameHash } from '../../formats/merkle/hash.js';
import { type Index, keysOf, parseEntry } from '../../formats/rules/indexes.js';
import { EMPTY_TRIE } from '../../formats/rules/trie.js';
import type { Database } from '../../io/sqlite.js';
import { type PackedEntries, unpack } from '../../store/store.js';
import { IndexFile } from './index-file.js';
import { BLOCK_ENTRIES, type Block, decodeBlock, encodeBlock, hashAt } from './nodes.js';
import { Partition } from './postings.js';
import { Trie } from './trie.js';

/** One step of `merge` adds about this many postings. That bounds both its time and the nodes that are in memory. */
const POSTINGS_PER_STEP = 16_384;

/** Consecutive entries of the log, which have been checked against its tree. */
export interface EntryRun {
  start: number;
  /** A notice is given as no bytes, which have no keys. */
  entries: PackedEntries;
  leafHashes: Uint8Array;
}

/**
 * What the trie holds for a key. Hashes are in base64, and the key in hex, because a view would take all of its
 * page along to another thread.
 */
export interface Found {
  leaf: { key: string; count: number; chain: string } | undefined;
  path: { bit: number; hash: string }[];
  /** `entries` is undefined if the trie lacks the key. */
  entries?: {
    /** The entries that were asked for, counted from 0 at the key's oldest. */
    start: number;
    end: number;
    /** The whole blocks around them, from entry number `first`. They are true only if they lead from `earlier` to `later`. */
    first: number;
    leafIndexes: number[];
    earlier: string;
    later: string;
  };
}

/**
 * The trie of a log's keys, in a database. It grows in rounds: `add` the new entries, `merge` until nothing is left,
 * and then `keep` the new `root` or `discard` it.
 *
 * Keys are hashes, so entries in log order would touch the trie everywhere. `add` therefore only sorts their postings
 * into partitions, and `merge` visits one part of the trie after another. A round of any size so writes each page
 * about once, in bounded memory.
 */
export class StoredIndex {
  readonly #file: IndexFile;
  #kept: Buffer | undefined;
  #top: Buffer | undefined;
  #partitions: (Partition | undefined)[] = [];
  #postings = { added: 0, merged: 0 };

  constructor(database: Database) {
    this.#file = new IndexFile(database);
  }

  /** Takes up the stored trie, and returns the leaf index of the notice that it claims to match. Check `root`. */
  resume(): number | undefined {
    const state = this.#file.state();
    this.#kept = this.#top = state?.top ?? undefined;
    return state?.notice;
  }

  root(): Uint8Array {
    return this.#top ? hashAt(this.#top, 0) : EMPTY_TRIE;
  }

  add(indexes: readonly Index[], { start, entries, leafHashes }: EntryRun): void {
    this.#step(() => {
      for (const [i, entry] of unpack(entries).entries()) {
        const leafHash = hashAt(leafHashes, i * HASH_SIZE);
        for (const key of keysOf(indexes, parseEntry(entry))) {
          const partition = this.#partitions[key[0]] ?? new Partition(this.#file);
          this.#partitions[key[0]] = partition;
          partition.add(key, start + i, leafHash);
          this.#postings.added++;
        }
      }
    });
  }

  /** Moves some postings into the trie. Returns the share of this round's postings that are there, which ends at 1. */
  merge(): number {
    const postings = this.#postings;
    this.#step(() => {
      const end = postings.merged + POSTINGS_PER_STEP;
      for (const [byte, partition] of this.#partitions.entries()) {
        if (!partition) continue;
        const trie = new Trie(this.#file, this.#top);
        for (const limit = postings.merged + POSTINGS_PER_STEP; !partition.isEmpty && postings.merged < limit; )
          postings.merged += partition.take((key, leafIndex, leafHash) => trie.add(key, leafIndex, leafHash));
        this.#top = trie.save();
        if (partition.isEmpty) this.#partitions[byte] = undefined;
        if (postings.merged >= end) return;
      }
    });
    return postings.merged === postings.added ? 1 : postings.merged / postings.added;
  }

  /** Ends a round. Only a trie that was kept with the leaf index of its notice can be resumed. */
  keep(notice: number | undefined): void {
    if (notice !== undefined) this.#file.putState({ notice, top: this.#top ?? null });
    this.#file.commit();
    this.#kept = this.#top;
    this.discard();
  }

  /** Goes back to the trie that was kept last. */
  discard(): void {
    this.#file.rollBack();
    this.#top = this.#kept;
    this.#partitions = [];
    this.#postings = { added: 0, merged: 0 };
  }

  /** Finds a key with its entries: the last `limit` of its first `count`, without the first `after`. Call it between rounds. */
  find(key: Uint8Array, { after, count, limit }: { after: number; count: number; limit: number }): Found {
    const { leaf, path } = new Trie(this.#file, this.#top).find(key);
    const found: Found = {
      leaf: leaf && { key: toHex(leaf.key), count: leaf.count, chain: toBase64(leaf.chain) },
      path: path.map(({ bit, hash }) => ({ bit, hash: toBase64(hash) })),
    };
    if (!leaf || !sameHash(leaf.key, key)) return found;
    const end = Math.min(count, leaf.count);
    const start = Math.min(end, Math.max(after, end - limit));
    const first = start === leaf.count ? start : start - (start % BLOCK_ENTRIES);
    const blockAt = (at: number): Block => {
      if (at >= leaf.count) return { earlier: leaf.chain, leafIndexes: [] };
      return at + BLOCK_ENTRIES >= leaf.count ? leaf : decodeBlock(this.#file.block(key, at));
    };
    const blocks = [blockAt(first)];
    for (let at = first; at < end; at += BLOCK_ENTRIES) blocks.push(blockAt(at + BLOCK_ENTRIES));
    const earlier = toBase64(blocks[0].earlier);
    const later = toBase64((blocks.pop() as Block).earlier);
    found.entries = { start, end, first, leafIndexes: blocks.flatMap((block) => block.leafIndexes), earlier, later };
    return found;
  }

  /** Checks every node against the root, and returns a hash of all that the root does not cover: the blocks. */
  fingerprint(): string {
    const hash = createHash('sha256');
    for (const leaf of new Trie(this.#file, this.#top).leaves()) {
      for (let at = 0; at + BLOCK_ENTRIES < leaf.count; at += BLOCK_ENTRIES)
        hash.update(this.#file.block(leaf.key, at));
      hash.update(encodeBlock(leaf));
    }
    return hash.digest('hex');
  }

  /**
   * A round is one transaction. But while no trie is kept there is nothing to go back to, and each step is committed,
   * so that the first build does not need a WAL as large as the index.
   */
  #step(work: () => void): void {
    this.#file.begin();
    work();
    if (!this.#kept) this.#file.commit();
  }
}
