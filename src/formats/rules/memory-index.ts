// A lookup index held in memory. The audit and the verifier of evidence build one to compare with the log's.
import { count, TreeringError } from '../../errors.js';
import { HASH_SIZE } from '../merkle/hash.js';
import { bitOf, EMPTY_TRIE, extendChain, firstDifferingBit, hashTrieLeaf, hashTrieNode, KEY_BITS } from './trie.js';

// Each key has one slot, which holds its leaf and the inner node that was made when the key was added. These are the
// offsets in a slot. Flat bytes take far less memory than objects would.
const KEY = 0;
const CHAIN = 32;
const COUNT = 64;
const NODE_HASH = 72;
const CHILDREN = 104;
const BIT = 112;
const IS_HASHED = 113;
const SLOT_BYTES = 114;
/** The start of a slot describes the leaf in full: its key, its chain, and its count as a little-endian double. */
export const LEAF_BYTES = NODE_HASH;

const BLOCK_BITS = 12;
const BLOCK_SLOTS = 2 ** BLOCK_BITS;
/** This many keys take 5.7 GB. */
const MAX_KEYS_IN_MEMORY = 50_000_000;

/** A node of the trie: the inner node of slot `n` is `n`, and its leaf is `~n`, which is negative. */
type NodeId = number;

const offsetOf = (slot: number): number => (slot % BLOCK_SLOTS) * SLOT_BYTES;

export class MemoryIndex {
  readonly #blocks: { bytes: Uint8Array; view: DataView }[] = [];
  #size = 0;
  #top: NodeId = ~0;

  /** Adds an entry to a key's chain. Entries must come in the log's order. */
  add(key: Uint8Array, leafIndex: number, leafHash: Uint8Array): void {
    const slot = this.#slotFor(key);
    const chain = this.#hashAt(slot, CHAIN);
    extendChain(chain, leafIndex, leafHash, chain);
    this.#viewOf(slot).setFloat64(offsetOf(slot) + COUNT, this.#countOf(slot) + 1, true);
  }

  /** Hashes only the nodes that have changed since the last call. */
  root(): Uint8Array {
    return this.#size === 0 ? EMPTY_TRIE : this.#hashOf(this.#top).slice();
  }

  /** Yields all the leaves, many at a time, in the form that `restore` takes. */
  *leaves(): Generator<Uint8Array> {
    for (const [i, { bytes }] of this.#blocks.entries()) {
      const leaves = new Uint8Array(LEAF_BYTES * Math.min(BLOCK_SLOTS, this.#size - i * BLOCK_SLOTS));
      for (let to = 0, from = 0; to < leaves.length; to += LEAF_BYTES, from += SLOT_BYTES)
        leaves.set(bytes.subarray(from, from + LEAF_BYTES), to);
      yield leaves;
    }
  }

  restore(leaves: Uint8Array): void {
    for (let at = 0; at + LEAF_BYTES <= leaves.length; at += LEAF_BYTES) {
      const slot = this.#slotFor(leaves.subarray(at, at + HASH_SIZE));
      this.#bytesOf(slot).set(leaves.subarray(at, at + LEAF_BYTES), offsetOf(slot));
    }
  }

  /** Finds or makes the slot of a key, and marks the nodes above it as changed. */
  #slotFor(key: Uint8Array): number {
    if (this.#size === 0) return this.#newSlot(key);
    let nearest = this.#top;
    for (; nearest >= 0; nearest = this.#childOf(nearest, bitOf(key, this.#bitAt(nearest))))
      this.#bytesOf(nearest)[offsetOf(nearest) + IS_HASHED] = 0;
    const bit = firstDifferingBit(key, this.#hashAt(~nearest, KEY));
    if (bit === KEY_BITS) return ~nearest;

    // The new node goes above the first node on the key's way that tests a later bit.
    let parent: NodeId | undefined;
    let below = this.#top;
    for (; below >= 0 && this.#bitAt(below) < bit; below = this.#childOf(below, bitOf(key, this.#bitAt(below))))
      parent = below;
    const slot = this.#newSlot(key);
    this.#bytesOf(slot)[offsetOf(slot) + BIT] = bit;
    this.#setChild(slot, bitOf(key, bit), ~slot);
    this.#setChild(slot, 1 - bitOf(key, bit), below);
    if (parent === undefined) this.#top = slot;
    else this.#setChild(parent, bitOf(key, this.#bitAt(parent)), slot);
    return slot;
  }

  #newSlot(key: Uint8Array): number {
    if (this.#size === MAX_KEYS_IN_MEMORY)
      throw new TreeringError('pending', `the index passes the limit of ${count(MAX_KEYS_IN_MEMORY, 'key')} in memory`);
    if (this.#size % BLOCK_SLOTS === 0) {
      const bytes = new Uint8Array(BLOCK_SLOTS * SLOT_BYTES);
      this.#blocks.push({ bytes, view: new DataView(bytes.buffer) });
    }
    this.#bytesOf(this.#size).set(key, offsetOf(this.#size) + KEY);
    return this.#size++;
  }

  #hashOf(node: NodeId): Uint8Array {
    if (node < 0) return hashTrieLeaf(this.#hashAt(~node, KEY), this.#countOf(~node), this.#hashAt(~node, CHAIN));
    const hash = this.#hashAt(node, NODE_HASH);
    if (this.#bytesOf(node)[offsetOf(node) + IS_HASHED]) return hash;
    this.#bytesOf(node)[offsetOf(node) + IS_HASHED] = 1;
    const [left, right] = [this.#hashOf(this.#childOf(node, 0)), this.#hashOf(this.#childOf(node, 1))];
    return hashTrieNode(this.#bitAt(node), left, right, hash);
  }

  #bytesOf(slot: number): Uint8Array {
    return this.#blocks[slot >> BLOCK_BITS].bytes;
  }

  #viewOf(slot: number): DataView {
    return this.#blocks[slot >> BLOCK_BITS].view;
  }

  #hashAt(slot: number, offset: number): Uint8Array {
    return this.#bytesOf(slot).subarray(offsetOf(slot) + offset, offsetOf(slot) + offset + HASH_SIZE);
  }

  #countOf(slot: number): number {
    return this.#viewOf(slot).getFloat64(offsetOf(slot) + COUNT, true);
  }

  #bitAt(node: NodeId): number {
    return this.#bytesOf(node)[offsetOf(node) + BIT];
  }

  #childOf(node: NodeId, side: number): NodeId {
    return this.#viewOf(node).getInt32(offsetOf(node) + CHILDREN + 4 * side, true);
  }

  #setChild(node: NodeId, side: number, child: NodeId): void {
    this.#viewOf(node).setInt32(offsetOf(node) + CHILDREN + 4 * side, child, true);
  }
}
