import { quote, TreeringError, VerificationError } from '../errors.js';
import { followEndorsements } from '../formats/hcs27/endorsement.js';
import { checkHead, decodeHead, type Signature } from '../formats/hcs27/head.js';
import { es256KeysIn, importKeys, type Jwks, type KeySet, type PublicKey, thumbprint } from '../formats/hcs27/keys.js';
import type { TreeClaim } from '../formats/hcs27/proofs.js';
import { isFalse, notYet } from './refusal.js';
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
    await this.keySet();
    return structuredClone({ keys: this.#listed as PublicKey[] });
  }

  /** Checks a head's signature. A key that the log does not list yet gives `pending`, since the list may be cached. */
  async check(claim: TreeClaim): Promise<Signature> {
    const signature = await checkHead(claim, await this.keySet(), this.#origin).catch(async (error) => {
      if (!(error instanceof VerificationError) || error.step !== 'key') throw error;
      return checkHead(claim, await this.#follow(decodeHead(claim.signature as string)), this.#origin);
    });
    this.#first ??= signature;
    if (signature.raid !== this.#first.raid || signature.origin !== this.#first.origin) {
      const logs = `${quote(signature.raid)} of ${quote(signature.origin)}, not ${quote(this.#first.raid)}`;
      throw new VerificationError('origin', `the head was signed for the log ${logs}`);
    }
    return signature;
  }

  /** Like `check`, and also gives the keys with which the log's notices are to be checked. */
  async signerOf(claim: TreeClaim): Promise<{ signature: Signature; keys: KeySet }> {
    return { signature: await this.check(claim), keys: await this.keySet() };
  }

  keySet(): Promise<KeySet> {
    this.#keys ??= (async () => {
      this.#listed ??= await this.#served();
      return importKeys({ keys: this.#listed });
    })().catch((error) => {
      this.#keys = undefined;
      throw error;
    });
    return this.#keys;
  }

  async #follow({ kid: wanted, raid: claimedRaid }: Signature): Promise<KeySet> {
    const raid = this.#first?.raid ?? claimedRaid;
    const served = await this.#transport.poll(async () => {
      const listed = await this.#served().catch((error) =>
        Promise.reject(isFalse(error) ? error : notYet('the log does not list its keys', error)),
      );
      // No endorsement can lead to the key of another log, so waiting for that key would be of no use.
      return (raid !== claimedRaid || (await importKeys({ keys: listed })).has(wanted)) && listed;
    });
    if (!served)
      throw new TreeringError('pending', `the log does not list the key ${quote(wanted)} that signed its head`);
    const known = await this.keySet();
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
