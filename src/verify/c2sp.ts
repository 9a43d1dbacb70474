// Verifies C2SP checkpoints and tlog-proofs.

import { TreeringError, VerificationError } from '../errors.js';
import { readTlogProof } from '../formats/c2sp/messages.js';
import { restoreWhiteSpace } from '../formats/c2sp/white-space.js';
import { toBase64, toHex } from '../formats/hcs27/encoding.js';
import { checkInclusion } from '../formats/merkle/check.js';
import { hashLeaf } from '../formats/merkle/hash.js';
import type { Trust } from './trust.js';

export interface VerifiedCheckpoint {
  kind: 'checkpoint';
  treeSize: string;
  rootHash: string;
  /** Present when a policy was given: the log that signed, and which of the policy's witnesses cosigned. */
  origin?: string;
  witnesses?: string[];
}

export interface VerifiedTlogProof extends Omit<VerifiedCheckpoint, 'kind'> {
  kind: 'tlog-proof';
  leafIndex: string;
  leafHash: string;
  /** Present when `owner` was given: the RFC 7638 thumbprint of the key that signed the entry. */
  signedBy?: string;
}

export function verifyCheckpoint(text: string, trust: Trust): VerifiedCheckpoint {
  const { treeSize, root, origin, witnesses } = asGivenOrRestored(text, (note) => trust.vouchForCheckpoint(note));
  return { kind: 'checkpoint', treeSize: String(treeSize), rootHash: toBase64(root), origin, witnesses };
}

export function verifyTlogProof(text: string, trust: Trust, leaf: Uint8Array | undefined): VerifiedTlogProof {
  if (!leaf) throw new TreeringError('invalid_argument', 'a tlog-proof does not name its leaf, so give the entry too');
  const { leafIndex, path, treeSize, root, origin, witnesses } = asGivenOrRestored(text, (candidate) => {
    const { number, path, note } = readTlogProof(candidate);
    return { leafIndex: number, path, ...trust.vouchForCheckpoint(note) };
  });
  const leafHash = hashLeaf(leaf);
  checkInclusion({ leafHash, leafIndex, treeSize, path, root });
  return {
    kind: 'tlog-proof',
    leafIndex: String(leafIndex),
    leafHash: toHex(leafHash),
    treeSize: String(treeSize),
    rootHash: toBase64(root),
    origin,
    witnesses,
  };
}

/**
 * White space that an editor or a mail program added must not make a true proof fail. The text is tried as it is
 * first, because a log may have signed an origin or an extension line that really starts or ends with a space.
 */
function asGivenOrRestored<T>(text: string, check: (text: string) => T): T {
  try {
    return check(text);
  } catch (error) {
    if (!(error instanceof VerificationError)) throw error;
    return check(restoreWhiteSpace(text));
  }
}
