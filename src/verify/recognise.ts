import { TreeringError } from '../formats/errors.js';
import { canonicalEntry, type Entry } from '../formats/json/entry.js';
import { isJsonObject } from '../formats/json/parse.js';
import {
  type VerifiedConsistency,
  type VerifiedHead,
  type VerifiedInclusion,
  verifyConsistency,
  verifyHead,
  verifyInclusion,
} from './hcs27.js';
import type { Trust } from './trust.js';

/** What a proof showed. Later releases may add kinds. */
export type Verified = VerifiedInclusion | VerifiedConsistency | VerifiedHead;

/** Tells a proof's format by its fields, and verifies it. */
export async function verifyAny(proof: unknown, trust: Trust, entry?: Entry): Promise<Verified> {
  const has = (...fields: string[]): boolean => isJsonObject(proof) && fields.some((field) => field in proof);
  if (has('leafHash', 'leafIndex', 'path')) {
    return verifyInclusion(proof, trust, entry === undefined ? undefined : canonicalEntry(entry));
  }
  const isConsistency = has('consistencyPath', 'oldRootHash');
  // A batch's answer has a head's fields, but verifying only those would seem to vouch for its entries.
  if (!isConsistency && (!has('rootHash', 'rootSignature') || has('entries'))) {
    throw new TreeringError('invalid_argument', 'this is not an inclusion proof, a consistency proof or a head');
  }
  if (entry !== undefined) {
    throw new TreeringError('invalid_argument', 'an entry can be checked only against an inclusion proof');
  }
  return isConsistency ? verifyConsistency(proof, trust) : verifyHead(proof, trust);
}
