// Evidence that a log signed a smaller tree later than a larger one. docs/monitoring.md describes the file.
import { VerificationError } from '../errors.js';
import type { Signature } from '../formats/hcs27/head.js';
import type { Head } from '../formats/hcs27/proofs.js';
import { checkSigners, type Evidence } from './evidence.js';
import type { Trust } from './trust.js';

export const ROLLBACK_EVIDENCE = 'treering-rollback-evidence/v1';

export interface RollbackEvidence extends Evidence {
  type: typeof ROLLBACK_EVIDENCE;
  smaller: Head;
  larger: Head;
}

/** The result for valid evidence, which shows that the log dropped entries that it had signed. */
export interface VerifiedRollback {
  kind: 'rollback';
  /** The size that the log went back to */
  treeSize: string;
  earlierTreeSize: string;
  signatures: Signature[];
  origin?: string;
}

export async function verifyRollback(evidence: RollbackEvidence, trust: Trust): Promise<VerifiedRollback> {
  const { smaller, larger, signatures, origin } = await checkSigners(evidence, trust);
  const [later, earlier] = signatures;
  if (!earlier || smaller.treeSize >= larger.treeSize || later.timestamp <= earlier.timestamp)
    throw new VerificationError('consistency', 'these are not two heads of which the smaller was signed later');
  const sizes = { treeSize: String(smaller.treeSize), earlierTreeSize: String(larger.treeSize) };
  return { kind: 'rollback', ...sizes, signatures, origin };
}
