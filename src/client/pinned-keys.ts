import { quote, TreeringError, VerificationError } from '../errors.js';
import { checkHead, decodeHead, type Signature } from '../formats/hcs27/head.js';
import { decodeJws } from '../formats/hcs27/jws.js';
import { mergeKeys, trustKeys } from '../formats/hcs27/key-chain.js';
import { es256KeysIn, importKeys, type Jwks, type KeySet, type PublicKey } from '../formats/hcs27/keys.js';
import type { TreeClaim } from '../formats/hcs27/proofs.js';
import { RetiredKeyError, RevokedKeyError, withoutRevocations } from '../formats/hcs27/retirement.js';
import { withEndorsedKeys } from '../verify/evidence.js';
import { SUCCESSORS_EVIDENCE, type SuccessorsEvidence } from '../verify/successors.js';
import { isFalse, notYet } from './refusal.js';
import type { Transport } from './transport.js';

/** The log is asked for news of its keys at most this often, unless a head names an unknown key. */
const REFRESH_MS = 60_000;

/** A key of the log has endorsed two successors. Anyone can check `evidence` with `verify`. */
export class SuccessorsError extends VerificationError {
  readonly evidence: SuccessorsEvidence;

  constructor(evidence: SuccessorsEvidence) {
    const { kid } = decodeJws(evidence.successors[0].endorsement as string, 'endorsement');
    super('key', `the key ${quote(kid)} endorsed two successors, so it has leaked or the log has forked`);
    this.evidence = evidence;
  }
}

interface Pinned {
  listed: PublicKey[];
  keys: KeySet;
}

/**
 * The keys of one log: given by the user or pinned at first contact, and from then on only those that they endorse.
 * A retirement that has been seen is kept, whatever the log serves later.
 */
export class PinnedKeys {
  /** Goes up whenever something is learned, after which a head that has passed may fail. */
  version = 0;
  readonly #transport: Transport;
  readonly #origin: string | undefined;
  readonly #given: PublicKey[] | undefined;
  readonly #remembered: PublicKey[];
  #pinned: Promise<Pinned> | undefined;
  /** The log that the first head named. One key may sign for several. */
  #first: Signature | undefined;
  #refreshed: { at: number; done: Promise<void> } | undefined;
  /** Nothing shows which of two successors is the log's, so no head is taken after this. */
  #alarm: SuccessorsEvidence | undefined;

  /** `remembered` are endorsed keys from an earlier run. They count if endorsements lead to them from the given ones. */
  constructor(transport: Transport, given: unknown, origin: string | undefined, remembered?: Jwks) {
    this.#remembered = remembered?.keys ?? [];
    this.#transport = transport;
    this.#origin = origin;
    if (given !== undefined) this.#given = es256KeysIn(given);
  }

  /** Holds later heads to the log that signed an earlier one. */
  expectLogOf(earlier: Signature): void {
    this.#first = earlier;
  }

  async jwks(): Promise<Jwks> {
    return structuredClone({ keys: (await this.#current()).listed });
  }

  async keySet(): Promise<KeySet> {
    return (await this.#current()).keys;
  }

  /** Checks a head's signature. A key that the log does not list yet gives `pending`, since the list may be cached. */
  check(claim: TreeClaim): Promise<Signature> {
    return this.#check(claim, (keys) => keys);
  }

  /** Like `check`, but a revoked key passes. The caller must prove the head to be a prefix of one that `check` took. */
  checkPast(claim: TreeClaim): Promise<Signature> {
    return this.#check(claim, withoutRevocations);
  }

  /** Whether a head would pass `check`, were its key not revoked. Throws what `check` would for any other fault. */
  isRevoked(claim: TreeClaim): Promise<boolean> {
    return this.check(claim).then(
      () => false,
      (error) => error instanceof RevokedKeyError || Promise.reject(error),
    );
  }

  /** Like `check`, and also gives the keys with which the log's notices are to be checked. */
  async signerOf(claim: TreeClaim): Promise<{ signature: Signature; keys: KeySet }> {
    return { signature: await this.check(claim), keys: await this.keySet() };
  }

  /**
   * Takes in what the log now says of its keys, since a revocation shows in no head. If the log gives no valid list, the
   * keys stay as they are, as they would with a stale one.
   */
  refresh(raid: string | undefined): Promise<void> {
    if (!this.#refreshed || performance.now() - this.#refreshed.at >= REFRESH_MS) {
      const done = this.#served().then(
        (served) => this.#merge(served, this.#first?.raid ?? raid),
        (error) => (error instanceof TreeringError ? undefined : Promise.reject(error)),
      );
      this.#refreshed = { at: performance.now(), done };
    }
    return this.#refreshed.done;
  }

  async #check(claim: TreeClaim, adjust: (keys: KeySet) => KeySet): Promise<Signature> {
    const { listed } = await this.#current();
    const claimed = claim.signature === undefined ? undefined : decodeHead(claim.signature);
    const newest = listed.at(-1) as PublicKey;
    const isOld = newest.endorsement !== undefined && newest.kid !== claimed?.kid;
    if (isOld && listed.some(({ kid }) => kid === claimed?.kid)) await this.refresh(claimed?.raid);
    const attempt = async (): Promise<Signature> => {
      if (this.#alarm) throw new SuccessorsError(this.#alarm);
      return checkHead(claim, adjust(await this.keySet()), this.#origin);
    };
    const signature = await attempt().catch(async (error) => {
      const isUnknownKey = error instanceof VerificationError && error.step === 'key';
      if (!isUnknownKey || error instanceof RetiredKeyError || this.#alarm) throw error;
      await this.#follow(claimed as Signature);
      return attempt();
    });
    this.#first ??= signature;
    if (signature.raid !== this.#first.raid || signature.origin !== this.#first.origin) {
      const logs = `${quote(signature.raid)} of ${quote(signature.origin)}, not ${quote(this.#first.raid)}`;
      throw new VerificationError('origin', `the head was signed for the log ${logs}`);
    }
    return signature;
  }

  #current(): Promise<Pinned> {
    this.#pinned ??= this.#pin().catch((error) => {
      this.#pinned = undefined;
      throw error;
    });
    return this.#pinned;
  }

  async #pin(): Promise<Pinned> {
    const listed = this.#given ?? (await this.#served(trustKeys));
    const pinned = { listed, keys: await trustKeys({ keys: listed }) };
    if (!this.#given) this.#refreshed = { at: performance.now(), done: Promise.resolve() };
    const rival = listed.find(({ kid = '', endorsement }) => endorsement && pinned.keys.get(kid)?.isContested);
    const endorsement = (rival ?? this.#remembered.at(-1))?.endorsement;
    if (endorsement === undefined) return pinned;
    const raid = (rival ? undefined : this.#first?.raid) ?? decodeJws(endorsement, 'endorsement').payload.text('raid');
    return this.#merged(pinned, this.#remembered, raid);
  }

  async #follow({ kid: wanted, raid: claimedRaid }: Signature): Promise<void> {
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
    await this.#merge(served, raid);
  }

  /** Merges run one after another, or the later of two could undo what the earlier has learned. */
  async #merge(served: PublicKey[], raid: string | undefined): Promise<void> {
    const before = this.#current();
    const after = before.then((pinned) => this.#merged(pinned, served, raid));
    this.#pinned = after.catch(() => before);
    await after;
  }

  async #merged(pinned: Pinned, served: PublicKey[], raid: string | undefined): Promise<Pinned> {
    const { keys: listed, rivals } = await mergeKeys(pinned.listed, served, raid);
    if (rivals)
      this.#alarm ??= withEndorsedKeys<SuccessorsEvidence>(
        { type: SUCCESSORS_EVIDENCE, successors: rivals },
        { keys: listed },
      );
    const isSame = listed.every((key, i) => key === pinned.listed[i]);
    const merged = isSame ? pinned : { listed, keys: await trustKeys({ keys: listed }) };
    if (rivals || !isSame) this.version++;
    return merged;
  }

  async #served(check: (jwks: unknown) => Promise<KeySet> = importKeys): Promise<PublicKey[]> {
    const jwks = await this.#transport.json('.well-known/jwks.json');
    try {
      await check(jwks);
      return es256KeysIn(jwks);
    } catch (error) {
      throw error instanceof TreeringError
        ? new VerificationError('key', `the log's JWKS is wrong: ${error.message}`)
        : error;
    }
  }
}
