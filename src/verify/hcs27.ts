// Verifies the heads, inclusion proofs and consistency proofs of the HCS-27 Merkle profile.
import { about, VerificationError } from '../errors.js';
import { toBase64, toHex } from '../formats/hcs27/encoding.js';
import { Fields } from '../formats/hcs27/fields.js';
import type { CheckedSignature } from '../formats/hcs27/head.js';
import {
  readConsistencyProof,
  readHead,
  readInclusionProof,
  readSignedHead,
  type TreeClaim,
} from '../formats/hcs27/proofs.js';
import { checkConsistency, checkInclusion } from '../formats/merkle/check.js';
import { EMPTY_ROOT, hashLeaf, sameHash } from '../formats/merkle/hash.js';
import type { Trust } from './trust.js';

export interface VerifiedHead {
  kind: 'head';
  treeSize: string;
  rootHash: string;
  /** Present when keys were given */
  signature?: CheckedSignature;
}

export interface VerifiedInclusion extends Omit<VerifiedHead, 'kind'> {
  kind: 'inclusion';
  leafIndex: string;
  leafHash: string;
  /** Present when `owner` was given: the RFC 7638 thumbprint of the key that signed the entry. */
  signedBy?: string;
  /** Present if `signature` is that of the proof's `signedHead`: the size of that head, whose tree extends this one. */
  signedTreeSize?: string;
}

export interface VerifiedConsistency extends Pick<VerifiedInclusion, 'signature' | 'signedTreeSize'> {
  kind: 'consistency';
  oldTreeSize: string;
  oldRootHash: string;
  newTreeSize: string;
  newRootHash: string;
  /** True if the proof starts from size 0. HCS-27 accepts every such proof, so its path shows nothing. */
  vacuous: boolean;
  /** Present when a policy checked the proof's `checkpoint`: the log that signed, and the witnesses that cosigned. */
  origin?: string;
  witnesses?: string[];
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
  trust.checkRoot(proof);
  return {
    kind: 'inclusion',
    leafIndex: String(proof.leafIndex),
    leafHash: toHex(proof.leafHash),
    treeSize: String(proof.treeSize),
    rootHash: toBase64(proof.root),
    ...(await checkSigned(value, proof, trust)),
  };
}

/** A trusted root must be the old one. Trusted keys, or a policy, must have signed the new tree or a larger one. */
export async function verifyConsistency(value: unknown, trust: Trust): Promise<VerifiedConsistency> {
  const proof = readConsistencyProof(value);
  checkConsistency(proof);
  const oldTree = { treeSize: proof.oldSize, root: proof.oldRoot, signature: undefined };
  const newTree = { treeSize: proof.newSize, root: proof.newRoot, signature: undefined };
  trust.checkRoot(oldTree);
  let signed = {};
  if (trust.demandsSignature) {
    checkRootIfEmpty(oldTree);
    const note = new Fields(value, 'a consistency proof').optionalText('checkpoint');
    signed = note === undefined ? await checkSigned(value, newTree, trust) : checkCheckpointOf(note, newTree, trust);
  }
  return {
    kind: 'consistency',
    oldTreeSize: String(proof.oldSize),
    oldRootHash: toBase64(proof.oldRoot),
    newTreeSize: String(proof.newSize),
    newRootHash: toBase64(proof.newRoot),
    vacuous: proof.oldSize === 0n,
    ...signed,
  };
}

/** Checks that the trusted keys signed a proof's tree, or the `signedHead` beside it, which must extend that tree. */
async function checkSigned(
  proof: unknown,
  tree: TreeClaim,
  trust: Trust,
): Promise<Pick<VerifiedInclusion, 'signature' | 'signedTreeSize'>> {
  const beside = trust.demandsSignature && tree.signature === undefined ? readSignedHead(proof) : undefined;
  if (!beside) return { signature: await trust.checkHead(tree) };
  const { head, path } = beside;
  checkRootIfEmpty(tree);
  try {
    checkConsistency({ oldSize: tree.treeSize, oldRoot: tree.root, newSize: head.treeSize, newRoot: head.root, path });
  } catch (error) {
    throw about("signedHeadPath does not show that signedHead extends the proof's tree", error);
  }
  return { signature: await trust.checkHead(head), signedTreeSize: String(head.treeSize) };
}

function checkCheckpointOf(
  note: string,
  tree: TreeClaim,
  trust: Trust,
): Pick<VerifiedConsistency, 'origin' | 'witnesses'> {
  const { treeSize, root, origin, witnesses } = trust.checkCheckpoint(note);
  if (treeSize === tree.treeSize && sameHash(root, tree.root)) return { origin, witnesses };
  throw new VerificationError('head', 'the checkpoint is not of newTreeSize and newRootHash');
}

/** A consistency proof from size 0 holds for any old root, so a signature on the new tree does not vouch for that root. */
function checkRootIfEmpty({ treeSize, root }: TreeClaim): void {
  if (treeSize === 0n && !sameHash(root, EMPTY_ROOT))
    throw new VerificationError('consistency', 'the root for size 0 is not the root of the empty tree');
}

export function checkEntry(canonical: Uint8Array, leafHash: Uint8Array): void {
  const actual = hashLeaf(canonical);
  if (sameHash(actual, leafHash)) return;
  throw new VerificationError('entry', `the entry hashes to ${toHex(actual)}, and the proof is of ${toHex(leafHash)}`);
}
