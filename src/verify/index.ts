// treering/verify: offline, and safe for browsers.
import type { Entry } from '../formats/json/entry.js';
import { readJson } from '../formats/json/parse.js';
import { type Verified, verifyAny } from './recognise.js';
import { Trust, type TrustOptions } from './trust.js';

export { TreeringError, VerificationError } from '../formats/errors.js';
export type { Jwks } from '../formats/hcs27/keys.js';
export type { ConsistencyProof, Head, InclusionProof } from '../formats/hcs27/proofs.js';
export type { Verified };

export interface VerifyOptions extends TrustOptions {
  /** The entry that an inclusion proof must be of. */
  entry?: Entry;
}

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
  return verifyAny(isText ? readJson(proof) : proof, trust, options.entry);
}
