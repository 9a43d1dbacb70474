import { HASH_SIZE, sameHash } from '../formats/merkle/hash.js';
import type { Clock } from '../io/clock.js';
import type { Logger } from '../logger.js';
import { damaged } from '../store/damage.js';
import type { LatestHead, StoredHead } from '../store/store.js';
import type { Keyring } from './keys/keyring.js';
import { LeafIndex, type LeafIndexOptions } from './leaf-index/leaf-index.js';
import type { RecordCache } from './records/records.js';
import { durableHead } from './safety/durable-head.js';
import { Rollback } from './safety/halt.js';
import type { Safety } from './safety/safety.js';
import { conflictWith, readSnapshot, type Snapshot } from './tree/snapshot.js';
import { TILE_WIDTH } from './tree/tile.js';
import { type TileSource, type Tree, tileSourceOf } from './tree/tree.js';

const MAX_LEAVES_TO_REPLAY = 20_000;

async function expectExtends(next: Snapshot, { tree, head }: Snapshot): Promise<void> {
  const conflict = await conflictWith(next, tree.size, head.root);
  if (conflict) throw new Rollback(`the database has lost commits that a server saw: ${conflict}`);
}

export interface HistoryParts {
  source: TileSource;
  records: RecordCache;
  keyring: Keyring;
  /** `safety` is undefined when the log is read-only. */
  safety: Safety | undefined;
  clock: Clock;
  logger: Logger;
  leafIndex: LeafIndexOptions | undefined;
}

/** Holds the latest snapshot that the log may show. It only moves forward, and writes each head to the guards first. */
export class History {
  readonly #parts: HistoryParts;
  readonly #index: LeafIndex;
  readonly #watchers = new Set<() => void>();
  #current: Snapshot;

  private constructor(current: Snapshot, index: LeafIndex, parts: HistoryParts) {
    this.#parts = parts;
    this.#index = index;
    this.#current = current;
  }

  static async from(snapshot: Snapshot, parts: HistoryParts): Promise<History> {
    const { source, safety, clock, logger, leafIndex } = parts;
    safety?.guards.keep(snapshot.tree.size, snapshot.head.wire.rootSignature);
    const index = await LeafIndex.open(snapshot.tree, { ...leafIndex, store: source.store, clock, logger });
    return new History(snapshot, index, parts);
  }

  get current(): Snapshot {
    return this.#current;
  }

  /** Moves to a snapshot that has been durably committed. */
  advance(next: Snapshot, newLeafHashes: readonly Uint8Array[]): void {
    const { tree } = this.#current;
    if (next.tree.size < tree.size) return;
    const { safety } = this.#parts;
    safety?.guards.keep(next.tree.size, next.head.wire.rootSignature);
    safety?.databaseCheck.expectStillApproved();
    this.#index.follow(next.tree, newLeafHashes);
    this.#current = next;
    if (next.tree.size > tree.size) this.wakeWatchers();
  }

  /**
   * Moves to the store's latest durable head. Throws `Rollback` if that does not extend what has been shown.
   * @param seen the latest head when the caller took the commit lock, which saves a query
   * @param isSuspect reads the tree again even if the head is the same, because what is in memory may be wrong
   */
  async catchUp(seen?: LatestHead, isSuspect = false): Promise<void> {
    const from = this.#current;
    const { source, records, keyring } = this.#parts;
    const { store } = source;
    const isShown = (head?: StoredHead): boolean => head?.signature === from.head.wire.rootSignature;
    // A caller that stalled has lost its lock, and other servers have gone on. So only a head that is read after `from`
    // was shown can prove that the database has gone back.
    const latest = seen && (isShown(seen) || seen.treeSize > from.tree.size) ? seen : await store.latestHead();
    if (isShown(latest) && !isSuspect) return;
    const stored = latest && isShown(latest) ? latest : await durableHead(store, records, latest);
    // A replica may have newer heads, none of which is confirmed yet.
    if (latest && latest.treeSize > from.tree.size && stored.treeSize <= from.tree.size) return;
    const grown = isSuspect ? undefined : await this.#replay(from.tree, stored);
    if (grown) return this.#advanceFrom(from, grown.snapshot, grown.leafHashes);
    // Tiles that were cached from the history shown so far would hide a different one.
    const next = await readSnapshot(tileSourceOf(store), keyring, stored);
    await expectExtends(next, from);
    // The database may lack only later signatures of the same tree. Time must still not go back.
    if (next.tree.size === from.tree.size) next.head.timestamp = Math.max(next.head.timestamp, from.head.timestamp);
    await this.#advanceFrom(from, { tree: next.tree.from(source), head: next.head }, []);
  }

  /**
   * Handles the usual case with one read: the store has a few more leaves. If adding them to `tree` gives the signed
   * root, that proves both the leaves and the consistency. In any other case it returns undefined.
   */
  async #replay(tree: Tree, stored: StoredHead): Promise<{ snapshot: Snapshot; leafHashes: Uint8Array[] } | undefined> {
    if (stored.treeSize <= tree.size || stored.treeSize - tree.size > MAX_LEAVES_TO_REPLAY) return;
    const [head, hashes] = await Promise.all([
      this.#parts.keyring.verify(stored),
      this.#leafHashes(tree.size, stored.treeSize),
    ]);
    const leafHashes: Uint8Array[] = [];
    for (let at = 0; at < hashes.length; at += HASH_SIZE) leafHashes.push(hashes.subarray(at, at + HASH_SIZE));
    const next = tree.extend(leafHashes).tree;
    return sameHash(next.root, head.root) ? { snapshot: { tree: next, head }, leafHashes } : undefined;
  }

  /** `next` is known to extend `from`. But while it was being read, a commit or another catch-up may have moved on. */
  async #advanceFrom(from: Snapshot, next: Snapshot, newLeafHashes: Uint8Array[]): Promise<void> {
    for (let known = from; known !== this.#current; ) {
      known = this.#current;
      if (known.tree.size > next.tree.size) return;
      await expectExtends(next, known);
      // The head that came meanwhile may be the later one.
      if (known.tree.size === next.tree.size) return;
    }
    this.advance(next, newLeafHashes);
  }

  /** Calls `watcher` whenever the tree grows, until the returned function is called. */
  watch(watcher: () => void): () => void {
    this.#watchers.add(watcher);
    return () => this.#watchers.delete(watcher);
  }

  wakeWatchers(): void {
    for (const watcher of this.#watchers) watcher();
  }

  /** Returns false if the log certainly lacks the hash. Unlike `find`, it never waits for the store. */
  mayHold(leafHash: Uint8Array): boolean {
    return this.#index.mayHold(leafHash);
  }

  /** Returns the first index at which `tree` has this leaf hash. `tree` is the current one, or an earlier one. */
  find(leafHash: Uint8Array, tree: Tree): Promise<number | undefined> {
    return this.#index.find(leafHash, tree);
  }

  /** Closes the files of the index. The store must still be open. */
  close(): Promise<void> {
    return this.#index.close();
  }

  /** Reads leaf hashes from the store, side by side in one array. Nothing vouches for them yet. */
  async #leafHashes(start: number, end: number): Promise<Uint8Array> {
    const first = Math.floor(start / TILE_WIDTH);
    const hashes = await this.#parts.source.store.tiles(0, first, Math.ceil(end / TILE_WIDTH) - first);
    const [from, to] = [start, end].map((index) => (index - first * TILE_WIDTH) * HASH_SIZE);
    if (hashes.length < to) throw damaged(`leaf hashes from ${start} to ${end} are missing`);
    return hashes.subarray(from, to);
  }
}
