// Signs entries as their owner.
import { ed25519 } from '@noble/curves/ed25519.js';
import { p256 } from '@noble/curves/nist.js';
import { base64urlnopad } from '@scure/base';
import { exportJWK } from 'jose/key/export';
import { importPKCS8 } from 'jose/key/import';
import { LRUCache } from 'lru-cache';
import { about } from '../../errors.js';
import { toHex } from '../hcs27/encoding.js';
import type { PublicKey } from '../hcs27/keys.js';
import { canonicalEntry } from '../json/entry.js';
import { LIMITS } from '../json/limits.js';
import { isJsonObject, type JsonObject } from '../json/parse.js';
import { decodeUtf8, encodeUtf8 } from '../json/text.js';
import { hashLeaf } from '../merkle/hash.js';
import { alreadySigned, signingInput, verifyPortably } from './entry-signature.js';
import { parseEntry } from './indexes.js';
import { badKey, type OwnerKey, readKeyBytes, readOwnerKey } from './owner-keys.js';

/** Signs with a key that is kept elsewhere, such as in a KMS. */
export interface SigningFunction {
  /** The public JWK, of P-256 or Ed25519 */
  publicKey: PublicKey;
  /** Returns 64 bytes: for P-256, r || s (not DER) over the SHA-256 of `data`; for Ed25519, the signature of `data`. */
  sign(data: Uint8Array): Uint8Array | Promise<Uint8Array>;
}

/** A private key of P-256 or Ed25519, as PKCS #8 PEM text or as a JWK, or else a function that signs. */
export type OwnerSigner = string | (PublicKey & { d?: string }) | SigningFunction;

/** As long as a signature, for checking an entry's size before it is signed. */
const BLANK = new Uint8Array(64);

/** Gives the same signed bytes for the same entry, so that sending it again never makes a second entry. */
export class EntrySigner {
  readonly #key: OwnerKey;
  readonly #sign: SigningFunction['sign'];
  readonly #header: string;
  /** A caller's function may sign differently each time, so its latest signatures are kept, by the entry's hash. */
  readonly #signatures = new LRUCache<string, Promise<Uint8Array>>({ max: 5 * LIMITS.batchEntries });
  #isProven = false;

  private constructor({ publicKey, sign }: SigningFunction) {
    this.#key = readOwnerKey(publicKey);
    this.#sign = sign;
    // This header must never change, or a retry by a later release would give other bytes.
    const header = { alg: this.#key.curve === 'P-256' ? 'ES256' : 'EdDSA', kid: this.#key.thumbprint };
    this.#header = base64urlnopad.encode(encodeUtf8(JSON.stringify(header)));
  }

  static async from(signer: OwnerSigner): Promise<EntrySigner> {
    try {
      if (typeof signer === 'object' && signer !== null && 'sign' in signer)
        return new EntrySigner({ publicKey: signer.publicKey, sign: (data) => signer.sign(data) });
      return new EntrySigner(signingFunctionOf(typeof signer === 'string' ? await jwkIn(signer) : signer));
    } catch (error) {
      throw about('cannot sign with this key', error);
    }
  }

  /** Throws what `sign` would throw because of the entry. */
  check(canonical: Uint8Array): void {
    const entry = parseEntry(canonical) as JsonObject;
    if (Object.hasOwn(entry, 'signature')) throw alreadySigned();
    if (canonical.length > LIMITS.entryBytes / 2) this.#withSignature(canonical, BLANK);
  }

  /** Takes and returns an entry's canonical bytes. */
  async sign(canonical: Uint8Array): Promise<Uint8Array> {
    this.check(canonical);
    const hash = toHex(hashLeaf(canonical));
    let signature = this.#signatures.get(hash);
    if (!signature) {
      signature = this.#signatureOf(canonical);
      this.#signatures.set(hash, signature);
      signature.catch(() => this.#signatures.delete(hash));
    }
    return this.#withSignature(canonical, await signature);
  }

  /** Signs a batch. An error names the entry, counting from 1. */
  async signAll(entries: readonly Uint8Array[]): Promise<Uint8Array[]> {
    const signed: Uint8Array[] = [];
    for (const entry of entries)
      signed.push(await this.sign(entry).catch((error) => Promise.reject(about(`entry ${signed.length + 1}`, error))));
    return signed;
  }

  async #signatureOf(canonical: Uint8Array): Promise<Uint8Array> {
    const bytes = await this.#sign(signingInput(this.#header, canonical));
    if (!(bytes instanceof Uint8Array) || bytes.length !== 64)
      throw badKey('the signer must return a Uint8Array of 64 bytes; for ES256 that is r || s, not DER');
    // A log takes any signature on an entry that nobody owns, so a wrong key would otherwise go unnoticed.
    const signature = { header: this.#header, curve: this.#key.curve, kid: undefined, bytes };
    this.#isProven ||= await verifyPortably(this.#key, signature, decodeUtf8(canonical));
    if (!this.#isProven) throw badKey("the signer's signature does not verify under its public key");
    return Uint8Array.from(bytes);
  }

  #withSignature(canonical: Uint8Array, signature: Uint8Array): Uint8Array {
    const entry = parseEntry(canonical) as JsonObject;
    try {
      return canonicalEntry(
        JSON.stringify({ ...entry, signature: `${this.#header}..${base64urlnopad.encode(signature)}` }),
      );
    } catch (error) {
      throw about('with its signature', error);
    }
  }
}

/** Both kinds of signature are deterministic: Ed25519 by design, and ECDSA by RFC 6979. */
function signingFunctionOf(jwk: unknown): SigningFunction {
  if (!isJsonObject(jwk) || jwk.d === undefined)
    throw badKey('expected a private key as PKCS #8 PEM text or as a JWK with "d", or else { publicKey, sign }');
  const { d, ...publicKey } = jwk;
  const { curve } = readOwnerKey(publicKey);
  const secret = readKeyBytes(d, 'd');
  return {
    publicKey,
    sign: (data) =>
      curve === 'P-256' ? p256.sign(data, secret, { extraEntropy: false, lowS: true }) : ed25519.sign(data, secret),
  };
}

async function jwkIn(text: string): Promise<unknown> {
  if (text.trimStart().startsWith('{')) return parseEntry(encodeUtf8(text));
  for (const algorithm of ['ES256', 'Ed25519']) {
    const key = await importPKCS8(text.trim(), algorithm, { extractable: true }).catch(() => undefined);
    if (key) return exportJWK(key);
  }
}
