import { HASH_SIZE, hashLeaf, sameHash } from '../../formats/merkle/hash.js';
import { foldRightEdge } from '../../formats/merkle/prove.js';
import { type PackedEntries, type StoredTile, unpack } from '../../store/store.js';
import { TILE_WIDTH, Tile, tierSizes, tileKey, tilesAbove } from '../tree/tile.js';
import { nodesIn, type Tree } from '../tree/tree.js';

export interface Extension {
  previous: Tree;
  /** The root in the previous signed head. */
  previousRoot: Uint8Array;
  entries: PackedEntries;
  tiles: StoredTile[];
  /** The root that is about to be signed. */
  root: Uint8Array;
}

/**
 * Hashes everything a second time, from the very bytes that will be stored, so that a bit flipped in memory stops
 * the commit instead of entering history. Throws unless they extend the previous head and give the new root.
 */
export function verifyCommit({ previous, previousRoot, entries, tiles, root }: Extension): void {
  const rebuilt = new Map(tiles.map(({ tier, index, hashes }) => [tileKey(tier, index), Tile.of(hashes)]));
  const tileAt = (tier: number, index: number): Tile | undefined => rebuilt.get(tileKey(tier, index));
  const holds = (tier: number, index: number, hash: Uint8Array): boolean => {
    const tile = tileAt(tier, Math.floor(index / TILE_WIDTH));
    return tile !== undefined && sameHash(tile.node(0, index % TILE_WIDTH), hash);
  };
  const rootAt = (size: number): Uint8Array => {
    const edge = tilesAbove(size, tierSizes(size).length).map(
      (index, tier) => tileAt(tier, index) ?? previous.edgeTile(tier) ?? new Tile(),
    );
    return foldRightEdge(size, nodesIn(edge)).root;
  };

  let size = previous.size;
  for (const entry of unpack(entries)) {
    if (!holds(0, size, hashLeaf(entry))) throw mismatch(`entry ${size} and its leaf hash`);
    size++;
  }
  for (const { tier, index, hashes } of tiles) {
    if (hashes.length < TILE_WIDTH * HASH_SIZE || holds(tier + 1, index, (tileAt(tier, index) as Tile).root)) continue;
    throw mismatch(`tile ${index} of tier ${tier} and the tile above`);
  }
  if (!sameHash(rootAt(previous.size), previousRoot)) throw mismatch('the new tiles and the previous head');
  if (!sameHash(rootAt(size), root)) throw mismatch('the new tiles and the new root');
}

function mismatch(what: string): Error {
  return new Error(`${what} disagree before signing; this machine's memory may be faulty`);
}
