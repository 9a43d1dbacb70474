import type { KeyObject } from 'node:crypto';
import { TreeringError } from '../../errors.js';
import { signEndorsement } from '../../formats/hcs27/endorsement.js';
import { MAX_KEYS } from '../../formats/hcs27/keys.js';
import { type Clock, SYSTEM_CLOCK } from '../../io/clock.js';
import type { Store } from '../../store/store.js';
import { type LogKey, publishRecord, RECORD_NAMES, RecordCache } from '../records/records.js';
import { GuardFolder, type Guards } from '../safety/guard-folder.js';
import { expectAbleToSign } from '../safety/safety.js';
import type { KeyFolder } from './key-folder.js';
import { Keyring, logKeyOf, unixTime } from './keyring.js';
import { checkedSign, generateKey, signerOf } from './signer.js';
import { signerIn, wrapKey } from './wrapped-keys.js';

/** Makes `key` the one that signs, endorsed by the one before. A running server follows by itself. */
export async function rotateKey(
  store: Store,
  folder: KeyFolder,
  key: KeyObject = generateKey(),
  { clock = SYSTEM_CLOCK, guards = new GuardFolder(folder) }: { clock?: Clock; guards?: Guards } = {},
): Promise<LogKey> {
  folder.expectOwner();
  const records = new RecordCache(store, clock);
  // An endorsement is a signature too: two copies of a log must not each name a successor.
  await expectAbleToSign(store, records, guards);
  const current = await records.current();
  const { identity, keys } = current;
  if (keys.length >= MAX_KEYS)
    throw new TreeringError('invalid_argument', `the log has had its limit of ${MAX_KEYS} keys`);
  const signer = signerOf(key);
  const next = await logKeyOf(signer.publicKey);
  if (keys.some(({ kid }) => kid === next.kid)) {
    throw new TreeringError('invalid_argument', `the log has already used the key ${next.kid}; bring a new one`);
  }
  // A JWK can pair a private half with the wrong public one, and the log could never sign again.
  await checkedSign(signer)(new Uint8Array(1)).catch(() => {
    throw new TreeringError('invalid_argument', "the key's private and public halves do not belong together");
  });

  const { kid, sign } = await new Keyring(records, (wanted) => signerIn(folder, wanted, current)).signingKey();
  const { origin, raid } = identity;
  next.endorsement = await signEndorsement({ kid, successor: next.kid, origin, raid, timestamp: unixTime() }, sign);
  // The private key goes first, so that a crash never leaves the log naming a key that it lacks.
  folder.saveKey(next.kid, key);
  if (store.isShared) {
    const wrapped = await wrapKey(key, folder.noteKey(identity));
    await store.swapRecord(RECORD_NAMES.wrappedKey(next.kid), undefined, JSON.stringify(wrapped));
  }
  if (await publishRecord(store, RECORD_NAMES.key(keys.length), undefined, next, clock)) return next;
  throw new TreeringError('invalid_argument', 'another rotation happened at the same time, and this one did not');
}
