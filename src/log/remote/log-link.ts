// What a log does for the `RemoteLog` of one worker process.
import { HASH_SIZE } from '../../formats/merkle/hash.js';
import type { Store, StoredTile } from '../../store/store.js';
import type { History } from '../history.js';
import type { SignedHead } from '../keys/keyring.js';
import type { Sequenced } from '../sequencer.js';
import type { Snapshot } from '../tree/snapshot.js';
import { TILE_WIDTH } from '../tree/tile.js';

/** `bytes` has all the leaf hashes and then all the canonical entries. One array crosses far faster than many. */
export interface HashedEntries {
  bytes: Uint8Array;
  lengths: number[];
}

export interface SnapshotUpdate {
  head: SignedHead;
  tiles: StoredTile[];
}

export interface LinkParts {
  store: Store;
  history: History;
  /** Returns the index of a leaf that is named by index or by hex hash, or throws `not_found`. */
  indexOf(leaf: string): Promise<number>;
  sendUpdate(update: SnapshotUpdate): void;
}

export class LogLink {
  readonly #parts: LinkParts;
  #sent: Snapshot | undefined;

  constructor(parts: LinkParts) {
    this.#parts = parts;
  }

  /**
   * Has `sequence` add the entries, and returns their indexes. That of a duplicate is given as -1 - index. The commit
   * hashes each new entry again, so a wrong hash cannot enter the tree.
   */
  async submit(
    { bytes, lengths }: HashedEntries,
    sequence: (entries: Uint8Array[], hashes: Uint8Array[]) => Promise<Sequenced>,
  ): Promise<number[]> {
    const entries: Uint8Array[] = [];
    const hashes: Uint8Array[] = [];
    const { buffer, byteOffset } = bytes;
    for (let i = 0, at = lengths.length * HASH_SIZE; i < lengths.length; at += lengths[i++]) {
      hashes.push(new Uint8Array(buffer, byteOffset + i * HASH_SIZE, HASH_SIZE));
      entries.push(new Uint8Array(buffer, byteOffset + at, lengths[i]));
    }
    const { placements } = await sequence(entries, hashes);
    this.#catchUpWorker();
    return placements.map(({ leafIndex, duplicate }) => (duplicate ? -1 - leafIndex : leafIndex));
  }

  /** Returns a leaf's index, and the stored tile that holds it, which saves the worker a second call. */
  async locate(leaf: string): Promise<[index: number, tile: Uint8Array]> {
    const index = await this.#parts.indexOf(leaf);
    const tile = await this.tiles(0, Math.floor(index / TILE_WIDTH), 1);
    this.#catchUpWorker();
    return [index, tile];
  }

  tiles(tier: number, index: number, count: number): Promise<Uint8Array> {
    return this.#parts.store.tiles(tier, index, count);
  }

  records(): Promise<Map<string, string>> {
    return this.#parts.store.records();
  }

  /** A worker gets only what `History` has released, so it never shows a head before the guards have it. */
  #catchUpWorker(): void {
    const { current } = this.#parts.history;
    if (current === this.#sent) return;
    this.#sent = current;
    this.#parts.sendUpdate({ head: current.head, tiles: current.tree.tilesInMemory() });
  }
}
