// The public keys with which owners sign entries: P-256 and Ed25519, as JWKs (RFC 7518 §6.2, RFC 8037).
import { ed25519 } from '@noble/curves/ed25519.js';
import { p256 } from '@noble/curves/nist.js';
import { base64urlnopad } from '@scure/base';
import { quote, TreeringError } from '../../errors.js';
import type { PublicKey } from '../hcs27/keys.js';
import { isJsonObject } from '../json/parse.js';
import { hashText } from './indexes.js';

export type Curve = 'P-256' | 'Ed25519';

/** A signature that names no key is tried against each of its owner's keys, so their number is limited. */
export const MAX_OWNER_KEYS = 32;

export interface OwnerKey {
  curve: Curve;
  /** Only the members that define the key */
  jwk: PublicKey;
  /** The point: uncompressed as in SEC 1 for P-256, and as in RFC 8032 for Ed25519 */
  point: Uint8Array;
  /** RFC 7638. Two keys are the same if their thumbprints are. */
  thumbprint: string;
  kid: unknown;
}

export function readOwnerKey(value: unknown): OwnerKey {
  if (!isJsonObject(value)) throw badKey(`expected a public key as a JWK, got ${quote(value)}`);
  if ('d' in value) throw badKey('this is a private key, which must stay secret; give the public JWK, without "d"');
  const { kty, crv, x, y, kid } = value as PublicKey;
  const isP256 = kty === 'EC' && crv === 'P-256';
  if (!isP256 && !(kty === 'OKP' && crv === 'Ed25519'))
    throw badKey(`expected a JWK of P-256 or of Ed25519, got kty ${quote(kty)} and crv ${quote(crv)}`);
  const point = isP256 ? Uint8Array.of(4, ...readKeyBytes(x, 'x'), ...readKeyBytes(y, 'y')) : readKeyBytes(x, 'x');
  if (!isUsable(point, isP256)) throw badKey(`the key is not a usable point of ${crv}`);
  // RFC 7638 hashes the members in this order.
  const jwk = isP256 ? { crv, kty, x, y } : { crv, kty, x };
  return { curve: crv as Curve, jwk, point, thumbprint: base64urlnopad.encode(hashText(JSON.stringify(jwk))), kid };
}

/** Reads a member of a JWK that holds 32 bytes. An error never shows the value, which may be secret. */
export function readKeyBytes(value: unknown, name: string): Uint8Array {
  if (typeof value === 'string' && /^[\w-]{42}[AEIMQUYcgkosw048]$/.test(value)) return base64urlnopad.decode(value);
  throw badKey(`the key's "${name}" must be 32 bytes in base64url, without padding`);
}

function isUsable(point: Uint8Array, isP256: boolean): boolean {
  try {
    // Anyone can sign for an Ed25519 point of small order.
    return isP256 ? p256.utils.isValidPublicKey(point) : !ed25519.Point.fromBytes(point).isSmallOrder();
  } catch {
    return false;
  }
}

export function badKey(problem: string): TreeringError {
  return new TreeringError('invalid_argument', problem);
}
