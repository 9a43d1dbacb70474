// Compact JWS with ES256 (RFC 7515, RFC 7518 §3.4): the envelope of heads and of statements about keys.
import { base64urlnopad } from '@scure/base';
import { compactVerify } from 'jose/jws/compact/verify';
import { messageOf, quote, VerificationError } from '../../errors.js';
import { parseJson } from '../json/parse.js';
import { decodeUtf8, encodeUtf8 } from '../json/text.js';
import { Fields } from './fields.js';
import type { KeySet, TrustedKey } from './keys.js';

const MAX_LENGTH = 8192;

interface DecodedJws {
  kid: string;
  header: Fields;
  payload: Fields;
}

/** Signs bytes with ES256, giving the 64 bytes r || s. */
export type Sign = (data: Uint8Array) => Promise<Uint8Array>;

export async function signJws(header: object, payload: object, sign: Sign): Promise<string> {
  const encode = (part: object): string => base64urlnopad.encode(encodeUtf8(JSON.stringify(part)));
  const signed = `${encode({ alg: 'ES256', ...header })}.${encode(payload)}`;
  return `${signed}.${base64urlnopad.encode(await sign(encodeUtf8(signed)))}`;
}

function readNumber(literal: string): bigint | number {
  return /[.eE]/.test(literal) ? Number(literal) : BigInt(literal);
}

/** Decodes a JWS without checking its signature. Integers are read as bigint, since a tree's size may exceed 2^53. */
export function decodeJws(jws: string, name: string): DecodedJws {
  let parts: unknown[];
  try {
    if (jws.length > MAX_LENGTH) throw new Error(`it passes the limit of ${MAX_LENGTH} characters`);
    // This decoder refuses stray bits in the last character, so each part has only one valid encoding.
    const segments = jws.split('.').map((segment) => base64urlnopad.decode(segment));
    if (segments.length !== 3) throw new Error(`expected 3 parts, got ${segments.length}`);
    parts = segments.slice(0, 2).map((bytes) => parseJson(decodeUtf8(bytes), { readNumber }));
  } catch (error) {
    throw new VerificationError('format', `${name} is not a compact JWS: ${messageOf(error)}`);
  }
  const header = new Fields(parts[0], `${name}'s header`, `${name}'s header.`);
  const payload = new Fields(parts[1], `${name}'s payload`, `${name}'s payload.`);
  header.constant('alg', 'ES256');
  return { kid: header.text('kid'), header, payload };
}

/**
 * Checks a JWS with the key that `kid` names, and returns that key. If none has that name, each key that came without a
 * `kid` is tried.
 */
export async function checkJwsSignature(jws: string, kid: string, keys: KeySet): Promise<TrustedKey> {
  const named = keys.get(kid);
  for (const trusted of named ? [named] : [...keys.values()].filter(({ hasKid }) => !hasKid)) {
    if (await compactVerify(jws, trusted.key, { algorithms: ['ES256'] }).catch(() => false)) return trusted;
  }
  throw named
    ? new VerificationError('signature', `the signature was not made by the key ${quote(kid)}`)
    : new VerificationError('key', `the signing key ${quote(kid)} is not among the trusted keys`);
}
