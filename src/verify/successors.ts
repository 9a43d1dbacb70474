// Evidence that one key endorsed two successors. docs/monitoring.md describes the file.
import { quote, TreeringError, VerificationError } from '../errors.js';
import { followEndorsements, successionOf } from '../formats/hcs27/endorsement.js';
import { Fields } from '../formats/hcs27/fields.js';
import { decodeJws } from '../formats/hcs27/jws.js';
import type { Rivals } from '../formats/hcs27/key-chain.js';
import { es256KeysIn, type Jwks } from '../formats/hcs27/keys.js';
import type { Trust } from './trust.js';

export const SUCCESSORS_EVIDENCE = 'treering-successors-evidence/v1';

export interface SuccessorsEvidence {
  type: typeof SUCCESSORS_EVIDENCE;
  /** Two public JWKs, each with its `endorsement` */
  successors: Rivals;
  /** Keys that the log rotated to. One counts only if its endorsements lead back to a trusted key. */
  keys?: Jwks;
}

/** The result for valid evidence, which shows that a key has leaked or that its log is dishonest. */
export interface VerifiedSuccessors {
  kind: 'two-successors';
  /** The thumbprint of the key that signed both endorsements */
  key: string;
  /** The thumbprints of the two keys that it endorsed */
  successors: string[];
  origin?: string;
}

/** The evidence holds even if the key has been retired or revoked since, because it accuses the key and not the log. */
export async function verifySuccessors(value: unknown, trust: Trust): Promise<VerifiedSuccessors> {
  const { keys: given, origin } = trust.signers;
  if (!given)
    throw new TreeringError('invalid_argument', "this evidence can be checked only with the log's keys (--keys)");
  const rivals = new Fields(value, 'the evidence').read('successors', 'an array of two keys', (list) =>
    Array.isArray(list) && list.length === 2 ? list : undefined,
  );
  const [raid] = rivals.map((key) =>
    decodeJws(new Fields(key, 'a successor').text('endorsement'), 'endorsement').payload.text('raid'),
  );
  const { keys: carried } = value as SuccessorsEvidence;
  const keys = carried === undefined ? given : await followEndorsements(given, carried, raid);
  const [a, b] = await Promise.all(es256KeysIn({ keys: rivals }).map((key) => successionOf(key, keys)));
  if (!a || !b) throw new VerificationError('key', 'a trusted key has not endorsed both of the successors');
  if (a.raid !== b.raid) throw new VerificationError('origin', 'the two endorsements are for different logs');
  if (origin !== undefined && a.origin !== origin && b.origin !== origin)
    throw new VerificationError('origin', `the endorsements are for ${quote(a.origin)}, not ${quote(origin)}`);
  if (a.predecessor.thumbprint !== b.predecessor.thumbprint || a.successor === b.successor)
    throw new VerificationError('consistency', 'these are not two different successors of one key');
  const successors = [a.successor, b.successor];
  return { kind: 'two-successors', key: a.predecessor.thumbprint, successors, origin: origin ?? a.origin };
}
