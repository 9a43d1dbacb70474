import { calculateJwkThumbprint } from 'jose/jwk/thumbprint';
import { importJWK } from 'jose/key/import';
import { quote, TreeringError } from '../../errors.js';
import { isJsonObject } from '../json/parse.js';

export const MAX_KEYS = 1000;
export const COORDINATE = /^[\w-]{43}$/;

/** A P-256 public key as a JWK (RFC 7517). */
export interface PublicKey {
  kty?: string;
  crv?: string;
  x?: string;
  y?: string;
  kid?: string;
  alg?: string;
  use?: string;
  /** Present if this key replaced another: a JWS in which the older key signs this key's thumbprint. */
  endorsement?: string;
}

export interface Jwks {
  keys: PublicKey[];
}

/** Imported public keys, by `kid`. */
export type KeySet = ReadonlyMap<string, Awaited<ReturnType<typeof importJWK>>>;

/** The key's RFC 7638 thumbprint: a SHA-256 in base64url. */
export function thumbprint({ kty, crv, x, y }: PublicKey): Promise<string> {
  return calculateJwkThumbprint({ kty, crv, x, y });
}

/** The ES256 keys of a JWKS, or of a single JWK. Keys of other kinds are ignored, as RFC 7517 §5 asks. */
export function es256KeysIn(jwks: unknown): PublicKey[] {
  const all = isJsonObject(jwks) ? (jwks.keys ?? [jwks]) : undefined;
  if (Array.isArray(all) && all.length > MAX_KEYS) throw badKeys(`they pass the limit of ${MAX_KEYS} keys`);
  const keys = (Array.isArray(all) ? all : []).filter(
    (key) => isJsonObject(key) && key.kty === 'EC' && key.crv === 'P-256' && (key.use ?? 'sig') === 'sig',
  );
  if (keys.length === 0) throw badKeys('expected a JWKS, {"keys": […]}, with at least one P-256 key');
  const isCoordinate = (value: unknown): boolean => typeof value === 'string' && COORDINATE.test(value);
  const bad = keys.find(({ x, y, kid = '' }) => !isCoordinate(x) || !isCoordinate(y) || typeof kid !== 'string');
  if (bad)
    throw badKeys(`the key with kid ${quote(bad.kid)} needs x and y of 32 bytes in base64url, and a string as kid`);
  return keys;
}

/** Imports the ES256 keys of a JWKS. A key without a `kid` is filed under its thumbprint. */
export async function importKeys(jwks: unknown): Promise<KeySet> {
  const keys = new Map();
  for (const jwk of es256KeysIn(jwks)) {
    const { kty, crv, x, y } = jwk;
    try {
      keys.set(jwk.kid ?? (await thumbprint(jwk)), await importJWK({ kty, crv, x, y }, 'ES256'));
    } catch {
      throw badKeys(`x and y of the key with kid ${quote(jwk.kid)} are not a point of P-256`);
    }
  }
  return keys;
}

function badKeys(reason: string): TreeringError {
  return new TreeringError('invalid_argument', `cannot use these keys: ${reason}`);
}
