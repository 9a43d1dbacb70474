// The keys of every simulated log, and a Web Crypto that answers at once. The real one works on other threads, whose
// timing would decide the order of events.
import {
  createCipheriv,
  createDecipheriv,
  createHash,
  createPrivateKey,
  createPublicKey,
  generateKeyPairSync,
  KeyObject,
  verify,
} from 'node:crypto';
import { onTestFinished } from 'vitest';
import { verifierKey } from '../../src/formats/c2sp/keys.js';
import { toBase64 } from '../../src/formats/hcs27/encoding.js';
import { signHead } from '../../src/formats/hcs27/head.js';
import { importKeys } from '../../src/formats/hcs27/keys.js';
import { EMPTY_ROOT } from '../../src/formats/merkle/hash.js';
import { logKeyOf } from '../../src/log/keys/keyring.js';
import { generateKey, signerOf } from '../../src/log/keys/signer.js';
import { signerIn, wrapKey } from '../../src/log/keys/wrapped-keys.js';

export const KEYS = await Promise.all(
  Array.from({ length: 4 }, generateKey).map(async (secret) => {
    const jwk = await logKeyOf(signerOf(secret).publicKey);
    return { secret, jwk, kid: jwk.kid };
  }),
);

export const NOTE_KEY = createPrivateKey(
  generateKeyPairSync('ed25519', { privateKeyEncoding: { type: 'pkcs8', format: 'pem' } }).privateKey,
);
const notePublicKey = createPublicKey(NOTE_KEY).export({ type: 'spki', format: 'der' }).subarray(-32);
const IDENTITY = { origin: 'log.example', raid: 'simulated', noteKeys: [verifierKey('log.example', notePublicKey)] };

export const FIRST_RECORDS = new Map([
  ['identity', JSON.stringify(IDENTITY)],
  ['key/0', JSON.stringify(KEYS[0].jwk)],
]);

const claims = { ...IDENTITY, kid: KEYS[0].kid, timestamp: 1_800_000_000, treeSize: 0, rootHash: toBase64(EMPTY_ROOT) };
export const FIRST_HEAD = { treeSize: 0, signature: await signHead(claims, signerOf(KEYS[0].secret).sign) };

/** Replaces Web Crypto's methods by synchronous ones, until the test ends. */
export async function useInstantCrypto() {
  const { subtle } = crypto;
  const importKey = subtle.importKey.bind(subtle);
  const imported = new Map();
  const instant = {
    importKey(format, data, algorithm, _isExtractable, usages) {
      // `KeyObject.from` may be given only extractable keys.
      const args = [format, data, algorithm, true, usages];
      const id = JSON.stringify(args);
      if (!imported.has(id)) imported.set(id, importKey(...args));
      return imported.get(id);
    },
    digest: async (name, data) => createHash(name.replace('-', '')).update(data).digest(),
    verify: async (_algorithm, key, signature, data) =>
      verify('sha256', data, { key: KeyObject.from(key), dsaEncoding: 'ieee-p1363' }, signature),
    async encrypt({ iv, additionalData }, key, data) {
      const cipher = createCipheriv('aes-256-gcm', KeyObject.from(key), iv).setAAD(additionalData);
      return Buffer.concat([cipher.update(data), cipher.final(), cipher.getAuthTag()]);
    },
    async decrypt({ iv, additionalData }, key, data) {
      const cipher = createDecipheriv('aes-256-gcm', KeyObject.from(key), iv)
        .setAAD(additionalData)
        .setAuthTag(data.subarray(-16));
      return Buffer.concat([cipher.update(data.subarray(0, -16)), cipher.final()]);
    },
  };
  Object.assign(subtle, instant);
  onTestFinished(() => {
    for (const name of Object.keys(instant)) delete subtle[name];
  });

  // Only the real importKey can make a key, so each one is imported here, before any run needs it.
  await importKeys({ keys: KEYS.map(({ jwk }) => jwk) });
  const texts = new Map([['wrapped-key/any', JSON.stringify(await wrapKey(KEYS[1].secret, NOTE_KEY))]]);
  await signerIn({ hasKey: () => false, noteKey: () => NOTE_KEY, saveKey() {}, signer() {} }, 'any', { texts });
}
