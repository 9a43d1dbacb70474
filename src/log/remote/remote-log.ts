// A worker process holds no key and no database. It has a copy of the log's latest snapshot, from which it makes
// proofs, and it asks the main process for all else. log-link.ts is the other end.
import { toHex } from '../../formats/hcs27/encoding.js';
import { type InclusionProof, inclusionProofUnder } from '../../formats/hcs27/proofs.js';
import { HASH_SIZE, hashLeaf, sameHash } from '../../formats/merkle/hash.js';
import { RecordCache, type StoredToken } from '../records/records.js';
import type { Sequenced } from '../sequencer.js';
import type { Snapshot } from '../tree/snapshot.js';
import { TILE_WIDTH } from '../tree/tile.js';
import { type TileReader, type TileSource, Tree, tileSourceOf } from '../tree/tree.js';
import type { HashedEntries, LogLink, SnapshotUpdate } from './log-link.js';

/** The calls of `LogLink`. Each resolves only after `RemoteLog.update` has been given a snapshot that covers its result. */
export interface LinkCalls extends Pick<LogLink, 'locate' | 'tiles' | 'records'> {
  /** `token` is the name of the writer's token. */
  submit(token: string, entries: HashedEntries): Promise<number[]>;
}

/** Stands in for a `Log` that runs in another process. */
export class RemoteLog {
  readonly #link: LinkCalls;
  readonly #records: RecordCache;
  readonly #source: TileSource<TileReader>;
  /** The tiles of tier 0 that came with the answers of `locate`, by index. They are checked like any that is read. */
  readonly #delivered = new Map<number, Uint8Array>();
  #update: SnapshotUpdate | undefined;
  #snapshot: Snapshot | undefined;

  constructor(link: LinkCalls) {
    this.#link = link;
    this.#records = new RecordCache(link);
    this.#source = tileSourceOf({
      tiles: async (tier, index, count) => (tier === 0 && this.#delivered.get(index)) || link.tiles(tier, index, count),
    });
  }

  update(update: SnapshotUpdate): void {
    this.#update = update;
  }

  async tokens(): Promise<Map<string, StoredToken>> {
    return (await this.#records.current()).tokens;
  }

  async submit(token: string, entries: readonly Uint8Array[]): Promise<Sequenced> {
    const hashes = entries.map(hashLeaf);
    const lengths = entries.map(({ length }) => length);
    const places = await this.#link.submit(token, { bytes: Buffer.concat([...hashes, ...entries]), lengths });
    const placements = places.map((place, i) => ({
      leafHash: toHex(hashes[i]),
      leafIndex: place < 0 ? -1 - place : place,
      duplicate: place < 0,
    }));
    return { snapshot: this.#current(), placements };
  }

  async inclusionProof(leaf: string): Promise<InclusionProof> {
    const [index, tile] = await this.#link.locate(leaf);
    const { tree, head } = this.#current();
    const tileIndex = Math.floor(index / TILE_WIDTH);
    // A tile that was not full when it was read may be full in this tree.
    if (tile.length === TILE_WIDTH * HASH_SIZE) this.#delivered.set(tileIndex, tile);
    try {
      const { leafHash, path } = await tree.inclusion(index);
      return inclusionProofUnder(head.wire, toHex(leafHash), String(index), path);
    } finally {
      this.#delivered.delete(tileIndex);
    }
  }

  #current(): Snapshot {
    if (this.#update) {
      const { head, tiles } = this.#update;
      const tree = Tree.of(this.#source, Number(head.wire.treeSize), tiles, this.#snapshot?.tree);
      if (!sameHash(tree.root, head.root)) throw new Error("a worker's tree does not give the signed root");
      this.#snapshot = { tree, head };
      this.#update = undefined;
    }
    return this.#snapshot as Snapshot;
  }
}
