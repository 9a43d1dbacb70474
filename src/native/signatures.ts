// Verifies owners' signatures with OpenSSL, on Node's thread pool, so that the event loop goes on meanwhile.
import { createPublicKey, type KeyObject, verify } from 'node:crypto';
import type { Verify } from '../formats/rules/entry-signature.js';
import type { OwnerKey } from '../formats/rules/owner-keys.js';

const imported = new WeakMap<OwnerKey, KeyObject>();

export const verifyNatively: Verify = (ownerKey, { header, bytes }, payload) => {
  const key = imported.get(ownerKey) ?? createPublicKey({ key: { ...ownerKey.jwk }, format: 'jwk' });
  imported.set(ownerKey, key);
  const input = Buffer.from(`${header}.${Buffer.from(payload).toString('base64url')}`, 'latin1');
  const digest = ownerKey.curve === 'P-256' ? 'sha256' : null;
  return new Promise((resolve, reject) =>
    verify(digest, input, { key, dsaEncoding: 'ieee-p1363' }, bytes, (error, isValid) =>
      error ? reject(error) : resolve(isValid),
    ),
  );
};
