// The Merkle tree of TrackForge and of static STAC catalogs. Its leaves are sorted, and the last node of an odd layer
// is paired with itself. Leaves are hashed without a prefix, and [a, b, c] has the same root as [a, b, c, c], so
// callers must refuse equal leaves and must recompute a leaf from its document.

/** How a format hashes two nodes into their parent. */
export interface Pairing {
  hashSize: number;
  /** Hashes the two nodes at the offsets `left` and `right` of `layer`, and writes the result to `parents` at `to`. */
  combine(layer: Uint8Array, left: number, right: number, parents: Uint8Array, to: number): void;
}

interface PathStep {
  /** The sibling's index in its layer. A node that is paired with itself is its own sibling. */
  sibling: number;
  side: 'left' | 'right';
  isSelf: boolean;
}

/** Returns the indexes of the concatenated `hashes` in ascending order of hash. The sort is stable. */
export function sortedOrder(hashes: Uint8Array, hashSize: number): Uint32Array {
  const count = hashes.length / hashSize;
  // Hashes are spread evenly, so a bucket sort by their first bits leaves about one hash in each bucket.
  const bits = Math.min(22, 32 - Math.clz32(count));
  const bucketOf = (i: number): number =>
    ((hashes[i * hashSize] << 16) | (hashes[i * hashSize + 1] << 8) | hashes[i * hashSize + 2]) >> (24 - bits);
  const ends = new Uint32Array(2 ** bits + 1);
  for (let i = 0; i < count; i++) ends[bucketOf(i) + 1]++;
  for (let bucket = 1; bucket < ends.length; bucket++) ends[bucket] += ends[bucket - 1];
  const order = new Uint32Array(count);
  for (let i = 0; i < count; i++) order[ends[bucketOf(i)]++] = i;

  const compare = (a: number, b: number): number => compareAt(hashes, hashSize, a, b) || a - b;
  for (let bucket = 0, start = 0; start < count; start = ends[bucket++]) {
    if (ends[bucket] - start > 16) order.subarray(start, ends[bucket]).sort(compare);
    else {
      for (let i = start + 1; i < ends[bucket]; i++) {
        const moved = order[i];
        let at = i;
        for (; at > start && compare(order[at - 1], moved) > 0; at--) order[at] = order[at - 1];
        order[at] = moved;
      }
    }
  }
  return order;
}

function compareAt(hashes: Uint8Array, hashSize: number, a: number, b: number): number {
  for (let i = 0; i < hashSize; i++) {
    const difference = hashes[a * hashSize + i] - hashes[b * hashSize + i];
    if (difference !== 0) return difference;
  }
  return 0;
}

/**
 * Copies the hashes into the `order` that `sortedOrder` gave. `repeats` has the original indexes of the first five
 * pairs of equal hashes.
 */
export function sortLeaves(
  hashes: Uint8Array,
  hashSize: number,
  order: Uint32Array,
): { leaves: Uint8Array; repeats: [number, number][] } {
  const leaves = new Uint8Array(hashes.length);
  const repeats: [number, number][] = [];
  for (let i = 0; i < order.length; i++) {
    for (let byte = 0; byte < hashSize; byte++) leaves[i * hashSize + byte] = hashes[order[i] * hashSize + byte];
    if (i > 0 && repeats.length < 5 && compareAt(leaves, hashSize, i - 1, i) === 0)
      repeats.push([order[i - 1], order[i]]);
  }
  return { leaves, repeats };
}

/**
 * Computes every layer, from the leaves to the root. There must be at least one leaf, and a single leaf is the root.
 */
export function buildLayers(leaves: Uint8Array, { hashSize, combine }: Pairing): Uint8Array[] {
  const layers = [leaves];
  for (let layer = leaves; layer.length > hashSize; layers.push(layer)) {
    const parents = new Uint8Array(Math.ceil(layer.length / hashSize / 2) * hashSize);
    for (let left = 0; left < layer.length; left += 2 * hashSize) {
      combine(layer, left, left + hashSize < layer.length ? left + hashSize : left, parents, left / 2);
    }
    layer = parents;
  }
  return layers;
}

/** The shape of a leaf's inclusion path: one step for each layer below the root. */
export function pathSteps(leafIndex: number, leaves: number): PathStep[] {
  const steps: PathStep[] = [];
  for (let index = leafIndex, width = leaves; width > 1; index = Math.floor(index / 2), width = Math.ceil(width / 2)) {
    const sibling = index % 2 === 1 ? index - 1 : Math.min(index + 1, width - 1);
    steps.push({ sibling, side: index % 2 === 1 ? 'left' : 'right', isSelf: sibling === index });
  }
  return steps;
}

export function parentOf(left: Uint8Array, right: Uint8Array, { hashSize, combine }: Pairing): Uint8Array {
  const [pair, parent] = [new Uint8Array(2 * hashSize), new Uint8Array(hashSize)];
  pair.set(left);
  pair.set(right, hashSize);
  combine(pair, 0, hashSize, parent, 0);
  return parent;
}
