// The JSON proof objects of the HCS-27 Merkle profile, and their conversion to and from bytes and bigints.
import type { Consistency, Inclusion } from '../merkle/check.js';
import { toBase64, toHex } from './encoding.js';
import { Fields } from './fields.js';

/** A tree's size and root, with the log's signature on them. */
export interface Head {
  treeSize: string;
  /** Standard base64 */
  rootHash: string;
  /** The signed tree head, a compact JWS */
  rootSignature: string;
  treeVersion: 1;
}

/**
 * What Treering puts beside the HCS-27 fields of a proof that has no `rootSignature`, so that the log's keys can
 * vouch for it. The proof's tree is that of `treeSize`, or of `newTreeSize` in a consistency proof.
 */
export interface SignedHeadFields {
  /** A head that the log signed, of the proof's tree or of a larger one */
  signedHead?: Head;
  /** The consistency path from the proof's tree to `signedHead`. It is empty if their sizes are equal. */
  signedHeadPath?: string[];
}

export interface InclusionProof extends SignedHeadFields {
  /** Lower-case hex */
  leafHash: string;
  leafIndex: string;
  treeSize: string;
  /** Siblings from the leaf upwards, in standard base64 */
  path: string[];
  rootHash: string;
  /** Present when the log signed a head at this size */
  rootSignature?: string;
  treeVersion: 1;
}

export interface ConsistencyProof extends SignedHeadFields {
  oldTreeSize: string;
  newTreeSize: string;
  oldRootHash: string;
  newRootHash: string;
  consistencyPath: string[];
  treeVersion: 1;
}

/** The answer to an append. */
export interface Receipt {
  proof: InclusionProof;
  /** The log already held the entry, and the proof is of its first index. */
  duplicate: boolean;
}

/** A claim that a tree of some size has some root. */
export interface TreeClaim {
  treeSize: bigint;
  root: Uint8Array;
  signature: string | undefined;
}

function treeClaimIn(fields: Fields): TreeClaim {
  const claim = {
    treeSize: fields.size('treeSize'),
    root: fields.base64Hash('rootHash'),
    signature: fields.optionalText('rootSignature'),
  };
  fields.constant('treeVersion', 1);
  return claim;
}

export function readHead(value: unknown): TreeClaim {
  return treeClaimIn(new Fields(value, 'a head'));
}

export function readInclusionProof(value: unknown): Inclusion & TreeClaim {
  const fields = new Fields(value, 'an inclusion proof');
  return {
    leafHash: fields.hexHash('leafHash'),
    leafIndex: fields.size('leafIndex'),
    path: fields.path('path'),
    ...treeClaimIn(fields),
  };
}

export function readConsistencyProof(value: unknown): Consistency {
  const fields = new Fields(value, 'a consistency proof');
  const proof = {
    oldSize: fields.size('oldTreeSize'),
    newSize: fields.size('newTreeSize'),
    oldRoot: fields.base64Hash('oldRootHash'),
    newRoot: fields.base64Hash('newRootHash'),
    path: fields.path('consistencyPath'),
  };
  fields.constant('treeVersion', 1);
  return proof;
}

/** Reads a proof's `signedHead` and `signedHeadPath`, if it has them. */
export function readSignedHead(value: unknown): { head: TreeClaim; path: Uint8Array[] } | undefined {
  const fields = new Fields(value, 'a proof');
  const head = fields.optionalObject('signedHead');
  return head && { head: treeClaimIn(head), path: fields.path('signedHeadPath') };
}

/** Builds the inclusion proof of a leaf under a head, with its fields in the profile's order. */
export function inclusionProofUnder(
  { treeSize, rootHash, rootSignature }: Pick<InclusionProof, 'treeSize' | 'rootHash' | 'rootSignature'>,
  leafHash: string,
  leafIndex: string,
  path: string[],
): InclusionProof {
  return rootSignature === undefined
    ? { leafHash, leafIndex, treeSize, path, rootHash, treeVersion: 1 }
    : { leafHash, leafIndex, treeSize, path, rootHash, rootSignature, treeVersion: 1 };
}

// The functions below rebuild a JSON object from the parsed values, which drops any field that was not checked.

export function headOf({ treeSize, root, signature }: TreeClaim): Head {
  return { treeSize: String(treeSize), rootHash: toBase64(root), rootSignature: signature as string, treeVersion: 1 };
}

export function inclusionProofOf(proof: Inclusion & TreeClaim): InclusionProof {
  const path = proof.path.map((hash) => toBase64(hash));
  return inclusionProofUnder(headOf(proof), toHex(proof.leafHash), String(proof.leafIndex), path);
}

export function consistencyProofOf({ oldSize, newSize, oldRoot, newRoot, path }: Consistency): ConsistencyProof {
  return {
    oldTreeSize: String(oldSize),
    newTreeSize: String(newSize),
    oldRootHash: toBase64(oldRoot),
    newRootHash: toBase64(newRoot),
    consistencyPath: path.map((hash) => toBase64(hash)),
    treeVersion: 1,
  };
}
