// What the index learns from the tree.
import { TreeringError } from '../../errors.js';
import { concatenate } from '../../formats/json/text.js';
import { Frontier } from '../../formats/merkle/frontier.js';
import { HASH_SIZE, hashChildrenInPlace, hashLeaf, sameHash } from '../../formats/merkle/hash.js';
import { damaged } from '../../store/damage.js';
import type { Store } from '../../store/store.js';
import { TILE_HEIGHT, TILE_WIDTH } from '../tree/tile.js';
import type { Tree } from '../tree/tree.js';

/** This many leaves are under one hash of tier 3, and checking them takes a few milliseconds. */
export const LEAVES_PER_READ = TILE_WIDTH ** 3;
const ENTRY_BYTES_PER_READ = 8 * 1024 * 1024;

/** Returns the root of a complete subtree. */
export async function subtreeRoot(tree: Tree, { start, end }: { start: number; end: number }): Promise<Uint8Array> {
  const tier = Math.floor((31 - Math.clz32(end - start)) / TILE_HEIGHT);
  const leavesPerHash = TILE_WIDTH ** tier;
  const frontier = new Frontier();
  for (const hash of await tree.hashes(tier, start / leavesPerHash, (end - start) / leavesPerHash))
    frontier.append(hash);
  return frontier.root();
}

/**
 * Returns the next `LEAVES_PER_READ` leaf hashes from `start`, which is a multiple of that, or as many as the tree has.
 * They are side by side, and checked against the tree. If their tiles are damaged, they are computed from the entries.
 */
export async function readLeafHashes(store: Store, tree: Tree, start: number): Promise<Uint8Array> {
  const count = Math.min(LEAVES_PER_READ, tree.size - start);
  for (const read of [fromTiles, fromEntries]) {
    const hashes = await read(store, start, count).catch(ignoreDamage);
    if (hashes?.length === count * HASH_SIZE && (await areInTree(hashes, tree, start))) return hashes;
  }
  throw damaged(`neither the leaf hashes nor the entries from ${start} to ${start + count} match the signed tree`);
}

/** Throws the error again, unless it says that the log's stored data is damaged. */
export function ignoreDamage(error: unknown): undefined {
  if (!(error instanceof TreeringError && error.code === 'damaged')) throw error;
}

async function fromTiles(store: Store, start: number, count: number): Promise<Uint8Array> {
  return (await store.tiles(0, start / TILE_WIDTH, Math.ceil(count / TILE_WIDTH))).subarray(0, count * HASH_SIZE);
}

async function fromEntries(store: Store, start: number, count: number): Promise<Uint8Array> {
  const hashes: Uint8Array[] = [];
  while (hashes.length < count) {
    const entries = await store.entries(start + hashes.length, count - hashes.length, ENTRY_BYTES_PER_READ);
    if (entries.length === 0) break;
    hashes.push(...entries.map(hashLeaf));
  }
  return concatenate(hashes);
}

/** Hashes each full tile up to the next tier, and compares what is left over in a tier with the tree's own hashes. */
async function areInTree(leafHashes: Uint8Array, tree: Tree, start: number): Promise<boolean> {
  const nodes = new Uint8Array(leafHashes);
  for (let tier = 0, count = nodes.length / HASH_SIZE; count > 0; tier++) {
    const inFullTiles = count - (count % TILE_WIDTH);
    const rest = await tree.hashes(tier, start / TILE_WIDTH ** tier + inFullTiles, count - inFullTiles);
    if (!sameHash(concatenate(rest), nodes.subarray(inFullTiles * HASH_SIZE, count * HASH_SIZE))) return false;
    count = inFullTiles;
    for (let level = 0; level < TILE_HEIGHT; level++) {
      count /= 2;
      for (let i = 0; i < count; i++) hashChildrenInPlace(nodes, 2 * i * HASH_SIZE, i * HASH_SIZE);
    }
  }
  return true;
}
