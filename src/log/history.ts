import { TreeringError } from '../errors.js';
import { HASH_SIZE, sameHash } from '../formats/merkle/hash.js';
import { damaged } from '../store/damage.js';
import type { StoredHead } from '../store/store.js';
import type { Keyring, SignedHead } from './keys/keyring.js';
import type { Guard } from './safety/guard-file.js';
import { LeafIndex } from './tree/leaf-index.js';
import { TILE_WIDTH } from './tree/tile.js';
import { type TileSource, Tree } from './tree/tree.js';

/** A committed tree and its head. */
export interface Snapshot {
  tree: Tree;
  head: SignedHead;
}

const TILES_PER_READ = 4096;
const MAX_LEAVES_TO_REPLAY = 20_000;

/** Reads the latest head, and checks that the tree's right edge gives its root. */
export async function readSnapshot(source: TileSource, keyring: Keyring, latest?: StoredHead): Promise<Snapshot> {
  const stored = latest ?? (await source.store.latestHead());
  if (!stored) throw damaged('it holds no head');
  const head = await keyring.verify(stored);
  const tree = await Tree.load(source, stored.treeSize);
  if (!sameHash(tree.root, head.root)) throw damaged(`the tree does not give the root signed at size ${tree.size}`);
  return { tree, head };
}

/** Why `snapshot` cannot follow an earlier head of the same log, or undefined if it does. */
export async function conflictWith({ tree }: Snapshot, size: number, root: Uint8Array): Promise<string | undefined> {
  if (tree.size < size) return `the database ends at size ${tree.size}, but the log has signed size ${size}`;
  if (!sameHash((await tree.at(size)).root, root)) return `the database differs from the head signed at size ${size}`;
}

async function expectExtends(next: Snapshot, { tree, head }: Snapshot): Promise<void> {
  const conflict = await conflictWith(next, tree.size, head.root);
  if (conflict) throw new TreeringError('halted', `the log has stopped signing: ${conflict}`);
}

/** What the log has committed and may show. It only moves forward, and the guards hear of each head first. */
export class History {
  readonly #source: TileSource;
  readonly #keyring: Keyring;
  readonly #guards: Guard[];
  readonly #index = new LeafIndex();
  readonly #watchers = new Set<() => void>();
  #current: Snapshot;

  private constructor(source: TileSource, keyring: Keyring, guards: Guard[], current: Snapshot) {
    this.#source = source;
    this.#keyring = keyring;
    this.#guards = guards;
    this.#current = current;
  }

  static async from(snapshot: Snapshot, source: TileSource, keyring: Keyring, guards: Guard[]): Promise<History> {
    const history = new History(source, keyring, guards, snapshot);
    await history.#indexUpTo(snapshot.tree.size);
    history.advance(snapshot, []);
    return history;
  }

  get current(): Snapshot {
    return this.#current;
  }

  /** Moves to a snapshot that has been committed. */
  advance(next: Snapshot, newLeafHashes: readonly Uint8Array[]): void {
    const { tree, head } = this.#current;
    if (next.tree.size < tree.size) return;
    next.head.timestamp = Math.max(next.head.timestamp, head.timestamp);
    for (const guard of this.#guards) guard.keep(next.head.wire.rootSignature);
    // A catch-up may have found some of them in the store already.
    const unindexed = next.tree.size - this.#index.size;
    if (unindexed > 0) for (const hash of newLeafHashes.slice(-unindexed)) this.#index.add(hash);
    this.#current = next;
    if (next.tree.size > tree.size) this.wakeWatchers();
  }

  /**
   * Moves to the store's latest head. Throws `halted` if that does not extend what has been shown.
   * @param latest that head, if the caller holds the turn and so knows it
   * @param isSuspect reads the tree again even if the head is the same, because what is in memory may be wrong
   */
  async catchUp(latest?: StoredHead, isSuspect = false): Promise<void> {
    const from = this.#current;
    const { store } = this.#source;
    const stored = latest ?? (await store.latestHead());
    if (!isSuspect && stored?.signature === from.head.wire.rootSignature) return;
    const grown = isSuspect || !stored ? undefined : await this.#replay(from.tree, stored);
    if (grown) return this.#advanceFrom(from, grown.snapshot, grown.leafHashes);
    // Tiles that were cached from the history shown so far would hide a different one.
    const next = await readSnapshot({ store, cache: new Map() }, this.#keyring, stored);
    await expectExtends(next, from);
    await this.#indexUpTo(next.tree.size);
    await this.#advanceFrom(from, { tree: next.tree.from(this.#source), head: next.head }, []);
  }

  /**
   * The usual case, in one read: a few more leaves. If they take our tree to the signed root, that proves them and
   * the consistency at once. Gives nothing in any other case, and leaves it to the caller to find out why.
   */
  async #replay(tree: Tree, stored: StoredHead): Promise<{ snapshot: Snapshot; leafHashes: Uint8Array[] } | undefined> {
    if (stored.treeSize <= tree.size || stored.treeSize - tree.size > MAX_LEAVES_TO_REPLAY) return;
    const [head, hashes] = await Promise.all([
      this.#keyring.verify(stored),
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

  /** False proves that the log lacks the hash, without waiting for the store. */
  mayHold(leafHash: Uint8Array): boolean {
    return this.#index.candidates(leafHash) !== undefined;
  }

  /** The first index of a leaf in `tree`. */
  async find(leafHash: Uint8Array, tree: Tree): Promise<number | undefined> {
    for (const index of this.#index.candidates(leafHash) ?? []) {
      if (index < tree.size && sameHash((await tree.hashes(0, index, 1))[0], leafHash)) return index;
    }
  }

  async #indexUpTo(size: number): Promise<void> {
    while (this.#index.size < size) {
      const start = this.#index.size;
      const hashes = await this.#leafHashes(start, Math.min(size, start + TILES_PER_READ * TILE_WIDTH));
      // Another catch-up may have added some of them meanwhile.
      this.#index.add(hashes.subarray((this.#index.size - start) * HASH_SIZE));
    }
  }

  /** As stored, side by side and unchecked. */
  async #leafHashes(start: number, end: number): Promise<Uint8Array> {
    const first = Math.floor(start / TILE_WIDTH);
    const hashes = await this.#source.store.tiles(0, first, Math.ceil(end / TILE_WIDTH) - first);
    const [from, to] = [start, end].map((index) => (index - first * TILE_WIDTH) * HASH_SIZE);
    if (hashes.length < to) throw damaged(`leaf hashes from ${start} to ${end} are missing`);
    return hashes.subarray(from, to);
  }
}
