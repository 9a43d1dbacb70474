// An entry's `signature`: a detached compact JWS (RFC 7515, appendix F) over the RFC 8785 form of its other members.
import { ed25519 } from '@noble/curves/ed25519.js';
import { p256 } from '@noble/curves/nist.js';
import { bytesToNumberBE, numberToBytesBE } from '@noble/curves/utils.js';
import { base64urlnopad } from '@scure/base';
import canonicalize from 'canonicalize';
import { quote, TreeringError } from '../../errors.js';
import { isJsonObject, type JsonObject, parseJson } from '../json/parse.js';
import { decodeUtf8, encodeUtf8 } from '../json/text.js';
import { SmallCache } from '../small-cache.js';
import type { Curve, OwnerKey } from './owner-keys.js';

const CURVES = new Map<unknown, Curve>([
  ['ES256', 'P-256'],
  ['EdDSA', 'Ed25519'],
  ['Ed25519', 'Ed25519'],
]);
/** 64 bytes fill only two bits of their last character. The other four must be 0, so a signature has one spelling. */
const DETACHED_JWS = /^([\w-]+)\.\.([\w-]{85}[AQgw])$/;

export interface EntrySignature {
  /** The protected header, in base64url */
  header: string;
  curve: Curve;
  kid: unknown;
  bytes: Uint8Array;
}

/** Tells whether `signature` is the key's, over its header and `payload`. */
export type Verify = (key: OwnerKey, signature: EntrySignature, payload: string) => boolean | Promise<boolean>;

/** An owner sends the same header with every entry. */
const headers = new SmallCache<Pick<EntrySignature, 'curve' | 'kid'>>(256 * 1024, (header) => header.length);

/** Reads an entry's signature without checking it. Returns what is wrong, in words, if it has none that is well formed. */
export function readSignature({ signature }: JsonObject): EntrySignature | string {
  if (signature === undefined) return 'it has no "signature"';
  const [, header, encoded] = (typeof signature === 'string' && DETACHED_JWS.exec(signature)) || [];
  if (!header)
    return 'its "signature" is not a detached compact JWS: HEADER..SIGNATURE in strict base64url, with a signature of 64 bytes';
  const read = headers.get(header) ?? readHeader(header);
  if (typeof read === 'string') return `the header of its signature ${read}`;
  headers.set(header, read);
  return { header, ...read, bytes: base64urlnopad.decode(encoded) };
}

function readHeader(encoded: string): Pick<EntrySignature, 'curve' | 'kid'> | string {
  let header: unknown;
  try {
    header = parseJson(decodeUtf8(base64urlnopad.decode(encoded)));
  } catch {
    return 'is not JSON in base64url';
  }
  if (!isJsonObject(header)) return 'is not a JSON object';
  // RFC 7515 §4.1.11: a verifier must refuse extensions that it does not know.
  if ('crit' in header || header.b64 === false) return 'asks for an extension ("crit" or "b64"), and none is supported';
  const curve = CURVES.get(header.alg);
  return curve ? { curve, kid: header.kid } : `has the alg ${quote(header.alg)}; expected ES256, EdDSA or Ed25519`;
}

/** The bytes that are signed (RFC 7515 §5.1). */
export function signingInput(header: string, payload: Uint8Array): Uint8Array {
  return encodeUtf8(`${header}.${base64urlnopad.encode(payload)}`);
}

/** Runs anywhere. native/signatures.ts gives the same answers many times faster. */
export const verifyPortably: Verify = ({ curve, point }, { header, bytes }, payload) => {
  const input = signingInput(header, encodeUtf8(payload));
  // JOSE libraries make either of the two forms of an ECDSA signature, so both are valid.
  return curve === 'P-256'
    ? p256.verify(bytes, input, point, { lowS: false })
    : ed25519.verify(bytes, input, point, { zip215: false });
};

/** Returns the key that made an entry's signature, if it is one of `keys`. A `kid` only says which to try first. */
export async function signerAmong(
  keys: readonly OwnerKey[],
  entry: JsonObject,
  signature: EntrySignature,
  verify: Verify,
): Promise<OwnerKey | undefined> {
  const { signature: _, ...unsigned } = entry;
  const payload = canonicalize(unsigned) as string;
  const isNamed = ({ kid, thumbprint }: OwnerKey): number =>
    Number(signature.kid === thumbprint || (kid !== undefined && signature.kid === kid));
  for (const key of keys.filter(({ curve }) => curve === signature.curve).sort((a, b) => isNamed(b) - isNamed(a)))
    if (await verify(key, signature, payload)) return key;
}

/**
 * Anyone can turn the ECDSA signature (r, s) into (r, n − s), which is as valid. This returns the canonical bytes of the
 * entry with that other form, its twin. A valid Ed25519 signature has no other form (RFC 8032 §8.4).
 */
export function twinOf(entry: JsonObject, { header, curve, bytes }: EntrySignature): Uint8Array | undefined {
  if (curve !== 'P-256') return;
  const s = p256.Point.Fn.ORDER - bytesToNumberBE(bytes.subarray(32));
  if (s <= 0n) return;
  const twin = bytes.slice();
  twin.set(numberToBytesBE(s, 32), 32);
  return encodeUtf8(canonicalize({ ...entry, signature: `${header}..${base64urlnopad.encode(twin)}` }) as string);
}

export function alreadySigned(): TreeringError {
  return new TreeringError(
    'invalid_argument',
    'the entry already has a member "signature", which signing would replace; send it as it is, or remove that member',
  );
}
