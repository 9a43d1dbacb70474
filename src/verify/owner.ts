// Verifies that an entry is signed with a key that the user trusts to be its owner's.
import { naming, TreeringError, VerificationError } from '../errors.js';
import type { Jwks, PublicKey } from '../formats/hcs27/keys.js';
import { canonicalEntry, type Entry } from '../formats/json/entry.js';
import { isJsonObject, type JsonObject, readJson } from '../formats/json/parse.js';
import { readSignature, signerAmong, type Verify, verifyPortably } from '../formats/rules/entry-signature.js';
import { parseEntry } from '../formats/rules/indexes.js';
import { badKey, MAX_OWNER_KEYS, type OwnerKey, readOwnerKey } from '../formats/rules/owner-keys.js';

/** An owner's public key as a JWK, or several as a JWKS: a value, or its text. */
export type OwnerKeys = PublicKey | Jwks | string | Uint8Array;

export function readOwnerKeys(given: OwnerKeys): OwnerKey[] {
  return naming("cannot use the owner's keys", () => {
    const value = typeof given === 'string' || given instanceof Uint8Array ? jwkIn(given) : given;
    const keys = isJsonObject(value) && Array.isArray(value.keys) ? value.keys : [value];
    if (keys.length === 0 || keys.length > MAX_OWNER_KEYS)
      throw badKey(`expected 1 to ${MAX_OWNER_KEYS} keys, got ${keys.length}`);
    return keys.map(readOwnerKey);
  });
}

function jwkIn(text: string | Uint8Array): unknown {
  try {
    return readJson(text);
  } catch (error) {
    if (!(error instanceof TreeringError)) throw error;
    // The parser's message stays out of ours, since the text may be a private key.
    throw badKey('expected a public JWK or a JWKS, in JSON; "treering keys public" prints one from a PEM file');
  }
}

/** Returns the thumbprint of the key that signed a parsed entry. `name` is what an error calls the entry. */
export async function checkOwner(
  keys: OwnerKey[],
  entry: JsonObject,
  name: string,
  verify: Verify = verifyPortably,
): Promise<string> {
  const signature = readSignature(entry);
  const key = typeof signature === 'string' ? undefined : await signerAmong(keys, entry, signature, verify);
  if (key) return key.thumbprint;
  const problem = typeof signature === 'string' ? signature : 'its signature is of other content, or by another key';
  throw new VerificationError('owner', `${name} is not signed by the owner: ${problem}`);
}

/**
 * The proof that `add --sign` prints carries the signed entry, which its owner may have only without the signature. This
 * returns the given entry with the carried signature if it has none. The result is still to be checked against the proof.
 */
export function withCarriedSignature(given: Entry, carried: unknown): Entry {
  if (!isJsonObject(carried) || typeof readSignature(carried) === 'string') return given;
  return JSON.stringify({ signature: carried.signature, ...(parseEntry(canonicalEntry(given)) as JsonObject) });
}
