// A log's keys form a chain, in which each endorses the next. Only a later key can limit an earlier one, so a thief who
// holds a retired key can neither lift its limit nor revoke the keys that came after it.
import { quote, VerificationError } from '../../errors.js';
import { type Succession, successionOf } from './endorsement.js';
import {
  badKeys,
  es256KeysIn,
  importKeys,
  type KeyLimit,
  type KeySet,
  MAX_KEYS,
  type PublicKey,
  type TrustedKey,
  thumbprint,
} from './keys.js';
import { type Retirement, retirementOn } from './retirement.js';

/** Two keys that one key has endorsed for the same log. */
export type Rivals = [PublicKey, PublicKey];

interface Link extends Succession {
  jwk: PublicKey;
  retirement?: Retirement | undefined;
}

/** The endorsements among some keys. A key has at most one successor in a log, and any other is a rival. */
class Chain {
  readonly rivals: [Link, Link][] = [];
  /** By the predecessor's thumbprint, and then by `raid` */
  readonly #links = new Map<string, Map<string, Link>>();

  /** Returns false if the predecessor already has another successor. */
  add(link: Link): boolean {
    const { thumbprint: predecessor } = link.predecessor;
    const byLog = this.#links.get(predecessor) ?? new Map<string, Link>();
    const first = byLog.get(link.raid) ?? link;
    this.#links.set(predecessor, byLog.set(link.raid, first));
    if (first.successor !== link.successor) this.rivals.push([first, link]);
    return first.successor === link.successor;
  }

  /** The links that lead on from a key, in order. Stolen keys may endorse each other in a circle. */
  after(key: string, raid: string): Link[] {
    const links = new Set<Link>();
    let link = this.#links.get(key)?.get(raid);
    while (link && link.successor !== key && !links.has(link)) {
      links.add(link);
      link = this.#links.get(link.successor)?.get(raid);
    }
    return [...links];
  }

  /** The smallest bound holds. The newest retirement alone says what is revoked, since an older key may be stolen. */
  limitsOn(key: string): KeyLimit[] {
    return [...(this.#links.get(key)?.keys() ?? [])].flatMap((raid) => {
      const said = this.after(key, raid).flatMap(({ retirement }) => (retirement?.raid === raid ? retirement : []));
      if (said.length === 0) return [];
      const { treeSize, root } = said.reduce((least, next) => (next.treeSize < least.treeSize ? next : least));
      return { raid, treeSize, root, isRevoked: said[said.length - 1].revoked.includes(key) };
    });
  }
}

/**
 * Imports the keys of a JWKS, each with the limits that the later ones set on it. A damaged retirement is an error, since
 * ignoring it would lift a limit. With `skipsDamage` it is ignored, so that a log can still open and be checked.
 */
export async function trustKeys(jwks: unknown, { skipsDamage = false } = {}): Promise<KeySet> {
  const keys = await importKeys(jwks);
  const chain = new Chain();
  for (const jwk of es256KeysIn(jwks)) {
    const retirement = await retirementOn(jwk).catch((error) => {
      if (!(error instanceof VerificationError)) throw error;
      if (!skipsDamage)
        throw badKeys(`the retirement on the key with kid ${quote(jwk.kid)} is damaged: ${error.message}`);
      return undefined;
    });
    const succession = await successionOf(jwk, keys);
    if (succession) chain.add({ ...succession, jwk, retirement });
  }
  const rivals = chain.rivals.flat().flatMap((link) => [link, ...chain.after(link.successor, link.raid)]);
  const contested = new Set(rivals.map(({ successor }) => successor));
  const limited = (key: TrustedKey): TrustedKey => {
    const limits = chain.limitsOn(key.thumbprint);
    return { ...key, ...(limits.length > 0 && { limits }), isContested: contested.has(key.thumbprint) };
  };
  return new Map([...keys].map(([kid, key]) => [kid, limited(key)]));
}

/** The thumbprints of the keys that are revoked. */
export function revokedIn(keys: KeySet): string[] {
  return [...keys.values()]
    .filter(({ limits }) => limits?.some(({ isRevoked }) => isRevoked))
    .map((key) => key.thumbprint);
}

/**
 * Adds to the `known` keys what the log `raid` serves: endorsed keys, and retirements. Nothing that is known is ever taken
 * away, so a stale or stripped key set changes nothing. A second successor of a key is not taken in, and is reported.
 */
export async function mergeKeys(
  known: readonly PublicKey[],
  served: readonly PublicKey[],
  raid: string | undefined,
): Promise<{ keys: PublicKey[]; rivals: Rivals | undefined }> {
  const merged = [...known];
  const trusted = new Map(await trustKeys({ keys: known }));
  const thumbprints = await Promise.all(known.map(thumbprint));
  const chain = new Chain();
  const isChained = async (jwk: PublicKey): Promise<boolean> => {
    const succession = await successionOf(jwk, trusted);
    if (!succession || succession.raid !== raid) return false;
    // A thief must not get round a key's retirement by endorsing a successor for a made-up log.
    const { limits } = succession.predecessor;
    return (limits?.some((limit) => limit.raid === raid) ?? true) && chain.add({ ...succession, jwk });
  };
  const wasChained: boolean[] = [];
  for (const jwk of known) wasChained.push(await isChained(jwk));

  for (const jwk of served) {
    const kid = await thumbprint(jwk);
    let at = thumbprints.indexOf(kid);
    const isNews = at < 0 || jwk.endorsement !== merged[at].endorsement;
    if (isNews && (await isChained(jwk))) {
      if (!trusted.has(kid) && merged.length < MAX_KEYS) {
        const { retirement: _unchecked, ...endorsed } = jwk;
        at = merged.push({ ...endorsed, kid }) - 1;
        thumbprints.push(kid);
        for (const [name, key] of await importKeys({ keys: [merged[at]] })) trusted.set(name, key);
      } else if (at >= 0 && !wasChained[at]) merged[at] = { ...merged[at], endorsement: jwk.endorsement };
      wasChained[at] = true;
    }
    if (at >= 0 && (await addsTo(merged[at], jwk, raid))) merged[at] = { ...merged[at], retirement: jwk.retirement };
  }
  const [rivals] = chain.rivals;
  return { keys: merged, rivals: rivals && [rivals[0].jwk, rivals[1].jwk] };
}

/** Whether `served` has the key's first retirement, or one with the same bound that revokes more. */
async function addsTo(known: PublicKey, served: PublicKey, raid: string | undefined): Promise<boolean> {
  if (served.retirement === known.retirement) return false;
  const next = await retirementOn(served).catch((error) =>
    error instanceof VerificationError ? undefined : Promise.reject(error),
  );
  if (!next || next.raid !== raid) return false;
  const old = await retirementOn(known);
  if (!old) return true;
  const revokesMore =
    next.revoked.length > old.revoked.length && old.revoked.every((key) => next.revoked.includes(key));
  return revokesMore && next.treeSize === old.treeSize;
}
