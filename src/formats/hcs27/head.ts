// "Signed Tree Head" in the HCS-27 Merkle profile.
import { quote, VerificationError } from '../../errors.js';
import { sameHash } from '../merkle/hash.js';
import { MAX_SIZE, MAX_TIMESTAMP, toBase64 } from './encoding.js';
import { checkJwsSignature, decodeJws, type Sign, signJws } from './jws.js';
import type { KeySet } from './keys.js';
import type { TreeClaim } from './proofs.js';
import { checkKeyMayVouch } from './retirement.js';

/** Who signed a head, and when. */
export interface Signature {
  kid: string;
  /** The log's host name */
  origin?: string;
  /** The log's instance identifier */
  raid?: string;
  /** Seconds since 1970, by the log's clock */
  timestamp: number;
}

export interface CheckedSignature extends Signature {
  /** Present if an origin was expected but the head names none, which HCS-27 lets pass. */
  originChecked?: false;
}

export interface HeadClaims extends Signature {
  treeSize: bigint;
  root: Uint8Array;
}

export function signHead(
  { kid, raid, origin, timestamp, treeSize, rootHash }: Required<Signature> & { treeSize: number; rootHash: string },
  sign: Sign,
): Promise<string> {
  const payload = { checkpointFormat: 'c2sp/v1', origin, rootHash, timestamp, treeSize };
  return signJws({ kid, raid, timestamp, typ: 'JWT' }, payload, sign);
}

/** Decodes a signed head without verifying it: step 1 of "STH Verification". */
export function decodeHead(jws: string): HeadClaims {
  const { kid, header, payload } = decodeJws(jws, 'rootSignature');
  header.constant('typ', 'JWT');
  const upTo = (max: bigint | number) => (value: unknown) =>
    typeof value === 'bigint' && value >= 0n && value <= max ? value : undefined;
  return {
    kid,
    raid: header.optionalText('raid'),
    origin: payload.optionalText('origin'),
    treeSize: payload.read('treeSize', 'a JSON integer from 0 to 2^64 - 1', upTo(MAX_SIZE)),
    root: payload.base64Hash('rootHash'),
    timestamp: Number(payload.read('timestamp', 'a JSON integer of seconds since 1970', upTo(MAX_TIMESTAMP))),
  };
}

/**
 * "STH Verification": checks that one of `keys` signed the claim's size and root, and was not retired before that
 * tree. If `expectedOrigin` is given, a head that names another origin fails.
 */
export async function checkHead(claim: TreeClaim, keys: KeySet, expectedOrigin?: string): Promise<CheckedSignature> {
  if (claim.signature === undefined) {
    throw new VerificationError(
      'signature',
      'there is no rootSignature or signedHead, so keys cannot vouch for this proof',
    );
  }
  const { treeSize, root, ...signature } = decodeHead(claim.signature);
  if (!sameHash(root, claim.root)) {
    throw new VerificationError('head', `the signed root is ${toBase64(root)}, not ${toBase64(claim.root)}`);
  }
  if (treeSize !== claim.treeSize) {
    throw new VerificationError('head', `the signed size is ${treeSize}, not ${claim.treeSize}`);
  }
  const key = await checkJwsSignature(claim.signature, signature.kid, keys);
  checkKeyMayVouch(key, { treeSize, root, raid: signature.raid });
  if (expectedOrigin === undefined) return signature;
  const { origin } = signature;
  if (origin !== undefined && origin !== expectedOrigin) {
    throw new VerificationError('origin', `the head was signed for ${quote(origin)}, not ${quote(expectedOrigin)}`);
  }
  return origin === undefined ? { ...signature, originChecked: false } : signature;
}
