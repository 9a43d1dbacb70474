import { VerificationError } from '../errors.js';
import { countAt, HEIGHT, readBundle, type TileId, tileInTree, tilePath, WIDTH } from '../formats/c2sp/tiles.js';
import { HASH_SIZE, hashChildren, hashLeaf, sameHash } from '../formats/merkle/hash.js';
import { foldRightEdge, type NodeReader, proveConsistency, proveInclusion } from '../formats/merkle/prove.js';
import { SmallCache } from '../formats/small-cache.js';
import type { Prefix, SizedRoot } from './compare.js';
import { type ReadFile, readTile } from './tile-files.js';

/** The hashes of one tile at index 0, followed by each level of the nodes that are computed from them. */
type Levels = Uint8Array[][];

const CACHED_TILES = 64;

/** A tree of trusted size and root, read from untrusted C2SP tiles. Each tile is checked before any of it is used. */
export class TileTree {
  readonly size: number;
  readonly #read: ReadFile;
  /** The rightmost tile of each level, which together give the root. */
  readonly #rightEdge: Levels[] = [];
  readonly #cache = new SmallCache<Promise<Levels>>(CACHED_TILES);

  private constructor(size: number, read: ReadFile) {
    this.size = size;
    this.#read = read;
  }

  static async open({ treeSize, root }: SizedRoot, read: ReadFile): Promise<TileTree> {
    if (treeSize > Number.MAX_SAFE_INTEGER) throw new VerificationError('format', 'the tree is larger than 2^53 - 1');
    const tree = new TileTree(Number(treeSize), read);
    for (let level = 0; countAt(level, tree.size) > 0; level++) {
      tree.#rightEdge.push(await tree.#fetch(tileInTree(tree.size, level, countAt(level + 1, tree.size))));
    }
    if (!sameHash(foldRightEdge(tree.size, nodesIn(tree.#rightEdge)).root, root)) {
      throw new VerificationError('root', `the tiles do not give the checkpoint's root at size ${treeSize}`);
    }
    return tree;
  }

  get levels(): number {
    return this.#rightEdge.length;
  }

  async hashes(level: number, index: number): Promise<Uint8Array[]> {
    return (await this.#tile(level, index))[0];
  }

  /** The entries of a bundle, each checked against its leaf hash. */
  async entries(index: number): Promise<Uint8Array[]> {
    const id = tileInTree(this.size, 'entries', index);
    const [hashes, bundle] = await Promise.all([this.hashes(0, index), readTile(this.#read, id)]);
    const entries = readBundle(bundle).slice(0, id.width);
    const bad = firstMismatch(hashes, entries);
    if (bad >= 0)
      throw new VerificationError('entry', `entry ${index * WIDTH + bad} is missing or does not match its leaf hash`);
    return entries;
  }

  /** Tells whether `bundle` holds exactly the entries that the tree has in the bundle of this index. */
  async holds(index: number, bundle: Uint8Array): Promise<boolean> {
    const hashes = await this.hashes(0, index);
    try {
      const entries = readBundle(bundle);
      return entries.length === hashes.length && firstMismatch(hashes, entries) < 0;
    } catch {
      return false;
    }
  }

  async rootAt(size: number): Promise<Uint8Array> {
    return foldRightEdge(size, nodesIn(await this.#tilesAbove(size))).root;
  }

  async inclusionPath(leafIndex: number): Promise<Uint8Array[]> {
    return proveInclusion(leafIndex, this.size, await this.#nodesNear(leafIndex));
  }

  /** The root that this tree had at `oldSize`, with the consistency path that proves it. */
  async prefix(oldSize: number): Promise<Prefix> {
    const [oldRoot, nodes] = await Promise.all([this.rootAt(oldSize), this.#nodesNear(Math.max(0, oldSize - 1))]);
    return { oldRoot, path: proveConsistency(oldSize, this.size, nodes) };
  }

  async #nodesNear(leafIndex: number): Promise<NodeReader<Uint8Array>> {
    const complete = nodesIn(await this.#tilesAbove(leafIndex));
    const { incomplete } = foldRightEdge(this.size, nodesIn(this.#rightEdge));
    return (level, index) =>
      index < Math.floor(this.size / 2 ** level) ? complete(level, index) : (incomplete[level] as Uint8Array);
  }

  #tilesAbove(leafIndex: number): Promise<Levels[]> {
    return Promise.all(this.#rightEdge.map((_, level) => this.#tile(level, countAt(level + 1, leafIndex))));
  }

  async #tile(level: number, index: number): Promise<Levels> {
    if (index === countAt(level + 1, this.size)) return this.#rightEdge[level];
    const key = `${level}/${index}`;
    let tile = this.#cache.get(key);
    if (!tile) {
      tile = this.#fullTile(level, index);
      this.#cache.set(key, tile);
      tile.catch(() => this.#cache.delete(key));
    }
    return tile;
  }

  async #fullTile(level: number, index: number): Promise<Levels> {
    const id = { level, index, width: WIDTH };
    const [tile, parent] = await Promise.all([this.#fetch(id), this.hashes(level + 1, Math.floor(index / WIDTH))]);
    if (sameHash(tile[HEIGHT][0], parent[index % WIDTH])) return tile;
    throw new VerificationError('inclusion', `${tilePath(id)} is not part of the checkpoint's tree`);
  }

  async #fetch(id: TileId): Promise<Levels> {
    const bytes = id.width === 0 ? new Uint8Array(0) : await readTile(this.#read, id);
    if (bytes.length !== id.width * HASH_SIZE && bytes.length !== WIDTH * HASH_SIZE) {
      throw new VerificationError('format', `${tilePath(id)} has ${bytes.length} bytes, not ${id.width * HASH_SIZE}`);
    }
    const levels = [Array.from({ length: id.width }, (_, i) => bytes.subarray(i * HASH_SIZE, (i + 1) * HASH_SIZE))];
    for (let below = levels[0]; below.length > 1; levels.push(below)) {
      const children = below;
      below = Array.from({ length: children.length >> 1 }, (_, i) =>
        hashChildren(children[2 * i], children[2 * i + 1]),
      );
    }
    return levels;
  }
}

function nodesIn(tiles: Levels[]): NodeReader<Uint8Array> {
  return (level, index) => tiles[Math.floor(level / HEIGHT)][level % HEIGHT][index % (WIDTH >> (level % HEIGHT))];
}

function firstMismatch(hashes: Uint8Array[], entries: Uint8Array[]): number {
  return hashes.findIndex((hash, i) => !entries[i] || !sameHash(hashLeaf(entries[i]), hash));
}
