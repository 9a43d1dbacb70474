// How the nodes of the trie are stored. A subtree is one run of bytes, which starts with its hash:
//
//   branch = hash ‖ 0 ‖ bit ‖ uint16(length up to right) ‖ left ‖ right
//   leaf   = hash ‖ 1 ‖ key ‖ uint48(count) ‖ chain ‖ earlier, if the key has a full block ‖ uint48(leafIndex)…
//   link   = hash ‖ 2 ‖ uint48(page)          stands for a subtree that is stored as a page of its own
//
// The functions take a buffer and offsets, because making a view of a node costs a good part of hashing it.
import { TreeringError } from '../../errors.js';
import { HASH_SIZE } from '../../formats/merkle/hash.js';
import { EMPTY_CHAIN, hashTrieLeaf, hashTrieNode } from '../../formats/rules/trie.js';

/** A key's entries are listed in blocks of this many. Its leaf holds the newest block, which need not be full. */
export const BLOCK_ENTRIES = 16;
export const NUMBER_BYTES = 6;

const [BRANCH, LEAF, LINK] = [0, 1, 2];
const BODY = HASH_SIZE + 1;
/** Where a branch's left subtree starts. */
export const LEFT = BODY + 3;
const COUNT = BODY + HASH_SIZE;
const CHAIN = COUNT + NUMBER_BYTES;
const BLOCK = CHAIN + HASH_SIZE;

/** A run of one key's entries. */
export interface Block {
  /** The key's chain before the first of these entries. */
  earlier: Uint8Array;
  leafIndexes: number[];
}

export interface Leaf extends Block {
  key: Uint8Array;
  count: number;
  chain: Uint8Array;
}

export function damagedIndex(what: string): TreeringError {
  return new TreeringError('damaged', `the stored lookup index is damaged: ${what}`);
}

// These are reused between calls, because allocating one costs more than hashing it.
const [first, second, computed] = [0, 1, 2].map(() => new Uint8Array(HASH_SIZE));

/** Copies the 32 bytes at `at`. */
export function hashAt(bytes: Uint8Array, at: number, target = new Uint8Array(HASH_SIZE)): Uint8Array {
  for (let i = 0; i < HASH_SIZE; i++) target[i] = bytes[at + i];
  return target;
}

/** Throws unless the 32 bytes at `at` are the first of `expected`. */
export function expectHash(bytes: Uint8Array, at: number, expected: Uint8Array): void {
  for (let i = 0; i < HASH_SIZE; i++) if (bytes[at + i] !== expected[i]) throw damagedIndex('a hash does not match');
}

/** Returns the page that the subtree at `at` is stored in, if only a link to it is here. */
export function linkedPage(bytes: Buffer, at: number): number | undefined {
  return bytes[at + HASH_SIZE] === LINK ? bytes.readUIntBE(at + BODY, NUMBER_BYTES) : undefined;
}

/** Turns the subtree at `at` into a link, and returns the link's end. */
export function writeLink(bytes: Buffer, at: number, page: number): number {
  bytes[at + HASH_SIZE] = LINK;
  return bytes.writeUIntBE(page, at + BODY, NUMBER_BYTES);
}

/** Reads a branch and checks its hash, or returns undefined if the node is no branch. `right` is an offset in `bytes`. */
export function readBranch(bytes: Buffer, at: number): { bit: number; right: number } | undefined {
  if (bytes[at + HASH_SIZE] !== BRANCH) return;
  const bit = bytes[at + BODY];
  const right = at + bytes.readUInt16BE(at + BODY + 1);
  expectHash(bytes, at, hashTrieNode(bit, hashAt(bytes, at + LEFT, first), hashAt(bytes, right, second), computed));
  return { bit, right };
}

/** Writes a branch before its two subtrees, which are in place already. */
export function writeBranch(bytes: Buffer, at: number, bit: number, right: number): void {
  hashTrieNode(bit, hashAt(bytes, at + LEFT, first), hashAt(bytes, right, second), bytes, at);
  bytes[at + HASH_SIZE] = BRANCH;
  bytes[at + BODY] = bit;
  bytes.writeUInt16BE(right - at, at + BODY + 1);
}

/** Reads a leaf and checks its hash, which does not cover its block. */
export function readLeaf(bytes: Buffer, at: number, end: number): Leaf {
  const count = bytes.readUIntBE(at + COUNT, NUMBER_BYTES);
  const hasEarlier = count > BLOCK_ENTRIES;
  const leaf = {
    key: hashAt(bytes, at + BODY),
    count,
    chain: hashAt(bytes, at + CHAIN),
    earlier: hasEarlier ? hashAt(bytes, at + BLOCK) : EMPTY_CHAIN,
    leafIndexes: readNumbers(bytes, at + BLOCK + (hasEarlier ? HASH_SIZE : 0), end),
  };
  expectHash(bytes, at, hashTrieLeaf(leaf.key, count, leaf.chain, computed));
  if (bytes[at + HASH_SIZE] !== LEAF || leaf.leafIndexes.length !== ((count - 1) % BLOCK_ENTRIES) + 1)
    throw damagedIndex('a leaf is malformed');
  return leaf;
}

/** Returns the leaf's end. */
export function writeLeaf(bytes: Buffer, at: number, leaf: Leaf): number {
  hashTrieLeaf(leaf.key, leaf.count, leaf.chain, bytes, at);
  bytes[at + HASH_SIZE] = LEAF;
  bytes.set(leaf.key, at + BODY);
  bytes.writeUIntBE(leaf.count, at + COUNT, NUMBER_BYTES);
  bytes.set(leaf.chain, at + CHAIN);
  if (leaf.count <= BLOCK_ENTRIES) return writeNumbers(leaf.leafIndexes, bytes, at + BLOCK);
  bytes.set(leaf.earlier, at + BLOCK);
  return writeNumbers(leaf.leafIndexes, bytes, at + BLOCK + HASH_SIZE);
}

export function encodeBlock({ earlier, leafIndexes }: Block): Buffer {
  const bytes = Buffer.allocUnsafe(HASH_SIZE + leafIndexes.length * NUMBER_BYTES);
  bytes.set(earlier);
  writeNumbers(leafIndexes, bytes, HASH_SIZE);
  return bytes;
}

/** Nothing vouches for a block until its entries have been hashed into the chain that follows it. */
export function decodeBlock(bytes: Buffer): Block {
  if (bytes.length !== HASH_SIZE + BLOCK_ENTRIES * NUMBER_BYTES) throw damagedIndex('a block has the wrong length');
  return { earlier: hashAt(bytes, 0), leafIndexes: readNumbers(bytes, HASH_SIZE, bytes.length) };
}

function writeNumbers(numbers: number[], bytes: Buffer, start: number): number {
  let end = start;
  for (const number of numbers) end = bytes.writeUIntBE(number, end, NUMBER_BYTES);
  return end;
}

function readNumbers(bytes: Buffer, start: number, end: number): number[] {
  const numbers: number[] = [];
  for (let at = start; at < end; at += NUMBER_BYTES) numbers.push(bytes.readUIntBE(at, NUMBER_BYTES));
  return numbers;
}
