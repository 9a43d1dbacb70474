// A seal: a log's signed proof of an entry that names the root of another tree, such as a batch's.
import { quote, VerificationError } from '../errors.js';
import { Fields } from '../formats/hcs27/fields.js';
import type { InclusionProof } from '../formats/hcs27/proofs.js';
import { canonicalEntry } from '../formats/json/entry.js';
import type { JsonObject } from '../formats/json/parse.js';
import { type VerifiedInclusion, verifyInclusion } from './hcs27.js';
import type { Trust } from './trust.js';

export const SEAL = 'treering-seal/v1';

export interface Seal {
  type: typeof SEAL;
  /** The logged entry. Its own `type` field says what kind of root it names. */
  entry: JsonObject;
  proof: InclusionProof;
}

export interface VerifiedSeal extends Omit<VerifiedInclusion, 'kind'> {
  kind: 'seal';
  entry: JsonObject;
}

export async function verifySeal(value: unknown, trust: Trust): Promise<VerifiedSeal> {
  const fields = new Fields(value, 'a seal', "the seal's ");
  fields.constant('type', SEAL);
  fields.object('entry');
  const { entry, proof } = value as Seal;
  return { ...(await verifyInclusion(proof, trust, canonicalEntry(entry))), kind: 'seal', entry };
}

/** Throws unless the sealed entry has all these values. */
export function expectSealed({ entry }: VerifiedSeal, expected: JsonObject): void {
  for (const [name, value] of Object.entries(expected)) {
    if (entry[name] !== value)
      throw new VerificationError('root', `the seal has ${name} ${quote(entry[name])}, not ${quote(value)}`);
  }
}
