// Selects the nodes that make up a root or a proof. Node (level, index) covers up to 2^level leaves, starting at index
// × 2^level. A node is complete when the tree has all of those leaves. Only the last node of a level can be incomplete.
import { EMPTY_ROOT, hashChildren } from './hash.js';

export type NodeReader<Hash> = (level: number, index: number) => Hash;

interface RightEdge {
  root: Uint8Array;
  /** For each level, the hash of its last node if that node is incomplete. */
  incomplete: (Uint8Array | undefined)[];
}

/** Folds the complete nodes along the right edge, one for each bit set in `size`, into the root. */
export function foldRightEdge(size: number, completeNode: NodeReader<Uint8Array>): RightEdge {
  const incomplete: (Uint8Array | undefined)[] = [];
  let folded: Uint8Array | undefined;
  for (let level = 0, count = size; count > 0; level++, count = Math.floor(count / 2)) {
    incomplete.push(folded);
    if (count % 2 === 0) continue;
    const node = completeNode(level, count - 1);
    folded = folded ? hashChildren(node, folded) : node;
  }
  return { root: folded ?? EMPTY_ROOT, incomplete };
}

/** The inclusion path of RFC 9162 §2.1.3.1, for 0 ≤ leafIndex < size. */
export function proveInclusion<Hash>(leafIndex: number, size: number, node: NodeReader<Hash>): Hash[] {
  return siblingsAbove(0, leafIndex, size - 1, node);
}

/** The consistency path of RFC 9162 §2.1.4.1, for 0 ≤ oldSize ≤ newSize. `node` reads the new tree. */
export function proveConsistency<Hash>(oldSize: number, newSize: number, node: NodeReader<Hash>): Hash[] {
  if (oldSize === 0 || oldSize === newSize) return [];
  // Climb to the largest complete node that ends where the old tree does.
  let [level, index, last] = [0, oldSize - 1, newSize - 1];
  while (index % 2 === 1) [level, index, last] = [level + 1, Math.floor(index / 2), Math.floor(last / 2)];
  const path = siblingsAbove(level, index, last, node);
  // At index 0 that node is the old root, which the verifier already has.
  return index === 0 ? path : [node(level, index), ...path];
}

function siblingsAbove<Hash>(level: number, index: number, last: number, node: NodeReader<Hash>): Hash[] {
  const path: Hash[] = [];
  for (; last > 0; level++, index = Math.floor(index / 2), last = Math.floor(last / 2)) {
    const sibling = index % 2 === 1 ? index - 1 : index + 1;
    if (sibling <= last) path.push(node(level, sibling));
  }
  return path;
}
