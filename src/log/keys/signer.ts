import { createPrivateKey, createPublicKey, generateKeyPairSync, type KeyObject, sign, verify } from 'node:crypto';
import { messageOf, TreeringError } from '../../errors.js';
import type { Sign } from '../../formats/hcs27/jws.js';
import type { PublicKey } from '../../formats/hcs27/keys.js';
import { parseJson } from '../../formats/json/parse.js';
import { decodeUtf8, toUtf8 } from '../../formats/json/text.js';

/** Signs heads. Implement it to keep the private key in a KMS or an HSM. */
export interface Signer {
  /** The P-256 public key, as a JWK. */
  publicKey: PublicKey;
  /** ECDSA over the SHA-256 of `data`, as the 64 bytes r || s (not DER). */
  sign(data: Uint8Array): Promise<Uint8Array>;
}

export function generateKey(): KeyObject {
  // The key goes through PEM, because Node 20 can deadlock when it exports a freshly generated KeyObject as a JWK.
  const { privateKey } = generateKeyPairSync('ec', {
    namedCurve: 'P-256',
    publicKeyEncoding: { type: 'spki', format: 'pem' },
    privateKeyEncoding: { type: 'pkcs8', format: 'pem' },
  });
  return createPrivateKey(privateKey);
}

/** Reads a private P-256 key from PEM or from a JWK. */
export function readPrivateKey(bytes: Uint8Array, source: string): KeyObject {
  let key: KeyObject;
  try {
    const text = decodeUtf8(toUtf8(bytes)).trim();
    key = createPrivateKey(text.startsWith('{') ? { key: parseJson(text) as never, format: 'jwk' } : text);
  } catch (error) {
    // The parser's message stays out of ours, since it may quote the key.
    throw new TreeringError('invalid_argument', `${source} is not an unencrypted private key in PEM or JWK form`, {
      cause: error,
    });
  }
  const kind = key.asymmetricKeyDetails?.namedCurve ?? key.asymmetricKeyType;
  if (kind !== 'prime256v1')
    throw new TreeringError('invalid_argument', `${source}: expected a P-256 key, got ${kind}`);
  return key;
}

export function signerOf(key: KeyObject): Signer {
  return {
    publicKey: createPublicKey(key).export({ format: 'jwk' }),
    sign: async (data) => sign('sha256', data, { key, dsaEncoding: 'ieee-p1363' }),
  };
}

/** Verifies each signature as it is made. A bad one would stay in the log's history for good. */
export function checkedSign(signer: Signer): Sign {
  const { kty, crv, x, y } = signer.publicKey;
  let key: KeyObject;
  try {
    if (crv !== 'P-256') throw new Error(`its curve is ${crv}`);
    key = createPublicKey({ key: { kty, crv, x, y }, format: 'jwk' });
  } catch (error) {
    throw new TreeringError('invalid_argument', `the signer's public key is not a P-256 JWK: ${messageOf(error)}`);
  }
  return async (data) => {
    const signature = await signer.sign(data);
    if (verify('sha256', data, { key, dsaEncoding: 'ieee-p1363' }, signature)) return signature;
    throw new Error("the signer's signature does not verify under its public key; it must be r || s, not DER");
  };
}
