// Checks the signature of a COSE receipt, as hcs27/head.ts does for a head.
import { quote, VerificationError } from '../../errors.js';
import type { CheckedSignature } from '../hcs27/head.js';
import type { KeySet, TrustedKey } from '../hcs27/keys.js';
import { checkKeyMayVouch } from '../hcs27/retirement.js';
import { type CoseReceipt, signedBytes } from './receipt.js';

const ES256 = { name: 'ECDSA', hash: 'SHA-256' };

/** Who signed a receipt. `kid` names the trusted key that did. Another log's receipt may state no time. */
export interface ReceiptSignature extends Omit<CheckedSignature, 'timestamp'> {
  timestamp?: number;
}

/** The names of the keys to try: the one that `kid` names, or else each that came without a name. */
function candidatesFor(kid: string | undefined, keys: KeySet): string[] {
  if (kid !== undefined && keys.has(kid)) return [kid];
  return [...keys].filter(([, { hasKid }]) => kid === undefined || !hasKid).map(([name]) => name);
}

/**
 * Returns the name of the key among `keys` that signed the tree's root in this receipt, or undefined if none did. Throws
 * if that key is revoked, or was retired before this tree.
 */
export async function signerOf(
  receipt: CoseReceipt,
  tree: { treeSize: bigint; root: Uint8Array },
  keys: KeySet,
): Promise<string | undefined> {
  const { claims, protectedHeader, signature } = receipt;
  const candidates = candidatesFor(claims.kid, keys);
  if (candidates.length === 0)
    throw new VerificationError('key', `the signing key ${quote(claims.kid)} is not among the trusted keys`);
  const data = new Uint8Array(signedBytes(protectedHeader, tree.root));
  for (const name of candidates) {
    const trusted = keys.get(name) as TrustedKey;
    const key = trusted.key as Parameters<typeof crypto.subtle.verify>[1];
    if (!(await crypto.subtle.verify(ES256, key, new Uint8Array(signature), data))) continue;
    checkKeyMayVouch(trusted, { ...tree, raid: claims.raid });
    return name;
  }
}

/** Says what the key `kid` has stated by signing a receipt. A receipt that names another origin than expected fails. */
export function checkClaims({ claims }: CoseReceipt, kid: string, expectedOrigin?: string): ReceiptSignature {
  const { origin, raid, timestamp } = claims;
  const signature = { kid, raid, origin, timestamp };
  if (expectedOrigin === undefined || origin === expectedOrigin) return signature;
  if (origin === undefined) return { ...signature, originChecked: false };
  throw new VerificationError('origin', `the receipt was signed for ${quote(origin)}, not ${quote(expectedOrigin)}`);
}
