// Servers that share a database may each have their own copy of the keys folder. A rotated key reaches them through
// the database, encrypted under a secret that only those folders hold. That secret comes from the note key's file. With
// the note key in an outside signer there is no such secret, and the operator copies a rotated key's file instead.
import { hkdfSync, type KeyObject } from 'node:crypto';
import { compactDecrypt } from 'jose/jwe/compact/decrypt';
import { CompactEncrypt } from 'jose/jwe/compact/encrypt';
import { RECORD_NAMES, type Records } from '../records/records.js';
import type { KeyFolder } from './key-folder.js';
import { readPrivateKey, type Signer } from './signer.js';

function wrappingKey(noteKey: KeyObject): Uint8Array {
  return new Uint8Array(
    hkdfSync('sha256', noteKey.export({ type: 'pkcs8', format: 'der' }), '', 'treering key wrapping', 32),
  );
}

export function wrapKey(key: KeyObject, noteKey: KeyObject): Promise<string> {
  const pem = Buffer.from(key.export({ type: 'pkcs8', format: 'pem' }));
  return new CompactEncrypt(pem).setProtectedHeader({ alg: 'dir', enc: 'A256GCM' }).encrypt(wrappingKey(noteKey));
}

/** Returns the signer for a key. If the folder lacks that key, it is first unwrapped from the database and saved. */
export async function signerIn(folder: KeyFolder, kid: string, { texts, identity }: Records): Promise<Signer> {
  const wrapped = texts.get(RECORD_NAMES.wrappedKey(kid));
  if (wrapped && !folder.hasKey(kid)) {
    const { plaintext } = await compactDecrypt(JSON.parse(wrapped), wrappingKey(folder.noteKey(identity)));
    folder.saveKey(kid, readPrivateKey(plaintext, 'the wrapped key'));
  }
  return folder.signer(kid);
}
