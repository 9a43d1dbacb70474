// The tree is stored in tiles of 16 hashes. Tier 0 holds the leaf hashes, and each hash of a higher tier is the root
// of a full tile below, so tier t holds level 4t of the tree. The levels between are recomputed when a tile is read.
// That takes 15 hashes, halves the bytes on disk, and yields the root by which the tile is checked.
import { toBase64 } from '../../formats/hcs27/encoding.js';
import { HASH_SIZE, hashChildrenInPlace } from '../../formats/merkle/hash.js';

export const TILE_HEIGHT = 4;
export const TILE_WIDTH = 16;

/** Where each level starts among a tile's 31 nodes. */
const LEVEL_STARTS = [0, 16, 24, 28, 30];
const NODES = 31;

export class Tile {
  readonly #nodes = new Uint8Array(NODES * HASH_SIZE);
  #base64: string[] | undefined;
  #width = 0;

  static of(hashes: Uint8Array): Tile {
    const tile = new Tile();
    tile.#nodes.set(hashes);
    while (tile.#width * HASH_SIZE < hashes.length) tile.#hashUpwards();
    return tile;
  }

  get width(): number {
    return this.#width;
  }

  /** The tile's bottom level, which is all that is stored. */
  get hashes(): Uint8Array {
    return this.#nodes.subarray(0, this.#width * HASH_SIZE);
  }

  /** The root is valid only once the tile is full. */
  get root(): Uint8Array {
    return this.node(TILE_HEIGHT, 0);
  }

  copy(): Tile {
    const tile = new Tile();
    tile.#nodes.set(this.#nodes);
    tile.#width = this.#width;
    tile.#base64 = this.#base64?.slice();
    return tile;
  }

  push(hash: Uint8Array): void {
    this.#nodes.set(hash, this.#width * HASH_SIZE);
    this.#hashUpwards();
  }

  /** `level` and `index` count within this tile. */
  node(level: number, index: number): Uint8Array {
    const offset = (LEVEL_STARTS[level] + index) * HASH_SIZE;
    return this.#nodes.slice(offset, offset + HASH_SIZE);
  }

  /** Returns a node in base64. `remember` keeps the text, which pays for a tile that many proofs pass through. */
  nodeBase64(level: number, index: number, remember: boolean): string {
    const node = LEVEL_STARTS[level] + index;
    if (!remember) return toBase64(this.#nodes, node * HASH_SIZE);
    this.#base64 ??= new Array(NODES);
    this.#base64[node] ??= toBase64(this.#nodes, node * HASH_SIZE);
    return this.#base64[node];
  }

  /** Takes in the next hash of the bottom level, and computes the nodes that it completes. */
  #hashUpwards(): void {
    for (let level = 0, index = this.#width++; index % 2 === 1; level++, index >>= 1) {
      const children = LEVEL_STARTS[level] + index - 1;
      const parent = LEVEL_STARTS[level + 1] + (index >> 1);
      hashChildrenInPlace(this.#nodes, children * HASH_SIZE, parent * HASH_SIZE);
    }
  }
}

/** Packs a tile's tier and index into one number, as a key for maps. No tree has 16 tiers. */
export function tileKey(tier: number, index: number): number {
  return index * 16 + tier;
}

export function tileOfKey(key: number): { tier: number; index: number } {
  return { tier: key % 16, index: Math.floor(key / 16) };
}

/** The index of the tile above a leaf, at each of `tiers` tiers. */
export function tilesAbove(leafIndex: number, tiers: number): number[] {
  const indexes: number[] = [];
  for (let index = leafIndex; indexes.length < tiers; ) {
    index = Math.floor(index / TILE_WIDTH);
    indexes.push(index);
  }
  return indexes;
}

/** How many hashes each tier of a tree has, from tier 0 to the last that has any. */
export function tierSizes(treeSize: number): number[] {
  const sizes: number[] = [];
  for (let size = treeSize; size > 0; size = Math.floor(size / TILE_WIDTH)) sizes.push(size);
  return sizes;
}
