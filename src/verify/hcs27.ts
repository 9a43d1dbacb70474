// Verifies the heads, inclusion proofs and consistency proofs of the HCS-27 Merkle profile.
import { VerificationError } from '../errors.js';
import { toBase64, toHex } from '../formats/hcs27/encoding.js';
import type { Signature } from '../formats/hcs27/head.js';
import { readConsistencyProof, readHead, readInclusionProof } from '../formats/hcs27/proofs.js';
import { checkConsistency, checkInclusion } from '../formats/merkle/check.js';
import { hashLeaf, sameHash } from '../formats/merkle/hash.js';
import type { Trust } from './trust.js';

export interface VerifiedHead {
  kind: 'head';
  treeSize: string;
  rootHash: string;
  /** Present when keys were given */
  signature?: Signature;
}

export interface VerifiedInclusion extends Omit<VerifiedHead, 'kind'> {
  kind: 'inclusion';
  leafIndex: string;
  leafHash: string;
}

export interface VerifiedConsistency {
  kind: 'consistency';
  oldTreeSize: string;
  oldRootHash: string;
  newTreeSize: string;
  newRootHash: string;
  /** True if the proof starts from size 0. HCS-27 accepts every such proof, so it shows nothing about the new root. */
  vacuous: boolean;
}

export async function verifyHead(value: unknown, trust: Trust): Promise<VerifiedHead> {
  const head = readHead(value);
  const signature = await trust.vouchFor(head);
  return { kind: 'head', treeSize: String(head.treeSize), rootHash: toBase64(head.root), signature };
}

export async function verifyInclusion(
  value: unknown,
  trust: Trust,
  canonical?: Uint8Array,
): Promise<VerifiedInclusion> {
  const proof = readInclusionProof(value);
  if (canonical) checkEntry(canonical, proof.leafHash);
  checkInclusion(proof);
  const signature = await trust.vouchFor(proof);
  return {
    kind: 'inclusion',
    leafIndex: String(proof.leafIndex),
    leafHash: toHex(proof.leafHash),
    treeSize: String(proof.treeSize),
    rootHash: toBase64(proof.root),
    signature,
  };
}

export async function verifyConsistency(value: unknown, trust: Trust): Promise<VerifiedConsistency> {
  const proof = readConsistencyProof(value);
  checkConsistency(proof);
  await trust.vouchFor({ treeSize: proof.oldSize, root: proof.oldRoot, signature: undefined });
  return {
    kind: 'consistency',
    oldTreeSize: String(proof.oldSize),
    oldRootHash: toBase64(proof.oldRoot),
    newTreeSize: String(proof.newSize),
    newRootHash: toBase64(proof.newRoot),
    vacuous: proof.oldSize === 0n,
  };
}

export function checkEntry(canonical: Uint8Array, leafHash: Uint8Array): void {
  const actual = hashLeaf(canonical);
  if (sameHash(actual, leafHash)) return;
  throw new VerificationError('entry', `the entry hashes to ${toHex(actual)}, and the proof is of ${toHex(leafHash)}`);
}
