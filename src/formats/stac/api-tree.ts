// The STAC API's Merkle verification extension. The tree has RFC 9162's shape, so adding an item costs O(log n). The
// hashes are those of the extension's reference server: double SHA-256, which for a parent is taken over its children's
// hex texts.
import canonicalize from 'canonicalize';
import { VerificationError } from '../../errors.js';
import { toHex } from '../hcs27/encoding.js';
import { Fields } from '../hcs27/fields.js';
import type { JsonObject } from '../json/parse.js';
import { encodeUtf8 } from '../json/text.js';
import { sha256 } from '../merkle/hash.js';
import { type NodeReader, proveInclusion } from '../merkle/prove.js';
import { isObject } from './object-hash.js';

export interface ApiProof {
  type: 'MerkleProof';
  version: '1.0.0';
  leaf_hash: string;
  root_hash: string;
  index: number;
  total_leaves: number;
  siblings: { hash: string; direction: 'left' | 'right' }[];
}

function hashTwice(text: string): string {
  return toHex(sha256(sha256(encodeUtf8(text))));
}

export const EMPTY_API_ROOT: string = hashTwice('');

export function apiParent(left: string, right: string): string {
  return hashTwice(left + right);
}

/** Hashes an item as it is served, with its links and without its own merkle:object_hash. */
export function hashApiItem(item: JsonObject): string {
  if (!isObject(item.properties)) return hashTwice(canonicalize(item) as string);
  const { 'merkle:object_hash': _, ...properties } = item.properties;
  return hashTwice(canonicalize({ ...item, properties }) as string);
}

/** The number of levels, the leaves' and the root's included. */
export function apiTreeHeight(size: number): number {
  return size <= 1 ? size : (size - 1).toString(2).length + 1;
}

/** Reads any node of the tree of `size` leaves, given a reader of those that are complete. */
function nodesOf(size: number, complete: NodeReader<string>): NodeReader<string> {
  return function node(level, index): string {
    if ((index + 1) * 2 ** level <= size) return complete(level, index);
    const left = node(level - 1, 2 * index);
    return (2 * index + 1) * 2 ** (level - 1) < size ? apiParent(left, node(level - 1, 2 * index + 1)) : left;
  };
}

export function apiRoot(size: number, complete: NodeReader<string>): string {
  return size === 0 ? EMPTY_API_ROOT : nodesOf(size, complete)(apiTreeHeight(size) - 1, 0);
}

export function apiSiblings(index: number, size: number, complete: NodeReader<string>): ApiProof['siblings'] {
  const node = nodesOf(size, complete);
  return proveInclusion(index, size, (level, sibling) => ({
    hash: node(level, sibling),
    direction: sibling % 2 === 0 ? 'left' : 'right',
  }));
}

export function foldSiblings(leaf: string, siblings: ApiProof['siblings']): string {
  return siblings.reduce(
    (node, { hash, direction }) => (direction === 'left' ? apiParent(hash, node) : apiParent(node, hash)),
    leaf,
  );
}

/** Verifies the path as the extension describes, and also checks that its shape fits `index` and `total_leaves`. */
export function checkApiProof(value: unknown): ApiProof {
  const fields = new Fields(value, 'a MerkleProof');
  const [leaf_hash, root_hash] = [toHex(fields.hexHash('leaf_hash')), toHex(fields.hexHash('root_hash'))];
  const [index, total_leaves] = [fields.integer('index'), fields.integer('total_leaves')];
  const siblings = fields.list('siblings', 64).map((item, i) => {
    const sibling = new Fields(item, `siblings[${i}]`, `siblings[${i}].`);
    return { hash: toHex(sibling.hexHash('hash')), direction: sibling.side('direction') };
  });
  const shape = proveInclusion(index, total_leaves, (_level, sibling) => (sibling % 2 === 0 ? 'left' : 'right'));
  if (index >= total_leaves || shape.join() !== siblings.map(({ direction }) => direction).join()) {
    throw new VerificationError('inclusion', `the siblings do not fit leaf ${index} of ${total_leaves}`);
  }
  if (foldSiblings(leaf_hash, siblings) !== root_hash)
    throw new VerificationError('inclusion', 'the leaf hash and the siblings do not lead to root_hash');
  return { type: 'MerkleProof', version: '1.0.0', leaf_hash, root_hash, index, total_leaves, siblings };
}
