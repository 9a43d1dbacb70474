import { base64, hex } from '@scure/base';
import { concatenate, encodeUtf8 } from '../json/text.js';
import { sha256 } from '../merkle/hash.js';

const ED25519 = 0x01;

/** The C2SP signed-note verifier key, `name+id+key`, of a raw Ed25519 public key. */
export function verifierKey(name: string, publicKey: Uint8Array): string {
  const typed = concatenate([Uint8Array.of(ED25519), publicKey]);
  const id = sha256(concatenate([encodeUtf8(`${name}\n`), typed])).subarray(0, 4);
  return `${name}+${hex.encode(id)}+${base64.encode(typed)}`;
}
