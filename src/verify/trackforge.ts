import { TreeringError, VerificationError } from '../errors.js';
import { toHex } from '../formats/hcs27/encoding.js';
import type { Entry } from '../formats/json/entry.js';
import type { JsonObject } from '../formats/json/parse.js';
import { sameHash } from '../formats/merkle/hash.js';
import { checkMerkleProof, hashRecord, type Spelling } from '../formats/trackforge/proof.js';
import { expectSealed, type VerifiedSeal, verifySeal } from './seal.js';
import type { Trust } from './trust.js';

export interface VerifiedBatchProof {
  kind: 'batch';
  leafHash: string;
  leafIndex: number;
  totalLeaves: number;
  /** In hex */
  rootHash: string;
  /** If a record was given: the spelling in which it gives the leaf. */
  spelling?: Spelling;
  seal?: VerifiedSeal;
}

/** The entry that seals a batch in a log. */
export function batchEntry(rootHash: string, totalLeaves: number): JsonObject {
  return { type: 'trackforge-batch', root_hash: rootHash, total_leaves: totalLeaves };
}

/** With a seal, what is trusted vouches for the seal, and the seal for the batch. Without, the trusted root is the batch's. */
export async function verifyBatchProof(
  value: unknown,
  trust: Trust,
  record: Entry | undefined,
  seal: unknown,
): Promise<VerifiedBatchProof> {
  const { leaf, root, leafIndex, totalLeaves } = checkMerkleProof(value);
  const spelling = record === undefined ? undefined : spellingOf(record, leaf);
  const sealed = seal === undefined ? undefined : await verifySeal(seal, trust);
  if (sealed) expectSealed(sealed, batchEntry(toHex(root), totalLeaves));
  else trust.vouchForBareRoot(root, BigInt(totalLeaves));
  return {
    kind: 'batch',
    leafHash: toHex(leaf),
    leafIndex,
    totalLeaves,
    rootHash: toHex(root),
    spelling,
    seal: sealed,
  };
}

function spellingOf(record: Entry, leaf: Uint8Array): Spelling {
  // Python's spelling goes first, because it can hold all that RFC 8785 can, and huge integers besides.
  const isPython = sameHash(hashRecord(record, 'python'), leaf);
  try {
    if (sameHash(hashRecord(record, 'rfc8785'), leaf)) return 'rfc8785';
  } catch (error) {
    if (!(error instanceof TreeringError)) throw error;
  }
  if (isPython) return 'python';
  throw new VerificationError('entry', "the record does not hash to leaf_hash, in RFC 8785's spelling or in Python's");
}
