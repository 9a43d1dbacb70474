// Verifier keys of C2SP signed-note: `name+id+key`.
import { ed25519 } from '@noble/curves/ed25519.js';
import { p256, p384, p521 } from '@noble/curves/nist.js';
import { base64, hex } from '@scure/base';
import { quote, TreeringError } from '../../errors.js';
import { concatenate, encodeUtf8 } from '../json/text.js';
import { sha256 } from '../merkle/hash.js';

const ED25519 = 0x01;
const ECDSA = 0x02;
/** The key type of a witness, which signs a checkpoint's text and the time with Ed25519 (tlog-cosignature). */
export const COSIGNATURE = 0x04;

export const KEY_NAME = /^[^\s+\p{Cc}]{1,255}$/u;

/** Each ECDSA curve, with the DER bytes that precede the uncompressed point in its SubjectPublicKeyInfo. */
const CURVES = [
  [p256, '3059301306072a8648ce3d020106082a8648ce3d030107034200'],
  [p384, '3076301006072a8648ce3d020106052b81040022036200'],
  [p521, '30819b301006072a8648ce3d020106052b8104002303818600'],
] as const;

export interface NoteKey {
  name: string;
  /** Eight hex digits */
  id: string;
  type: number;
  /** The public key, in hex */
  publicKey: string;
  verifies(text: string, signature: Uint8Array): boolean;
}

function keyId(name: string, typeAndKey: Uint8Array): string {
  const hashed = typeAndKey[0] === ECDSA ? typeAndKey.subarray(1) : concatenate([encodeUtf8(`${name}\n`), typeAndKey]);
  return hex.encode(sha256(hashed).subarray(0, 4));
}

/** The verifier key of a raw Ed25519 public key. */
export function verifierKey(name: string, publicKey: Uint8Array, type: number = ED25519): string {
  const typeAndKey = concatenate([Uint8Array.of(type), publicKey]);
  return `${name}+${keyId(name, typeAndKey)}+${base64.encode(typeAndKey)}`;
}

/** The text that a witness signs to cosign the checkpoint `text` at `time`. */
export function cosignedText(text: string, time: bigint): string {
  return `cosignature/v1\ntime ${time}\n${text}`;
}

export function decodeBase64(text: string): Uint8Array | undefined {
  try {
    return base64.decode(text);
  } catch {
    return undefined;
  }
}

/** A well-formed verifier key of a type that Treering cannot check, such as ML-DSA. */
export interface UnsupportedKey extends Omit<NoteKey, 'verifies'> {
  verifies?: undefined;
}

function badKey(reason: string): TreeringError {
  return new TreeringError('invalid_argument', `cannot use the verifier key: ${reason}`);
}

export function unsupportedKeyError(name: string): TreeringError {
  return badKey(`${quote(name)} is not an Ed25519, ECDSA or cosignature/v1 key`);
}

export function readVerifierKey(vkey: string): NoteKey {
  const key = readKeyOfAnyType(vkey);
  if (key.verifies) return key;
  throw unsupportedKeyError(key.name);
}

export function readKeyOfAnyType(vkey: string): NoteKey | UnsupportedKey {
  if (vkey.startsWith('PRIVATE+KEY+')) throw badKey('it is a private key');
  // The key's base64 may contain "+", so only the first two separate fields.
  const [, name = '', id, encoded = ''] = /^([^+]+)\+([0-9a-f]{8})\+(.{1,4096})$/.exec(vkey) ?? [];
  const typeAndKey = decodeBase64(encoded);
  if (!KEY_NAME.test(name) || !typeAndKey) throw badKey(`expected name+id+key, got ${quote(vkey)}`);
  const [type, publicKey] = [typeAndKey[0], typeAndKey.subarray(1)];
  const fields = { name, id, type, publicKey: hex.encode(publicKey) };
  // Each type defines how its id is computed, so the id of an unknown type cannot be checked.
  if (![ED25519, ECDSA, COSIGNATURE].includes(type)) return fields;
  const check = signatureCheckFor(type, publicKey);
  if (!check) throw unsupportedKeyError(name);
  if (keyId(name, typeAndKey) !== id) throw badKey(`the id of ${quote(name)} does not fit its name and key`);
  function verifies(text: string, signature: Uint8Array): boolean {
    try {
      return check?.(text, signature) === true;
    } catch {
      // The signature has the wrong length or form.
      return false;
    }
  }
  return { ...fields, verifies };
}

function signatureCheckFor(type: number, key: Uint8Array): NoteKey['verifies'] | undefined {
  const verifiesEd25519: NoteKey['verifies'] = (text, signature) =>
    ed25519.verify(signature, encodeUtf8(text), key, { zip215: false });
  if (type === ED25519 && key.length === 32) return verifiesEd25519;
  if (type === COSIGNATURE && key.length === 32) {
    return (text, signature) => {
      const time = BigInt(`0x${hex.encode(signature.subarray(0, 8))}`);
      return time < 2n ** 63n && verifiesEd25519(cosignedText(text, time), signature.subarray(8));
    };
  }
  const [curve, prefix] = (type === ECDSA && CURVES.find(([, start]) => hex.encode(key).startsWith(start))) || [];
  if (!curve || !prefix) return;
  const options = { format: 'der', prehash: false, lowS: false } as const;
  return (text, signature) =>
    curve.verify(signature, sha256(encodeUtf8(text)), key.subarray(prefix.length / 2), options);
}
