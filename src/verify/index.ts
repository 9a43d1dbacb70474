// treering/verify: checks proofs offline. It runs in browsers too.
import { readProof, type Subject, type Verified, verifyAny } from './recognise.js';
import { Trust, type TrustOptions } from './trust.js';

export { TreeringError, VerificationError } from '../errors.js';
export type { Jwks } from '../formats/hcs27/keys.js';
export type { ConsistencyProof, Head, InclusionProof } from '../formats/hcs27/proofs.js';
export type { LookupAnswer } from '../formats/rules/lookup.js';
export type { Verified };

export interface VerifyOptions extends TrustOptions, Subject {}

/**
 * Checks a proof, given as a value or as its text, against keys or a root that you trust. Resolves to what the proof
 * showed, or rejects with a `VerificationError` that names the failed step.
 *
 * @example
 * const verified = await verify(proof, { keys: jwks, entry: { hello: 'world' } });
 */
export async function verify(proof: object | string | Uint8Array, options: VerifyOptions): Promise<Verified> {
  const trust = await Trust.from(options);
  const isText = typeof proof === 'string' || proof instanceof Uint8Array;
  return verifyAny(isText ? readProof(proof) : proof, trust, options);
}
