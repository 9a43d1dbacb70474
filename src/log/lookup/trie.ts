import { bitOf, EMPTY_CHAIN, extendChain, firstDifferingBit, KEY_BITS } from '../../formats/rules/trie.js';
import type { IndexFile } from './index-file.js';
import {
  BLOCK_ENTRIES,
  encodeBlock,
  expectHash,
  hashAt,
  LEFT,
  type Leaf,
  linkedPage,
  readBranch,
  readLeaf,
  writeBranch,
  writeLeaf,
  writeLink,
} from './nodes.js';

/** A subtree that outgrows this is split. So each page of the trie fits in one page of SQLite. */
const PAGE_BYTES = 4000;

/** `save` writes here. On its way down, it leaves at most one page's worth behind at each bit. */
const output = Buffer.allocUnsafeSlow((KEY_BITS + 2) * (LEFT + PAGE_BYTES));

/** A node in memory. Until it is opened, it only says where it is stored. */
class Node {
  /** From `start` to `end`, this holds the subtree as its parent stores it. It is undefined once the subtree changes. */
  stored: Buffer | undefined;
  readonly start: number;
  readonly end: number;
  /** The page of which this node is the top, if any. */
  page: number | undefined;
  leaf: Leaf | undefined;
  children: [Node, Node] | undefined;
  bit = 0;

  constructor(stored?: Buffer, start = 0, end = stored?.length ?? 0) {
    this.stored = stored;
    this.start = start;
    this.end = end;
  }
}

export interface TriePath {
  /** The leaf that a key's bits lead to. It is undefined in an empty trie. */
  leaf: Leaf | undefined;
  /** The siblings from the leaf upwards. */
  path: { bit: number; hash: Uint8Array }[];
}

/**
 * One visit to the stored Patricia trie. It opens only the nodes that it needs, and checks each against the hash in
 * its parent. So whoever has checked the hash of `top` can trust each key, count and chain that comes out, and each
 * new root. All that it opens stays in memory, so keep a visit short. A visit either reads or adds.
 */
export class Trie {
  readonly #file: IndexFile;
  #top: Node | undefined;

  /** `top` is what `save` returned last, or undefined for an empty trie. */
  constructor(file: IndexFile, top: Buffer | undefined) {
    this.#file = file;
    this.#top = top && new Node(top);
  }

  find(key: Uint8Array): TriePath {
    const path: TriePath['path'] = [];
    let node = this.#top && this.#open(this.#top);
    while (node?.children) {
      const side = bitOf(key, node.bit);
      const { stored, start } = node.children[1 - side];
      path.push({ bit: node.bit, hash: hashAt(stored as Buffer, start) });
      node = this.#open(node.children[side]);
    }
    return { leaf: node?.leaf, path: path.reverse() };
  }

  /** Yields every leaf in the order of the keys, and keeps none in memory. */
  *leaves(node = this.#top): Generator<Leaf> {
    if (!node) return;
    const { leaf, children = [] } = this.#open(new Node(node.stored, node.start, node.end));
    if (leaf) yield leaf;
    for (const child of children) yield* this.leaves(child);
  }

  /** Adds an entry to a key. A key's entries must come in log order. */
  add(key: Uint8Array, leafIndex: number, leafHash: Uint8Array): void {
    const leaf = this.#leafToChange(key);
    if (leaf.leafIndexes.length === BLOCK_ENTRIES) {
      this.#file.putBlock(key, leaf.count - BLOCK_ENTRIES, encodeBlock(leaf));
      leaf.earlier = leaf.chain;
      leaf.leafIndexes = [];
    }
    leaf.count++;
    leaf.chain = extendChain(leaf.chain, leafIndex, leafHash);
    leaf.leafIndexes.push(leafIndex);
  }

  /** Hashes and stores what has changed, and returns the top of the trie. This ends the visit. */
  save(): Buffer | undefined {
    return this.#top && Buffer.from(output.subarray(0, this.#save(this.#top, 0)));
  }

  /** Finds or inserts a key's leaf, and marks it and the nodes above it as changed. */
  #leafToChange(key: Uint8Array): Leaf {
    if (!this.#top) {
      this.#top = newLeaf(key);
      return this.#top.leaf as Leaf;
    }
    let nearest = this.#open(this.#top);
    while (nearest.children) nearest = this.#open(nearest.children[bitOf(key, nearest.bit)]);
    const bit = firstDifferingBit(key, (nearest.leaf as Leaf).key);

    let parent: Node | undefined;
    let node = this.#top;
    while (node.children && node.bit < bit) {
      node.stored = undefined;
      parent = node;
      node = node.children[bitOf(key, node.bit)];
    }
    if (bit === KEY_BITS) {
      node.stored = undefined;
      return node.leaf as Leaf;
    }
    const added = newLeaf(key);
    const branch = new Node();
    branch.bit = bit;
    branch.children = bitOf(key, bit) === 0 ? [added, node] : [node, added];
    if (parent?.children) parent.children[bitOf(key, parent.bit)] = branch;
    else this.#top = branch;
    return added.leaf as Leaf;
  }

  #open(node: Node): Node {
    if (node.leaf || node.children) return node;
    let bytes = node.stored as Buffer;
    let { start, end } = node;
    node.page = linkedPage(bytes, start);
    if (node.page !== undefined) {
      const page = this.#file.page(node.page);
      expectHash(bytes, start, page);
      [bytes, start, end] = [page, 0, page.length];
    }
    const branch = readBranch(bytes, start);
    if (branch) {
      node.bit = branch.bit;
      node.children = [new Node(bytes, start + LEFT, branch.right), new Node(bytes, branch.right, end)];
    } else {
      node.leaf = readLeaf(bytes, start, end);
    }
    return node;
  }

  /** Writes a subtree to `output` at `at`, as its parent will store it, and returns its end. */
  #save(node: Node, at: number): number {
    if (node.stored) return at + node.stored.copy(output, at, node.start, node.end);
    const end = node.children ? this.#saveBranch(node, node.children, at) : writeLeaf(output, at, node.leaf as Leaf);
    if (node.page === undefined) return end;
    this.#file.replacePage(node.page, output.subarray(at, end));
    return writeLink(output, at, node.page);
  }

  #saveBranch(node: Node, children: [Node, Node], at: number): number {
    let right = this.#save(children[0], at + LEFT);
    let end = this.#save(children[1], right);
    if (end - at > PAGE_BYTES) {
      // As in a B-tree, the halves become pages, and the node between them moves up into the page above.
      if (node.page !== undefined) this.#file.deletePage(node.page);
      node.page = undefined;
      const leftEnd = this.#splitOff(at + LEFT, right);
      output.copyWithin(leftEnd, right, end);
      end = this.#splitOff(leftEnd, leftEnd + end - right);
      right = leftEnd;
    }
    writeBranch(output, at, node.bit, right);
    return end;
  }

  /** Moves a subtree of `output` to a new page unless it is small, and returns the end of what is left of it. */
  #splitOff(at: number, end: number): number {
    return end - at < PAGE_BYTES / 4 ? end : writeLink(output, at, this.#file.addPage(output.subarray(at, end)));
  }
}

function newLeaf(key: Uint8Array): Node {
  const node = new Node();
  node.leaf = { key, count: 0, chain: EMPTY_CHAIN, earlier: EMPTY_CHAIN, leafIndexes: [] };
  return node;
}
