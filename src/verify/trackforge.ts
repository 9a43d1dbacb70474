import { TreeringError, VerificationError } from '../errors.js';
import { toHex } from '../formats/hcs27/encoding.js';
import type { Entry } from '../formats/json/entry.js';
import type { JsonObject } from '../formats/json/parse.js';
import { sameHash } from '../formats/merkle/hash.js';
import { checkMerkleProof, hashRecord, type Spelling } from '../formats/trackforge/proof.js';
import type { FileDigest } from './file.js';
import { expectSealed, type VerifiedSeal, verifySeal } from './seal.js';
import type { Trust } from './trust.js';

export interface VerifiedBatchProof {
  kind: 'batch';
  leafHash: string;
  leafIndex: number;
  totalLeaves: number;
  /** In hex */
  rootHash: string;
  /** Present if a record was given: the serialization in which the record hashes to the leaf. */
  spelling?: Spelling;
  /** Present if a file was given: its SHA-256 is the leaf. */
  isFile?: true;
  seal?: VerifiedSeal;
}

/** The entry that seals a batch in a log. */
export function batchEntry(rootHash: string, totalLeaves: number): JsonObject {
  return { type: 'trackforge-batch', root_hash: rootHash, total_leaves: totalLeaves };
}

/**
 * Verifies a TrackForge proof. With a seal, the trusted keys or root check the seal, which names the batch's root.
 * Without one, the trusted root must be the batch's.
 */
export async function verifyBatchProof(
  value: unknown,
  trust: Trust,
  { record, file }: { record: Entry | undefined; file: FileDigest | undefined },
  seal: unknown,
): Promise<VerifiedBatchProof> {
  const { leaf, root, leafIndex, totalLeaves } = checkMerkleProof(value);
  const spelling = record === undefined ? undefined : spellingOf(record, leaf);
  if (file && !sameHash(file.sha256, leaf))
    throw new VerificationError('entry', `the file hashes to ${toHex(file.sha256)}, and leaf_hash is ${toHex(leaf)}`);
  const sealed = seal === undefined ? undefined : await verifySeal(seal, trust);
  if (sealed) expectSealed(sealed, batchEntry(toHex(root), totalLeaves));
  else trust.vouchForBareRoot(root, BigInt(totalLeaves));
  if (file && !sealed && !trust.hasSize && couldBeInnerNode(file)) {
    throw new TreeringError(
      'invalid_argument',
      "the file is 128 hex digits, so its hash could be an inner node's: give the batch's size with its root, or its seal",
    );
  }
  return {
    kind: 'batch',
    leafHash: toHex(leaf),
    leafIndex,
    totalLeaves,
    rootHash: toHex(root),
    spelling,
    ...(file && { isFile: true }),
    seal: sealed,
  };
}

/** Leaves and inner nodes are hashed alike, so only the depth of the tree tells such a file from two sibling hashes. */
function couldBeInnerNode({ content }: FileDigest): boolean {
  return content?.length === 128 && /^[0-9a-f]+$/.test(String.fromCharCode(...content));
}

function spellingOf(record: Entry, leaf: Uint8Array): Spelling {
  // Python's form is tried first, so that its error is the one thrown: it accepts all that RFC 8785 does, and huge
  // integers.
  const isPython = sameHash(hashRecord(record, 'python'), leaf);
  try {
    if (sameHash(hashRecord(record, 'rfc8785'), leaf)) return 'rfc8785';
  } catch (error) {
    if (!(error instanceof TreeringError)) throw error;
  }
  if (isPython) return 'python';
  throw new VerificationError('entry', "the record does not hash to leaf_hash, in RFC 8785's spelling or in Python's");
}
