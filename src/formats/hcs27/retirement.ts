// In a retirement, a log's key says where the keys before it stopped signing, and which of them are revoked. The new key
// signs it, because the old one may be in a thief's hands. docs/verifying.md gives the format.
import { VerificationError } from '../../errors.js';
import { sameHash } from '../merkle/hash.js';
import { toBase64 } from './encoding.js';
import { checkJwsSignature, decodeJws, type Sign, signJws } from './jws.js';
import { COORDINATE, importKeys, type KeySet, type PublicKey, type TrustedKey, thumbprint } from './keys.js';

const TYPE = 'treering-retirement+jwt';
/** This many thumbprints fit in a JWS. */
export const MAX_REVOKED = 100;

export interface Retirement {
  raid: string;
  /** The size and root of the last tree that an earlier key signed */
  treeSize: bigint;
  root: Uint8Array;
  /** The thumbprints of all the earlier keys that are revoked */
  revoked: string[];
}

/** A key that the log has retired signed a tree that it may not vouch for. */
export class RetiredKeyError extends VerificationError {
  /** The message without its advice */
  readonly reason: string;

  constructor(reason: string, advice = '') {
    super('key', reason + advice);
    this.reason = reason;
  }
}

/** A revoked key signed a tree within its bound. That shows nothing, and an honest log may have signed it long ago. */
export class RevokedKeyError extends RetiredKeyError {}

export function signRetirement(
  { raid, treeSize, root, revoked }: Retirement,
  { kid, sign }: { kid: string; sign: Sign },
): Promise<string> {
  return signJws({ kid, typ: TYPE }, { raid, revoked, rootHash: toBase64(root), treeSize: String(treeSize) }, sign);
}

/** Returns a key's retirement, if it has one. Throws a `VerificationError` unless that very key signed it. */
export async function retirementOn(key: PublicKey): Promise<Retirement | undefined> {
  if (key.retirement === undefined) return;
  const jws = String(key.retirement);
  const { kid, header, payload } = decodeJws(jws, 'retirement');
  header.constant('typ', TYPE);
  header.constant('kid', await thumbprint(key));
  await checkJwsSignature(jws, kid, await importKeys({ keys: [{ ...key, kid }] }));
  const revoked = payload.read('revoked', `an array of at most ${MAX_REVOKED} thumbprints`, (value) =>
    Array.isArray(value) && value.length <= MAX_REVOKED && value.every(isThumbprint) ? value : undefined,
  );
  return {
    raid: payload.text('raid'),
    treeSize: payload.size('treeSize'),
    root: payload.base64Hash('rootHash'),
    revoked,
  };
}

function isThumbprint(value: unknown): value is string {
  return typeof value === 'string' && COORDINATE.test(value);
}

/** Throws unless a key whose signature has been checked may vouch for this tree. Heads and receipts both go through it. */
export function checkKeyMayVouch(
  { thumbprint: name, limits = [], isContested }: TrustedKey,
  { treeSize, root, raid }: { treeSize: bigint; root: Uint8Array; raid?: string | undefined },
): void {
  if (isContested)
    throw new VerificationError('key', `the key ${name} is in doubt, because an earlier key endorsed two successors`);
  // A thief chooses the `raid` in a head, so one that no limit names is held to all of them.
  const ofThisLog = limits.filter((limit) => limit.raid === raid);
  for (const limit of ofThisLog.length > 0 ? ofThisLog : limits) {
    const retired = `the key ${name} was retired at size ${limit.treeSize}`;
    if (treeSize > limit.treeSize) throw new RetiredKeyError(`${retired}, and cannot vouch for size ${treeSize}`);
    if (treeSize === limit.treeSize && !sameHash(root, limit.root))
      throw new RetiredKeyError(`${retired}, when the log had another root than ${toBase64(root)}`);
    if (limit.isRevoked)
      throw new RevokedKeyError(
        `the key ${name} is revoked`,
        '; "treering prove --renew" gets a proof under the current key',
      );
  }
}

/** The same keys with none revoked, for an old head that is also checked against a tree which a believed key signed. */
export function withoutRevocations(keys: KeySet): KeySet {
  const pardon = (key: TrustedKey): TrustedKey =>
    key.limits ? { ...key, limits: key.limits.map((limit) => ({ ...limit, isRevoked: false })) } : key;
  return new Map([...keys].map(([kid, key]) => [kid, pardon(key)]));
}
