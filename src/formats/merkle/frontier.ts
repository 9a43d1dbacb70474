import { HASH_SIZE, hashChildren } from './hash.js';
import { foldRightEdge, proveInclusion } from './prove.js';

/** Stands in for a hash that a list from outside lacks, so that the root comes out wrong. */
const MISSING = new Uint8Array(HASH_SIZE);

/** The least that one must keep to grow a tree and know its root: a complete node for each bit set in the size. */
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

  /** Takes back what `hashes` gave. */
  static of(size: number, hashes: Uint8Array[]): Frontier {
    const frontier = new Frontier();
    frontier.#size = size;
    for (const [i, level] of levelsIn(size).entries()) frontier.#byLevel[level] = hashes[i] ?? MISSING;
    return frontier;
  }

  /** From the lowest level up. */
  hashes(): Uint8Array[] {
    return levelsIn(this.#size).map((level) => this.#byLevel[level]);
  }

  get size(): number {
    return this.#size;
  }

  /** Adds a leaf. `completed` hears of each node that this completes, starting with the leaf itself. */
  append(leafHash: Uint8Array, completed?: (level: number, hash: Uint8Array) => void): void {
    let hash = leafHash;
    let level = 0;
    completed?.(level, hash);
    for (let index = this.#size; index % 2 === 1; index = Math.floor(index / 2)) {
      hash = hashChildren(this.#byLevel[level], hash);
      level++;
      completed?.(level, hash);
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
