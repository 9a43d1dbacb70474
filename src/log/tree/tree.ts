import { LRUCache } from 'lru-cache';
import { toBase64 } from '../../formats/hcs27/encoding.js';
import { HASH_SIZE, sameHash } from '../../formats/merkle/hash.js';
import { foldRightEdge, type NodeReader, proveConsistency, proveInclusion } from '../../formats/merkle/prove.js';
import { damaged } from '../../store/damage.js';
import type { Store, StoredTile } from '../../store/store.js';
import { TILE_HEIGHT, TILE_WIDTH, Tile, tierSizes, tileKey, tileOfKey, tilesAbove } from './tile.js';

/** This many tiles take about 80 MB, and cover every tile above tier 0 in a log of 15 million entries. */
const CACHED_TILES = 65_536;

export type TileReader = Pick<Store, 'tiles'>;

/** Where full tiles come from. All sizes of one log share it, since a full tile never changes. */
export interface TileSource<Reader extends TileReader = Store> {
  store: Reader;
  cache: LRUCache<number, Tile>;
}

/** Makes a source with an empty cache. */
export function tileSourceOf<Reader extends TileReader>(store: Reader): TileSource<Reader> {
  // With `maxSize` in place of `max`, the cache allocates as it fills, so a source that reads little costs little.
  return { store, cache: new LRUCache({ maxSize: CACHED_TILES, sizeCalculation: () => 1 }) };
}

/**
 * The Merkle tree at one size. It never changes: extending it gives a new one, so a failed commit leaves no trace.
 * It holds the right edge, which gives the root, and checks every other tile against the one above when reading it.
 * So whoever has checked the root can trust each hash that comes out.
 */
export class Tree {
  readonly size: number;
  readonly root: Uint8Array;
  readonly #source: TileSource<TileReader>;
  /** By tier, the tile that the next hash will go to. It may be empty. */
  readonly #edge: Tile[];
  readonly #edgeIndexes: number[];
  /** The tiles that were filled on the way to this size. They serve its proofs before anything is read. */
  readonly #filled: Map<number, Tile> | undefined;
  /** By level, the number of complete nodes, and the incomplete node after them in base64. */
  readonly #completeNodes: number[] = [];
  readonly #incomplete: (string | undefined)[];

  private constructor(source: TileSource<TileReader>, size: number, edge: Tile[], filled?: Map<number, Tile>) {
    this.size = size;
    this.#source = source;
    this.#edge = edge;
    this.#edgeIndexes = tilesAbove(size, edge.length);
    this.#filled = filled;
    for (let count = size; count > 0; count = Math.floor(count / 2)) this.#completeNodes.push(count);
    const { root, incomplete } = foldRightEdge(size, nodesIn(edge));
    this.root = root;
    this.#incomplete = incomplete.map((hash) => hash && toBase64(hash));
  }

  /** Reads the right edge. The caller must check `root` against a signed head. */
  static async load(source: TileSource, size: number): Promise<Tree> {
    const edge = tierSizes(size).map((hashes, tier) =>
      readTile(source.store, tier, Math.floor(hashes / TILE_WIDTH), hashes % TILE_WIDTH),
    );
    return new Tree(source, size, await Promise.all(edge));
  }

  /**
   * Puts a tree together from its `tilesInMemory()`. The caller must check `root` against a signed head.
   * @param earlier the same log at an earlier size, whose tiles need not be hashed again if they have not grown
   */
  static of(source: TileSource<TileReader>, size: number, tiles: StoredTile[], earlier?: Tree): Tree {
    const edge: Tile[] = [];
    const filled = new Map<number, Tile>();
    for (const { tier, index, hashes } of tiles) {
      const known = earlier && earlier.#edgeIndexes[tier] === index ? earlier.#edge[tier] : undefined;
      const tile = known?.hashes.length === hashes.length ? known : Tile.of(hashes);
      if (tile.width < TILE_WIDTH) edge[tier] = tile;
      else filled.set(tileKey(tier, index), tile);
    }
    return new Tree(source, size, edge, filled);
  }

  /** Returns the right edge, and the tiles that were filled on the way to this size. */
  tilesInMemory(): StoredTile[] {
    const edge = this.#edge.map(({ hashes }, tier) => ({ tier, index: this.#edgeIndexes[tier], hashes }));
    return [...edge, ...[...(this.#filled ?? [])].map(([key, { hashes }]) => ({ ...tileOfKey(key), hashes }))];
  }

  /** Returns the same tree, which reads the tiles left of its edge from another source. */
  from(source: TileSource): Tree {
    return new Tree(source, this.size, this.#edge);
  }

  /** Returns the tree with these leaves added, and the tiles that must be stored for it. */
  extend(leafHashes: readonly Uint8Array[]): { tree: Tree; tiles: StoredTile[] } {
    const edge = [...this.#edge];
    const filled = new Map<number, Tile>();
    const tiles: StoredTile[] = [];
    let incoming = leafHashes;
    for (let tier = 0; incoming.length > 0; tier++) {
      let index = this.#edgeIndexes[tier] ?? 0;
      let tile = edge[tier]?.copy() ?? new Tile();
      const roots: Uint8Array[] = [];
      for (const hash of incoming) {
        tile.push(hash);
        if (tile.width < TILE_WIDTH) continue;
        roots.push(tile.root);
        filled.set(tileKey(tier, index), tile);
        tiles.push({ tier, index: index++, hashes: tile.hashes });
        tile = new Tile();
      }
      if (tile.width > 0) tiles.push({ tier, index, hashes: tile.hashes });
      edge[tier] = tile;
      incoming = roots;
    }
    return { tree: new Tree(this.#source, this.size + leafHashes.length, edge, filled), tiles };
  }

  /** Returns the rightmost tile of a tier. */
  edgeTile(tier: number): Tile | undefined {
    return this.#edge[tier];
  }

  /** Returns this tree as it was at a size up to its own. */
  async at(size: number): Promise<Tree> {
    if (size === this.size) return this;
    // These tiles may have grown since. The hashes that they gained are never looked at.
    return new Tree(this.#source, size, await this.#tilesAbove(size, tierSizes(size).length));
  }

  /** Returns a leaf's hash, and its inclusion path in base64. */
  async inclusion(leafIndex: number): Promise<{ leafHash: Uint8Array; path: string[] }> {
    const tiles = await this.#tilesAbove(leafIndex, this.#edge.length);
    return {
      leafHash: tiles[0].node(0, leafIndex % TILE_WIDTH),
      path: proveInclusion(leafIndex, this.size, this.#base64NodesIn(tiles)),
    };
  }

  /** Returns the consistency path from an earlier size, in base64. */
  async consistency(oldSize: number): Promise<string[]> {
    const tiles = oldSize === 0 ? [] : await this.#tilesAbove(oldSize - 1, this.#edge.length);
    return proveConsistency(oldSize, this.size, this.#base64NodesIn(tiles));
  }

  /** Returns `count` hashes of a tier from `start`. The tree must have them all. The hashes of tier 0 are the leaf hashes. */
  async hashes(tier: number, start: number, count: number): Promise<Uint8Array[]> {
    const hashes: Uint8Array[] = [];
    for (let index = start; index < start + count; ) {
      const tile = await this.#tile(tier, Math.floor(index / TILE_WIDTH));
      do hashes.push(tile.node(0, index++ % TILE_WIDTH));
      while (index % TILE_WIDTH !== 0 && index < start + count);
    }
    return hashes;
  }

  /** A proof needs one tile of each tier, since a node and its sibling are always in the same tile. */
  async #tilesAbove(leafIndex: number, tiers: number): Promise<Tile[]> {
    const tiles: Tile[] = [];
    for (const index of tilesAbove(leafIndex, tiers)) {
      tiles.push(this.#inMemory(tiles.length, index) ?? (await this.#tile(tiles.length, index)));
    }
    return tiles;
  }

  #base64NodesIn(tiles: Tile[]): NodeReader<string> {
    return (level, index) => {
      if (index >= this.#completeNodes[level]) return this.#incomplete[level] as string;
      const tier = Math.floor(level / TILE_HEIGHT);
      const inner = level % TILE_HEIGHT;
      // The base64 texts of all cached tiles would take more memory than the tiles, so only a level's last nodes keep theirs.
      const remember = index >= this.#completeNodes[level] - (tier > 1 ? 4096 : 4096 >> level);
      return tiles[tier].nodeBase64(inner, index % (TILE_WIDTH >> inner), remember);
    };
  }

  #inMemory(tier: number, index: number): Tile | undefined {
    if (index === this.#edgeIndexes[tier]) return this.#edge[tier];
    const key = tileKey(tier, index);
    return this.#filled?.get(key) ?? this.#source.cache.get(key);
  }

  async #tile(tier: number, index: number): Promise<Tile> {
    const known = this.#inMemory(tier, index);
    if (known) return known;
    const { store, cache } = this.#source;
    const parentIndex = Math.floor(index / TILE_WIDTH);
    const parent = this.#inMemory(tier + 1, parentIndex) ?? (await this.#tile(tier + 1, parentIndex));
    const tile = await readTile(store, tier, index, TILE_WIDTH);
    if (!sameHash(tile.root, parent.node(0, index % TILE_WIDTH))) {
      throw damaged(`tile ${index} of tier ${tier} does not match the signed tree`);
    }
    // Tier 0 has so many tiles that a cache would rarely be hit.
    if (tier > 0) cache.set(tileKey(tier, index), tile);
    return tile;
  }
}

/** Reads complete nodes from one tile of each tier. */
export function nodesIn(tiles: readonly Tile[]): NodeReader<Uint8Array> {
  return (level, index) => {
    const inner = level % TILE_HEIGHT;
    return tiles[Math.floor(level / TILE_HEIGHT)].node(inner, index % (TILE_WIDTH >> inner));
  };
}

async function readTile(store: TileReader, tier: number, index: number, width: number): Promise<Tile> {
  if (width === 0) return new Tile();
  // The stored tile is wider if a later commit has added to it.
  const hashes = await store.tiles(tier, index, 1);
  if (hashes.length < width * HASH_SIZE) throw damaged(`tile ${index} of tier ${tier} is missing or cut short`);
  return Tile.of(hashes.subarray(0, width * HASH_SIZE));
}
