// Evidence that a log signed two histories. docs/monitoring.md describes the file.
import { VerificationError } from '../errors.js';
import { Fields } from '../formats/hcs27/fields.js';
import type { Signature } from '../formats/hcs27/head.js';
import { type ConsistencyProof, readConsistencyProof } from '../formats/hcs27/proofs.js';
import { checkConsistency } from '../formats/merkle/check.js';
import { EMPTY_ROOT, sameHash } from '../formats/merkle/hash.js';
import { checkSigners, type Evidence } from './evidence.js';
import type { Trust } from './trust.js';

export const FORK_EVIDENCE = 'treering-fork-evidence/v1';

export interface ForkEvidence extends Evidence {
  type: typeof FORK_EVIDENCE;
  /** Needed when the sizes differ. It proves which root the larger tree had at the smaller size. */
  proof?: ConsistencyProof;
}

/** The result for valid evidence, which shows that the log is dishonest. */
export interface VerifiedFork {
  kind: 'fork';
  /** The size at which the two histories differ */
  treeSize: string;
  /** Those of the heads. A checkpoint has none here. */
  signatures: Signature[];
  origin?: string;
}

export async function verifyFork(value: unknown, trust: Trust): Promise<VerifiedFork> {
  new Fields(value, 'evidence').constant('type', FORK_EVIDENCE);
  const evidence = value as ForkEvidence;
  const { smaller, larger, signatures, origin } = await checkSigners(evidence, trust);

  let prefixRoot = larger.root;
  if (smaller.treeSize === 0n) prefixRoot = EMPTY_ROOT;
  else if (smaller.treeSize !== larger.treeSize) {
    const { oldRoot, path } = readConsistencyProof(evidence.proof);
    checkConsistency({ oldSize: smaller.treeSize, newSize: larger.treeSize, oldRoot, newRoot: larger.root, path });
    prefixRoot = oldRoot;
  }
  if (sameHash(prefixRoot, smaller.root))
    throw new VerificationError('consistency', 'the two heads agree, so they show no fork');
  return { kind: 'fork', treeSize: String(smaller.treeSize), signatures, origin };
}
