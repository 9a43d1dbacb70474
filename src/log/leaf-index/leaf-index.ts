import { messageOf, TreeringError } from '../../errors.js';
import { HASH_SIZE, sameHash } from '../../formats/merkle/hash.js';
import { type Clock, within } from '../../io/clock.js';
import type { Logger } from '../../logger.js';
import type { Store } from '../../store/store.js';
import type { Tree } from '../tree/tree.js';
import { findRuns } from './find-runs.js';
import { Key } from './key.js';
import { ignoreDamage, LEAVES_PER_READ, readLeafHashes, subtreeRoot } from './leaves.js';
import type { Run } from './run.js';
import type { RunStorage } from './run-file.js';
import { type IndexSizes, Runs } from './runs.js';
import { Table } from './table.js';

/** Every start reads the table's leaves again, so the table is small. The filters of 111 million leaves fit. */
const SIZES: IndexSizes = { tableLeaves: 65_536, filterBytes: 160 * 1024 * 1024 };

/** A search waits this long for an index that is being built again. It may be holding the commit lock. */
const WAIT_MS = 10_000;
const PROGRESS_MS = 5000;

export interface LeafIndexOptions {
  /** Without storage, the whole index is in memory. */
  storage?: RunStorage | undefined;
  /** Tests give small sizes, so that a short log has many runs. */
  sizes?: Partial<IndexSizes> | undefined;
}

export interface LeafIndexParts extends LeafIndexOptions {
  store: Store;
  clock: Clock;
  logger: Logger;
}

/**
 * Finds a leaf by its hash. The newest leaves are in a table in memory, and all others in runs on disk.
 *
 * The index always covers exactly the tree's first `size` leaves. It falls behind the tree if a run turns out to be
 * damaged, or if the tree grows by leaves that it was not given. It then reads them from the store, and until it has,
 * it never says that a hash is absent.
 */
export class LeafIndex {
  readonly #parts: LeafIndexParts;
  readonly #tableLeaves: number;
  readonly #table = new Table();
  readonly #runs: Runs;
  readonly #key: Key;
  #tree: Tree;
  #catchingUp: Promise<void> | undefined;
  #isClosed = false;

  private constructor(tree: Tree, found: Run[], sizes: IndexSizes, parts: LeafIndexParts) {
    const { storage, clock, logger } = parts;
    this.#parts = parts;
    this.#tableLeaves = sizes.tableLeaves;
    this.#tree = tree;
    this.#runs = new Runs(found, {
      storage,
      sizes,
      clock,
      logger,
      rootOf: (layout) => subtreeRoot(this.#tree, layout),
      onLoss: () => {
        this.#table.clear();
        this.#catchUpInBackground();
      },
    });
    this.#key = new Key(this.#runs.secret);
  }

  /** Resolves once the index covers the tree. If the store is too damaged for that, the log can still be read by index. */
  static async open(tree: Tree, parts: LeafIndexParts): Promise<LeafIndex> {
    const { storage, logger } = parts;
    const sizes = { ...SIZES, ...parts.sizes };
    let index: LeafIndex | undefined;
    try {
      index = new LeafIndex(tree, storage ? await findRuns(storage, tree, sizes.tableLeaves) : [], sizes, parts);
      await index.#catchUp().catch((error) => {
        ignoreDamage(error);
        logger.error({ reason: messageOf(error) }, 'the index of leaf hashes cannot be built, so writes will fail');
      });
      return index;
    } catch (error) {
      await index?.close();
      storage?.release();
      throw error;
    }
  }

  /** How many leaves the index covers. */
  get size(): number {
    return this.#runs.end + this.#table.leaves;
  }

  /** Moves to a tree that extends the last one. `lastLeafHashes` are any number of its last leaves, known to be right. */
  follow(tree: Tree, lastLeafHashes: readonly Uint8Array[]): void {
    this.#tree = tree;
    const first = this.size - (tree.size - lastLeafHashes.length);
    if (first < 0 || this.#isClosed) this.#catchUpInBackground();
    else for (let i = first; i < lastLeafHashes.length; i++) this.#add(lastLeafHashes[i], 0);
  }

  /** Returns false if the tree certainly lacks the hash. It never waits. */
  mayHold(leafHash: Uint8Array): boolean {
    return this.candidates(leafHash) !== undefined || this.size < this.#tree.size;
  }

  /** Returns the first index at which `tree`, which is the followed tree or an earlier one, has this leaf hash. */
  async find(leafHash: Uint8Array, tree: Tree): Promise<number | undefined> {
    const { clock } = this.#parts;
    for (let deadline: number | undefined; ; ) {
      const candidates = this.candidates(leafHash) ?? [];
      const isComplete = this.size >= tree.size;
      for (const index of candidates) {
        if (index < tree.size && sameHash((await tree.hashes(0, index, 1))[0], leafHash)) return index;
      }
      if (isComplete) return;
      deadline ??= clock.monotonic() + WAIT_MS;
      const left = deadline - clock.monotonic();
      if (left <= 0)
        throw new TreeringError('unavailable', 'the index of leaf hashes is being built again; try again shortly');
      await within(clock, left, this.#catchUp());
    }
  }

  /**
   * Returns the covered leaves that may have this hash, in ascending order, and the first that has it is among them.
   * It may find damage, so `size` must be read after it.
   */
  candidates(leafHash: Uint8Array): number[] | undefined {
    const key = this.#key.set(leafHash, 0);
    const inRuns = this.#runs.candidates(key);
    const inTable = this.#table.find(key);
    return inTable === undefined ? inRuns : [...(inRuns ?? []), this.#runs.end + inTable];
  }

  /** Resolves when no background work is left that could be done now. */
  async idle(): Promise<void> {
    do {
      await this.#catchingUp?.catch(() => {});
      await this.#runs.idle();
    } while (this.#catchingUp);
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    // The table's leaves count from the end of the runs, and closed runs cover nothing.
    if (this.#runs.end > 0) this.#table.clear();
    await this.#runs.close();
  }

  #add(hashes: Uint8Array, offset: number): void {
    this.#table.add(this.#key.set(hashes, offset));
    if (this.#table.leaves < this.#tableLeaves) return;
    this.#runs.add(this.#table.records);
    this.#table.clear();
  }

  /** If this fails, the next search tries again and reports the cause. */
  #catchUpInBackground(): void {
    this.#catchUp().catch(() => {});
  }

  #catchUp(): Promise<void> {
    this.#catchingUp ??= this.#readMissingLeaves().finally(() => {
      this.#catchingUp = undefined;
    });
    return this.#catchingUp;
  }

  async #readMissingLeaves(): Promise<void> {
    const { store, clock, logger } = this.#parts;
    const progress = (): object => ({ indexed: this.size, entries: this.#tree.size });
    // After a crash, the leaves of a table or two are missing, which is not worth a message.
    const isLong = this.#tree.size - this.size > 4 * this.#tableLeaves;
    for (let reportAt = 0; this.size < this.#tree.size; ) {
      if (this.#isClosed) throw new TreeringError('closed', 'the log is closed');
      if (isLong && clock.monotonic() >= reportAt) {
        logger.info(progress(), 'building the index of leaf hashes');
        reportAt = clock.monotonic() + PROGRESS_MS;
      }
      const start = this.size - (this.size % LEAVES_PER_READ);
      const hashes = await readLeafHashes(store, this.#tree, start);
      // Meanwhile, the index may have been given some of these leaves, or have lost earlier ones.
      if (this.#isClosed || this.size < start) continue;
      for (let at = (this.size - start) * HASH_SIZE; at < hashes.length; at += HASH_SIZE) this.#add(hashes, at);
      if (this.size >= this.#tree.size) break;
      // Waiting for the disk keeps new runs from piling up in memory.
      await this.#runs.saved();
      await clock.letOthersRun();
    }
    if (isLong) logger.info(progress(), 'built the index of leaf hashes');
  }
}
