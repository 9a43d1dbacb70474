import { KeyObject } from 'node:crypto';
import { TreeringError } from '../../errors.js';
import { signEndorsement } from '../../formats/hcs27/endorsement.js';
import { MAX_KEYS } from '../../formats/hcs27/keys.js';
import { type Clock, SYSTEM_CLOCK } from '../../io/clock.js';
import type { Store } from '../../store/store.js';
import { type LogKey, publishRecord, RECORD_NAMES, RecordCache, type Records } from '../records/records.js';
import { GuardFolder, type Guards } from '../safety/guard-folder.js';
import { expectAbleToSign } from '../safety/safety.js';
import type { KeyFolder } from './key-folder.js';
import { Keyring, logKeyOf, unixTime } from './keyring.js';
import { type OutsideSigner, PrivateKeys } from './private-keys.js';
import { checkedSign, generateKey, signerOf } from './signer.js';
import { wrapKey } from './wrapped-keys.js';

/** A client reads 1 MiB of keys. The rest of that is room for two more, with the longest retirements. */
const MAX_KEYS_BYTES = 1000 * 1024;

/**
 * Makes `key` the one that signs, endorsed by the one before. A running server follows by itself, and then retires the
 * old key as retire.ts describes.
 */
export async function rotateKey(
  store: Store,
  folder: KeyFolder,
  key: KeyObject | OutsideSigner = generateKey(),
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
  if (JSON.stringify(keys).length > MAX_KEYS_BYTES)
    throw new TreeringError('invalid_argument', "the log's keys have reached the limit of what a client reads, 1 MiB");
  const signer = key instanceof KeyObject ? signerOf(key) : key;
  const next = await logKeyOf(signer.publicKey);
  if (keys.some(({ kid }) => kid === next.kid)) {
    throw new TreeringError('invalid_argument', `the log has already used the key ${next.kid}; bring a new one`);
  }
  // A JWK can pair a private half with the wrong public one, and the log could never sign again.
  await checkedSign(signer)(new Uint8Array(1)).catch((error) => {
    if (error instanceof TreeringError) throw error;
    throw new TreeringError('invalid_argument', "the key's private and public halves do not belong together");
  });

  const privateKeys = new PrivateKeys(folder, { others: key instanceof KeyObject ? [] : [key.uri] });
  await privateKeys.openHeadSigner(current);
  const { kid, sign } = await new Keyring(records, (wanted) => privateKeys.headSigner(wanted, current)).signingKey();
  const { origin, raid } = identity;
  next.endorsement = await signEndorsement({ kid, successor: next.kid, origin, raid, timestamp: unixTime() }, sign);
  // The private key goes first, so that a crash never leaves the log naming a key that it lacks.
  await keepKey(store, folder, current, next.kid, key);
  if (await publishRecord(store, RECORD_NAMES.key(keys.length), undefined, next, clock)) return next;
  throw new TreeringError('invalid_argument', 'another rotation happened at the same time, and this one did not');
}

/** Saves a new key, or its signer's URI, where this folder's server and those with other folders will look for it. */
async function keepKey(
  store: Store,
  folder: KeyFolder,
  { identity, texts }: Records,
  kid: string,
  key: KeyObject | OutsideSigner,
): Promise<void> {
  if (key instanceof KeyObject) {
    folder.saveKey(kid, key);
    if (!store.isShared || folder.signerUri(undefined)) return;
    const wrapped = await wrapKey(key, folder.noteKey(identity));
    await store.swapRecord(RECORD_NAMES.wrappedKey(kid), undefined, JSON.stringify(wrapped));
  } else {
    folder.saveSignerUri(kid, key.uri);
    const name = RECORD_NAMES.signer(kid);
    await store.swapRecord(name, texts.get(name), JSON.stringify({ uri: key.uri.keyName }));
  }
}
