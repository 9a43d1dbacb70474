// Key rotation, which HCS-27 does not specify. In an endorsement, the outgoing key signs the thumbprint of the next
// key.
import { VerificationError } from '../../errors.js';
import { checkJwsSignature, decodeJws, type Sign, signJws } from './jws.js';
import { es256KeysIn, importKeys, type KeySet, type PublicKey, type TrustedKey, thumbprint } from './keys.js';

/** The `typ` differs from a head's "JWT", so that neither kind of JWS can be taken for the other. */
const TYPE = 'treering-endorsement+jwt';

interface Endorsement {
  /** The id of the outgoing key */
  kid: string;
  /** The thumbprint of the incoming key */
  successor: string;
  origin: string;
  raid: string;
  timestamp: number;
}

export function signEndorsement({ kid, successor, origin, raid, timestamp }: Endorsement, sign: Sign): Promise<string> {
  return signJws({ kid, typ: TYPE }, { origin, raid, successor, timestamp }, sign);
}

/** An endorsement whose signature has been checked. */
export interface Succession {
  predecessor: TrustedKey;
  /** The thumbprint of the endorsed key */
  successor: string;
  origin: string | undefined;
  raid: string;
}

/** Returns what a key's endorsement says, if one of `keys` signed it and it is of that key. */
export async function successionOf(key: PublicKey, keys: KeySet): Promise<Succession | undefined> {
  if (typeof key.endorsement !== 'string') return;
  try {
    const { kid, header, payload } = decodeJws(key.endorsement, 'endorsement');
    header.constant('typ', TYPE);
    // An endorsement names its signer by thumbprint, whatever `kid` the user has given that key.
    const signer = keys.get(kid) ?? [...keys.values()].find((trusted) => trusted.thumbprint === kid);
    const predecessor = await checkJwsSignature(key.endorsement, kid, signer ? new Map([[kid, signer]]) : keys);
    const successor = await thumbprint(key);
    payload.constant('successor', successor);
    return { predecessor, successor, origin: payload.optionalText('origin'), raid: payload.text('raid') };
  } catch (error) {
    if (!(error instanceof VerificationError)) throw error;
  }
}

/**
 * Returns the `trusted` keys, and each key of a log's JWKS that a chain of endorsements leads to from them. An
 * endorsement counts only if it was made for the log `raid`, so a key that two logs share does not make the other log's
 * later keys trusted. A key that is known to be retired has its successor already, and brings in no other.
 */
export async function followEndorsements(trusted: KeySet, jwks: unknown, raid: string | undefined): Promise<KeySet> {
  const keys = new Map(trusted);
  // A log lists its keys oldest first, so one pass follows the whole chain.
  for (const key of es256KeysIn(jwks)) {
    const succession = await successionOf(key, keys);
    if (!succession || succession.raid !== raid) continue;
    const { predecessor, successor } = succession;
    if (predecessor.limits || predecessor.isContested || keys.has(successor)) continue;
    for (const [kid, imported] of await importKeys({ ...key, kid: successor })) keys.set(kid, imported);
  }
  return keys;
}
