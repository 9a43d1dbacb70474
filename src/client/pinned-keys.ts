import { quote, TreeringError, VerificationError } from '../errors.js';
import { followEndorsements } from '../formats/hcs27/endorsement.js';
import { checkHead, decodeHead, type Signature } from '../formats/hcs27/head.js';
import { es256KeysIn, importKeys, type Jwks, type KeySet, type PublicKey, thumbprint } from '../formats/hcs27/keys.js';
import type { TreeClaim } from '../formats/hcs27/proofs.js';
import type { Transport } from './transport.js';

/** The keys of one log: given by the user or pinned at first contact, and from then on only those that they endorse. */
export class PinnedKeys {
  readonly #transport: Transport;
  readonly #origin: string | undefined;
  #listed: PublicKey[] | undefined;
  #keys: Promise<KeySet> | undefined;
  /** The log that the first head named. One key may sign for several. */
  #first: Signature | undefined;

  constructor(transport: Transport, given: unknown, origin: string | undefined) {
    this.#transport = transport;
    this.#origin = origin;
    if (given !== undefined) this.#listed = es256KeysIn(given);
  }

  /** Holds later heads to the log that signed an earlier one. */
  expectLogOf(earlier: Signature): void {
    this.#first = earlier;
  }

  async jwks(): Promise<Jwks> {
    await this.#load();
    return structuredClone({ keys: this.#listed as PublicKey[] });
  }

  async check(claim: TreeClaim): Promise<Signature> {
    let keys = await this.#load();
    const claimed = claim.signature === undefined ? undefined : decodeHead(claim.signature);
    if (claimed && !keys.has(claimed.kid)) keys = await this.#follow(this.#first?.raid ?? claimed.raid);
    const signature = await checkHead(claim, keys, this.#origin);
    this.#first ??= signature;
    if (signature.raid !== this.#first.raid || signature.origin !== this.#first.origin) {
      const logs = `${quote(signature.raid)} of ${quote(signature.origin)}, not ${quote(this.#first.raid)}`;
      throw new VerificationError('origin', `the head was signed for the log ${logs}`);
    }
    return signature;
  }

  #load(): Promise<KeySet> {
    this.#keys ??= (async () => {
      this.#listed ??= await this.#served();
      return importKeys({ keys: this.#listed });
    })().catch((error) => {
      this.#keys = undefined;
      throw error;
    });
    return this.#keys;
  }

  async #follow(raid: string | undefined): Promise<KeySet> {
    const served = await this.#served();
    const known = await this.#load();
    const keys = await followEndorsements(known, { keys: served }, raid);
    for (const key of served) {
      const kid = await thumbprint(key);
      const isNew = keys.has(kid) && !known.has(kid) && !this.#listed?.some((listed) => listed.kid === kid);
      if (isNew) this.#listed?.push({ ...key, kid });
    }
    this.#keys = Promise.resolve(keys);
    return keys;
  }

  async #served(): Promise<PublicKey[]> {
    const jwks = await this.#transport.json('.well-known/jwks.json');
    try {
      await importKeys(jwks);
      return es256KeysIn(jwks);
    } catch (error) {
      throw error instanceof TreeringError
        ? new VerificationError('key', `the log's JWKS is wrong: ${error.message}`)
        : error;
    }
  }
}
