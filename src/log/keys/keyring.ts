import { TreeringError, VerificationError } from '../../errors.js';
import { toBase64 } from '../../formats/hcs27/encoding.js';
import { checkHead, decodeHead, signHead } from '../../formats/hcs27/head.js';
import { decodeJws, type Sign } from '../../formats/hcs27/jws.js';
import { revokedIn, trustKeys } from '../../formats/hcs27/key-chain.js';
import { type KeySet, type PublicKey, thumbprint } from '../../formats/hcs27/keys.js';
import type { Head } from '../../formats/hcs27/proofs.js';
import { withoutRevocations } from '../../formats/hcs27/retirement.js';
import { claimsToBeNotice, isNotice, signNotice } from '../../formats/rules/notice.js';
import { damaged } from '../../store/damage.js';
import type { StoredHead } from '../../store/store.js';
import type { LogKey, RecordCache, Records } from '../records/records.js';
import { checkedSign, type Signer } from './signer.js';

/** A head of this log. `wire` is the form that is served, and the other fields are decoded from it. */
export interface SignedHead {
  wire: Head;
  root: Uint8Array;
  kid: string;
  timestamp: number;
}

export interface SigningKey {
  kid: string;
  sign: Sign;
}

export type NoticeContent = Parameters<typeof signNotice>[0];

/** The log's stored heads and notices are its history, so `keys` has none revoked, and `revoked` lists those. */
interface VerifyingKeys {
  /** The key records that these were made from */
  text: string;
  records: Records;
  keys: KeySet;
  revoked: string[];
}

/** Finds the private key for a `kid`, or throws. */
export type FindSigner = (kid: string, records: Records) => Promise<Signer>;

export async function logKeyOf(publicKey: PublicKey): Promise<LogKey> {
  const { x, y } = publicKey as Required<PublicKey>;
  return { kty: 'EC', crv: 'P-256', x, y, kid: await thumbprint(publicKey), alg: 'ES256', use: 'sig' };
}

/** Signs heads and notices with the log's newest key, and checks stored ones against all its keys. */
export class Keyring {
  readonly #records: RecordCache;
  readonly #findSigner: FindSigner | undefined;
  #signing: SigningKey | undefined;
  #verifying: VerifyingKeys | undefined;

  constructor(records: RecordCache, findSigner?: FindSigner) {
    this.#records = records;
    this.#findSigner = findSigner;
  }

  /** Returns the log's newest key. Throws if its private half is not at hand. */
  async signingKey(): Promise<SigningKey> {
    const records = await this.#records.current();
    const { kid } = records.keys.at(-1) as LogKey;
    if (this.#signing?.kid === kid) return this.#signing;
    if (!this.#findSigner) throw new TreeringError('read_only', 'this log is read-only');
    const signer = await this.#findSigner(kid, records);
    const sign = checkedSign(signer);
    const found = await thumbprint(signer.publicKey);
    if (found !== kid) {
      const problem = `the database signs with the key ${kid}, but the key at hand is ${found}`;
      throw new TreeringError('cannot_open', `${problem}; they do not belong together`);
    }
    this.#signing = { kid, sign };
    return this.#signing;
  }

  async sign(treeSize: number, root: Uint8Array, timestamp: number, key?: SigningKey): Promise<SignedHead> {
    const { kid, sign } = key ?? (await this.signingKey());
    const { origin, raid } = (await this.#records.current()).identity;
    const rootHash = toBase64(root);
    const rootSignature = await signHead({ kid, raid, origin, timestamp, treeSize, rootHash }, sign);
    return { wire: { treeSize: String(treeSize), rootHash, rootSignature, treeVersion: 1 }, root, kid, timestamp };
  }

  /** Checks that this log signed a stored head, and at that size. */
  async verify({ treeSize, signature }: StoredHead): Promise<SignedHead> {
    try {
      const { root, kid } = decodeHead(signature);
      const records = await this.#records.withKey(kid);
      const { origin, raid } = records.identity;
      const signed = await checkHead(
        { treeSize: BigInt(treeSize), root, signature },
        (await this.#keysIn(records)).keys,
        origin,
      );
      if (signed.raid !== raid) throw new VerificationError('origin', 'it was signed for another log');
      const wire: Head = {
        treeSize: String(treeSize),
        rootHash: toBase64(root),
        rootSignature: signature,
        treeVersion: 1,
      };
      return { wire, root, kid: signed.kid, timestamp: signed.timestamp };
    } catch (error) {
      throw error instanceof VerificationError ? damaged(`the head of size ${treeSize}: ${error.message}`) : error;
    }
  }

  /** Returns the canonical bytes of a notice, for the entry at `leafIndex`. */
  async signNotice(content: NoticeContent, leafIndex: number, key: SigningKey): Promise<Uint8Array> {
    const { raid } = (await this.#records.current()).identity;
    return signNotice(content, leafIndex, { ...key, raid });
  }

  /** Returns the `kid` of the key that signed a parsed entry, if that entry is a notice of this log. */
  async noticeKid(entry: unknown, leafIndex: number): Promise<string | undefined> {
    if (!claimsToBeNotice(entry, leafIndex)) return;
    let kid: string;
    try {
      // `decodeJws` wants a payload, for which "e30" is the empty object.
      kid = decodeJws((entry.signature as string).replace('..', '.e30.'), 'the signature').kid;
    } catch {
      return;
    }
    const records = await this.#records.withKey(kid);
    const issuer = { raid: records.identity.raid, keys: (await this.#keysIn(records)).keys };
    return (await isNotice(entry, leafIndex, issuer)) ? kid : undefined;
  }

  async isRevoked(kid: string): Promise<boolean> {
    return (await this.#keysIn(await this.#records.current())).revoked.includes(kid);
  }

  async #keysIn(records: Records): Promise<VerifyingKeys> {
    const known = this.#verifying;
    if (known?.records === records) return known;
    // Other records change every second, and a long chain of keys takes many signatures to check.
    const text = JSON.stringify(records.keys);
    this.#verifying = { text, ...(known?.text === text ? known : await importLogKeys(records.keys)), records };
    return this.#verifying;
  }
}

async function importLogKeys(stored: LogKey[]): Promise<Pick<VerifyingKeys, 'keys' | 'revoked'>> {
  for (const key of stored) {
    if ((await thumbprint(key)) !== key.kid) throw damaged(`the public key ${key.kid} has changed`);
  }
  const keys = await trustKeys({ keys: stored }, { skipsDamage: true });
  return { keys: withoutRevocations(keys), revoked: revokedIn(keys) };
}

export function unixTime(): number {
  return Math.floor(Date.now() / 1000);
}
