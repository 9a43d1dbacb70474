// RFC 9162 §2.1 word for word, recursive and slow. It shares no code with the product.
import { hash } from 'node:crypto';
import canonicalize from 'canonicalize';

export const sha256 = (...parts) => hash('sha256', Buffer.concat(parts), 'buffer');
export const leaf = (bytes) => sha256(Buffer.of(0), Buffer.from(bytes));
export const node = (left, right) => sha256(Buffer.of(1), left, right);
export const leafOf = (entry) => leaf(canonicalize(entry));
export const base64 = (bytes) => Buffer.from(bytes).toString('base64');
export const hex = (bytes) => Buffer.from(bytes).toString('hex');

function split(n) {
  let k = 1n;
  while (k * 2n < n) k *= 2n;
  return k;
}

/** `leafAt` takes a bigint. `shortcut(start, size)` may give a subtree's hash, for trees too large to walk. */
export function referenceTree(leafAt, shortcut?) {
  const known = new Map();
  function mth(start, n) {
    if (n === 0n) return sha256();
    const key = `${start}+${n}`;
    if (!known.has(key)) known.set(key, n === 1n ? leafAt(start) : (shortcut?.(start, n) ?? inner(start, n)));
    return known.get(key);
  }
  function inner(start, n) {
    const k = split(n);
    return node(mth(start, k), mth(start + k, n - k));
  }
  function path(m, start, n) {
    if (n === 1n) return [];
    const k = split(n);
    return m < k ? [...path(m, start, k), mth(start + k, n - k)] : [...path(m - k, start + k, n - k), mth(start, k)];
  }
  function subproof(m, start, n, b) {
    if (m === n) return b ? [] : [mth(start, n)];
    const k = split(n);
    return m <= k
      ? [...subproof(m, start, k, b), mth(start + k, n - k)]
      : [...subproof(m - k, start + k, n - k, false), mth(start, k)];
  }
  const root = (size) => mth(0n, BigInt(size));
  return {
    root,
    inclusionProof: (index, size) => ({
      leafHash: hex(mth(BigInt(index), 1n)),
      leafIndex: String(index),
      treeSize: String(size),
      path: path(BigInt(index), 0n, BigInt(size)).map(base64),
      rootHash: base64(root(size)),
      treeVersion: 1,
    }),
    consistencyProof: (old, size) => ({
      oldTreeSize: String(old),
      newTreeSize: String(size),
      oldRootHash: base64(root(old)),
      newRootHash: base64(root(size)),
      consistencyPath: BigInt(old) === 0n ? [] : subproof(BigInt(old), 0n, BigInt(size), true).map(base64),
      treeVersion: 1,
    }),
  };
}

export const treeOf = (entries) => referenceTree((index) => leafOf(entries[Number(index)]));
export const numbered = (count, from = 0) => Array.from({ length: count }, (_, i) => ({ n: from + i }));
