import { HASH_SIZE, hashChildren } from './hash.js';
import { foldRightEdge, proveInclusion } from './prove.js';

/** Replaces a hash that is missing from an untrusted list, so that the computed root is wrong and fails its check. */
const MISSING = new Uint8Array(HASH_SIZE);

/**
 * The right edge of a tree: one complete subtree's root for each bit set in the size. These hashes are enough to append
 * leaves and to compute the root.
 */
export class Frontier {
  #size = 0;
  readonly #byLevel: Uint8Array[] = [];

  /** The frontier of the leaves before `leafIndex`: the left-hand siblings in that leaf's inclusion path. */
  static before(leafIndex: number, treeSize: number, path: Uint8Array[]): Frontier {
    const frontier = new Frontier();
    frontier.#size = leafIndex;
    const siblings = proveInclusion(leafIndex, treeSize, (level, index) => ({ level, index }));
    for (const [step, { level, index }] of siblings.entries()) {
      if (index % 2 === 0) frontier.#byLevel[level] = path[step] ?? MISSING;
    }
    return frontier;
  }

  /** Restores a frontier from its size and the result of `hashes`. */
  static of(size: number, hashes: Uint8Array[]): Frontier {
    const frontier = new Frontier();
    frontier.#size = size;
    for (const [i, level] of levelsIn(size).entries()) frontier.#byLevel[level] = hashes[i] ?? MISSING;
    return frontier;
  }

  /** The frontier's hashes, from the lowest level up. */
  hashes(): Uint8Array[] {
    return levelsIn(this.#size).map((level) => this.#byLevel[level]);
  }

  get size(): number {
    return this.#size;
  }

  /** Appends a leaf. `onNode` is called for each node that becomes complete, starting with the leaf itself. */
  append(leafHash: Uint8Array, onNode?: (level: number, hash: Uint8Array) => void): void {
    let hash = leafHash;
    let level = 0;
    onNode?.(level, hash);
    for (let index = this.#size; index % 2 === 1; index = Math.floor(index / 2)) {
      hash = hashChildren(this.#byLevel[level], hash);
      level++;
      onNode?.(level, hash);
    }
    this.#byLevel[level] = hash;
    this.#size++;
  }

  root(): Uint8Array {
    return foldRightEdge(this.#size, (level) => this.#byLevel[level]).root;
  }
}

function levelsIn(size: number): number[] {
  return [...size.toString(2)].reverse().flatMap((bit, level) => (bit === '1' ? [level] : []));
}
