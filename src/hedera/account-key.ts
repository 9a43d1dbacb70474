// Reads an account's private key. The SDK's own readers cut the key out of DER at a fixed offset, so they refuse some
// ordinary forms, and turn a public key or a key of another curve into a key that nobody meant.
import { createECDH, createPrivateKey, createPublicKey, type KeyObject } from 'node:crypto';
import { TreeringError } from '../errors.js';
import { decodeUtf8, toUtf8 } from '../formats/json/text.js';

export type KeyType = 'ecdsa' | 'ed25519';

export interface AccountKey {
  type: KeyType;
  /** The 32 secret bytes, in hex. */
  secret: string;
  /** The public key in hex, as a mirror node shows it. */
  publicKey: string;
}

const ED25519_PKCS8_PREFIX = '302e020100300506032b657004220420';
/** Hedera's portal and SDKs write secp256k1 keys in a DER form of their own, which OpenSSL does not read. */
const HEDERA_ECDSA = /^3030020100300706052b8104000a04220420(.{64})$/;
/** Ed25519 in version 2 of PKCS #8 (RFC 8410 §10.3), which the OpenSSL of Node 20 does not read. */
const ED25519_PKCS8_V2 = /^30(?:81)?..020101300506032b657004220420(.{64})/;
/** A point of secp256k1, bare or in the DER form of Hedera's SDKs. */
const ECDSA_PUBLIC = /^(?:302d300706052b8104000a032200)?(?:0[23].{64}|04.{128})$/;

/** No message quotes the key, and no error has a cause that might. */
function refusal(reason: string): TreeringError {
  return new TreeringError('invalid_argument', `the account's key ${reason}`);
}

/** Returns a key file's text, or its bytes in hex if it is binary DER: a sequence with an OID, whose tag no text holds. */
export function keyFileText(bytes: Uint8Array): string {
  return bytes[0] === 0x30 && bytes.includes(0x06) ? Buffer.from(bytes).toString('hex') : decodeUtf8(toUtf8(bytes));
}

/** Reads PEM, DER in hex, or 32 bytes in hex. Only the last form needs `type`. */
export function readAccountKey(text: string, type?: KeyType): AccountKey {
  const hex = text.includes('-----BEGIN ') ? hexInPem(text) : text.replace(/^\s*0x|\s/gi, '').toLowerCase();
  if (!/^[0-9a-f]+$/.test(hex) || hex.length % 2 !== 0) throw refusal('is neither PEM nor whole bytes in hex');
  if (hex.length === 64) {
    if (!type) throw refusal('is a bare key of 32 bytes, which may be of either type; give --key-type');
    return keyOf(type, hex);
  }
  const key = fromSeedAndPublicKey(hex) ?? fromDer(hex);
  if (key) return key;
  const der = Buffer.from(hex, 'hex');
  if (ECDSA_PUBLIC.test(hex) || attempt(() => createPublicKey({ key: der, format: 'der', type: 'spki' })))
    throw refusal('is a public key; give the private one');
  throw refusal(`has ${der.length} bytes, and is not a private key of Ed25519 or secp256k1`);
}

function hexInPem(text: string): string {
  if (text.includes('ENCRYPTED')) throw refusal('is encrypted; "openssl pkey -in FILE" prints it without the password');
  // Other blocks, such as EC PARAMETERS, are skipped. In an environment variable, line breaks are often written as \n.
  const bodies = [
    ...text.replace(/\\[rn]/g, '').matchAll(/-----BEGIN [A-Z0-9 ]{0,20}PRIVATE KEY-----([^-]*)-----END /g),
  ];
  if (bodies.length === 1) return Buffer.from(bodies[0][1], 'base64').toString('hex');
  if (bodies.length === 0 && text.includes('PUBLIC KEY-----')) throw refusal('is a public key; give the private one');
  throw refusal(`must have one whole PRIVATE KEY block, and has ${bodies.length}`);
}

/** NaCl, and Hedera's early tools with it, write an Ed25519 key as its seed followed by its public key. */
function fromSeedAndPublicKey(hex: string): AccountKey | undefined {
  const key = hex.length === 128 ? keyOf('ed25519', hex.slice(0, 64)) : undefined;
  return key?.publicKey === hex.slice(64) ? key : undefined;
}

function fromDer(hex: string): AccountKey | undefined {
  const [ecdsa, ed25519] = [HEDERA_ECDSA.exec(hex)?.[1], ED25519_PKCS8_V2.exec(hex)?.[1]];
  if (ecdsa) return keyOf('ecdsa', ecdsa);
  if (ed25519) return keyOf('ed25519', ed25519);
  const key = attempt(() => privateKeyIn(hex, 'pkcs8')) ?? attempt(() => privateKeyIn(hex, 'sec1'));
  if (!key) return;
  const kind = key.asymmetricKeyDetails?.namedCurve ?? key.asymmetricKeyType;
  if (kind !== 'ed25519' && kind !== 'secp256k1')
    throw refusal(`is of the type ${kind}, and Hedera takes only Ed25519 and secp256k1`);
  const secret = attempt(() => jwkMember(key, 'd'));
  return secret === undefined ? undefined : keyOf(kind === 'ed25519' ? kind : 'ecdsa', secret);
}

function keyOf(type: KeyType, secret: string): AccountKey {
  if (type === 'ed25519')
    return { type, secret, publicKey: jwkMember(privateKeyIn(ED25519_PKCS8_PREFIX + secret, 'pkcs8'), 'x') };
  const pair = createECDH('secp256k1');
  try {
    pair.setPrivateKey(secret, 'hex');
  } catch {
    throw refusal('is outside the range of secp256k1');
  }
  return { type, secret, publicKey: pair.getPublicKey('hex', 'compressed') };
}

function privateKeyIn(hex: string, type: 'pkcs8' | 'sec1'): KeyObject {
  return createPrivateKey({ key: Buffer.from(hex, 'hex'), format: 'der', type });
}

function jwkMember(key: KeyObject, name: 'd' | 'x'): string {
  return Buffer.from(key.export({ format: 'jwk' })[name] as string, 'base64url').toString('hex');
}

function attempt<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}
