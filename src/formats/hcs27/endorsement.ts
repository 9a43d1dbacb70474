// Key rotation, which HCS-27 does not specify. In an endorsement, the outgoing key signs the thumbprint of the next
// key.
import { VerificationError } from '../../errors.js';
import { checkJwsSignature, decodeJws, type Sign, signJws } from './jws.js';
import { es256KeysIn, importKeys, type KeySet, type PublicKey, thumbprint } from './keys.js';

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

/**
 * Returns the `trusted` keys, and each key of a log's JWKS that a chain of endorsements leads to from them. An
 * endorsement counts only if it was made for the log `raid`, so a key that two logs share does not make the other log's
 * later keys trusted.
 */
export async function followEndorsements(trusted: KeySet, jwks: unknown, raid: string | undefined): Promise<KeySet> {
  const keys = new Map(trusted);
  // A log lists its keys oldest first, so one pass follows the whole chain.
  for (const key of es256KeysIn(jwks)) {
    const successor = await endorsedThumbprint(key, keys, raid);
    if (successor === undefined || keys.has(successor)) continue;
    for (const [kid, imported] of await importKeys({ ...key, kid: successor })) keys.set(kid, imported);
  }
  return keys;
}

async function endorsedThumbprint(key: PublicKey, keys: KeySet, raid: string | undefined): Promise<string | undefined> {
  if (typeof key.endorsement !== 'string') return;
  try {
    const { kid, header, payload } = decodeJws(key.endorsement, 'endorsement');
    header.constant('typ', TYPE);
    await checkJwsSignature(key.endorsement, kid, keys);
    const successor = await thumbprint(key);
    return payload.text('successor') === successor && payload.text('raid') === raid ? successor : undefined;
  } catch (error) {
    if (!(error instanceof VerificationError)) throw error;
  }
}
