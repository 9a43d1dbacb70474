// VerifyInclusion and VerifyConsistency of the HCS-27 Merkle profile (RFC 9162 §2.1.3.2 and §2.1.4.2), with the
// profile's variable names. Sizes are bigints because they reach 2^64 − 1.
import { VerificationError } from '../../errors.js';
import { hashChildren, sameHash } from './hash.js';

export interface Inclusion {
  leafHash: Uint8Array;
  leafIndex: bigint;
  treeSize: bigint;
  path: Uint8Array[];
  root: Uint8Array;
}

export interface Consistency {
  oldSize: bigint;
  newSize: bigint;
  oldRoot: Uint8Array;
  newRoot: Uint8Array;
  path: Uint8Array[];
}

const isOdd = (n: bigint): boolean => (n & 1n) === 1n;

export function checkInclusion(proof: Inclusion): void {
  if (!sameHash(rootAbove(proof), proof.root))
    throw new VerificationError('inclusion', 'the leaf hash and the path do not lead to rootHash');
}

/** Returns the root to which an inclusion path leads. */
export function rootAbove({ leafHash, leafIndex, treeSize, path }: Omit<Inclusion, 'root'>): Uint8Array {
  const fail = (reason: string): VerificationError => new VerificationError('inclusion', reason);
  if (leafIndex >= treeSize) throw fail(`leaf ${leafIndex} is outside a tree of size ${treeSize}`);

  let fn = leafIndex;
  let sn = treeSize - 1n;
  let r = leafHash;
  for (const p of path) {
    if (sn === 0n) throw fail(`the path is too long for leaf ${leafIndex} of ${treeSize}`);
    if (isOdd(fn) || fn === sn) {
      r = hashChildren(p, r);
      while (!isOdd(fn) && fn !== 0n) [fn, sn] = [fn >> 1n, sn >> 1n];
    } else {
      r = hashChildren(r, p);
    }
    fn >>= 1n;
    sn >>= 1n;
  }
  if (sn !== 0n) throw fail(`the path is too short for leaf ${leafIndex} of ${treeSize}`);
  return r;
}

export function checkConsistency(proof: Consistency): void {
  const fail = (reason: string): VerificationError => new VerificationError('consistency', reason);
  const { oldSize, newSize, oldRoot, newRoot } = proof;
  if (oldSize === 0n) return;
  if (oldSize === newSize && !sameHash(oldRoot, newRoot))
    throw fail(`there are two different roots for size ${oldSize}`);
  if (!sameHash(newRootAfter(proof), newRoot)) throw fail('the path does not lead to newRootHash');
}

/** Checks a consistency path against the old root, and returns the new root to which it leads. */
export function newRootAfter({ oldSize, newSize, oldRoot, path }: Omit<Consistency, 'newRoot'>): Uint8Array {
  const fail = (reason: string): VerificationError => new VerificationError('consistency', reason);
  if (newSize < oldSize) throw fail(`a tree of size ${newSize} cannot extend one of size ${oldSize}`);
  if (oldSize === 0n) throw fail('no path leads from size 0 to a new root');
  if (oldSize === newSize) {
    if (path.length > 0) throw fail('the path must be empty when the sizes are equal');
    return oldRoot;
  }
  if (path.length === 0) throw fail('the path is empty');

  const isPowerOfTwo = (oldSize & (oldSize - 1n)) === 0n;
  const [first, ...rest] = isPowerOfTwo ? [oldRoot, ...path] : path;
  let fn = oldSize - 1n;
  let sn = newSize - 1n;
  while (isOdd(fn)) [fn, sn] = [fn >> 1n, sn >> 1n];

  let fr = first;
  let sr = first;
  for (const p of rest) {
    if (sn === 0n) throw fail(`the path is too long for sizes ${oldSize} and ${newSize}`);
    if (isOdd(fn) || fn === sn) {
      fr = hashChildren(p, fr);
      sr = hashChildren(p, sr);
      while (!isOdd(fn) && fn !== 0n) [fn, sn] = [fn >> 1n, sn >> 1n];
    } else {
      sr = hashChildren(sr, p);
    }
    fn >>= 1n;
    sn >>= 1n;
  }
  if (sn !== 0n) throw fail(`the path is too short for sizes ${oldSize} and ${newSize}`);
  if (!sameHash(fr, oldRoot)) throw fail('the path does not lead to oldRootHash');
  return sr;
}
