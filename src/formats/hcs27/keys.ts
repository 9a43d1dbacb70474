import { calculateJwkThumbprint } from 'jose/jwk/thumbprint';
import { exportJWK } from 'jose/key/export';
import { importJWK, importSPKI } from 'jose/key/import';
import { quote, TreeringError } from '../../errors.js';
import { isJsonObject, parseJson } from '../json/parse.js';
import { decodeUtf8, toUtf8 } from '../json/text.js';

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
  /** A JWS in which this key says where the keys before it stopped signing, and which of them are revoked. */
  retirement?: string;
}

export interface Jwks {
  keys: PublicKey[];
}

/** What a log's later keys say of a key that they have replaced. */
export interface KeyLimit {
  raid: string;
  /** The size and root of the last tree that the key signed */
  treeSize: bigint;
  root: Uint8Array;
  isRevoked: boolean;
}

export interface TrustedKey {
  key: Awaited<ReturnType<typeof importJWK>>;
  thumbprint: string;
  /** False for a key that was given without a `kid`, as a PEM key is. */
  hasKid: boolean;
  /** One for each log that has retired the key. `trustKeys` fills this in, and `importKeys` does not. */
  limits?: KeyLimit[];
  /** True if the key, or one that led to it, is one of two successors of the same key. */
  isContested?: boolean;
}

/** Imported public keys, by `kid`. */
export type KeySet = ReadonlyMap<string, TrustedKey>;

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

/** Reads the text of a JWKS, of one JWK, or of one or more PEM public keys. */
export async function readKeys(input: string | Uint8Array): Promise<Jwks> {
  const text = decodeUtf8(toUtf8(input));
  const blocks = text.trimStart().startsWith('{') ? [] : text.split('-----BEGIN ').slice(1);
  if (blocks.length === 0) return { keys: es256KeysIn(parseJson(text)) };
  if (blocks.length > MAX_KEYS) throw badKeys(`they pass the limit of ${MAX_KEYS} keys`);
  return { keys: await Promise.all(blocks.map(readPemBlock)) };
}

/** `block` is the text that follows "-----BEGIN ". */
async function readPemBlock(block: string): Promise<PublicKey> {
  const [label, body, end] = block.split('-----');
  if (label !== 'PUBLIC KEY') {
    const command = label === 'CERTIFICATE' ? 'openssl x509 -pubkey -noout' : 'openssl pkey -pubout';
    throw badKeys(`expected a PEM PUBLIC KEY, got ${quote(label.slice(0, 24))}; "${command}" prints the public key`);
  }
  try {
    const pem = `-----BEGIN ${label}-----${body}-----${end}-----`;
    const { kty, crv, x, y } = await exportJWK(await importSPKI(pem, 'ES256', { extractable: true }));
    return { kty, crv, x, y };
  } catch {
    throw badKeys('the PEM text is not a whole P-256 public key, which is the only kind that signs HCS-27 heads');
  }
}

/** Imports the ES256 keys of a JWKS. A key without a `kid` is filed under its thumbprint. */
export async function importKeys(jwks: unknown): Promise<KeySet> {
  const keys = new Map<string, TrustedKey>();
  for (const jwk of es256KeysIn(jwks)) {
    const { kty, crv, x, y } = jwk;
    try {
      const key = await importJWK({ kty, crv, x, y }, 'ES256');
      const print = await thumbprint(jwk);
      keys.set(jwk.kid ?? print, { key, thumbprint: print, hasKid: jwk.kid !== undefined });
    } catch {
      throw badKeys(`x and y of the key with kid ${quote(jwk.kid)} are not a point of P-256`);
    }
  }
  return keys;
}

export function badKeys(reason: string): TreeringError {
  return new TreeringError('invalid_argument', `cannot use these keys: ${reason}`);
}
