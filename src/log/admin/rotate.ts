// The operator's side of a key rotation: the old key endorses the new one, and the new one then retires the old.
import type { KeyObject } from 'node:crypto';
import { TreeringError } from '../../errors.js';
import { thumbprint } from '../../formats/hcs27/keys.js';
import type { Retirement } from '../../formats/hcs27/retirement.js';
import { readSignerUri } from '../../io/signers/uri.js';
import { type OutsideSigner, PrivateKeys } from '../keys/private-keys.js';
import { rotateKey } from '../keys/rotate.js';
import type { DataFolder } from '../open/data-folder.js';
import { type LogKey, readRecords } from '../records/records.js';
import { retireKeys } from './retire.js';
import { type StoredLog, withStore } from './stored-log.js';

interface Rotation {
  key: LogKey;
  /** The old key's bound, or the reason why it has none yet. The next server to sign then writes it. */
  retirement: Retirement | TreeringError;
  /** The name of the new key in its signer, if a signer holds it */
  keyName?: string;
  /** Present if the new key is a file although the log has used a signer. `isNeededElsewhere`: other servers lack it. */
  keyFile?: { path: string; isNeededElsewhere: boolean };
}

/** Rotates a stored log to the key at the URI `signer`, or to `key`, or else to a new key. */
export function rotateStoredKey(
  stored: StoredLog,
  { key: own, signer: uri }: { key?: KeyObject; signer?: string },
): Promise<Rotation> {
  return withStore(stored, 'write', async (store, folder) => {
    const signer = uri === undefined ? undefined : await openNewSigner(folder, uri);
    const endorsed = await rotateKey(store, folder.keys, signer ?? own);
    const retirement = await retireKeys(stored, { signer: uri }).catch((error) => {
      if (error instanceof TreeringError) return error;
      throw error;
    });
    const key = (await readRecords(store)).keys.find(({ kid }) => kid === endorsed.kid) ?? endorsed;
    if (signer || folder.keys.signerUris().length === 0) return { key, retirement, keyName: signer?.uri.keyName };
    const isNeededElsewhere = store.isShared && folder.keys.signerUri(undefined) !== undefined;
    return { key, retirement, keyFile: { path: folder.keys.keyFiles([key.kid])[0], isNeededElsewhere } };
  });
}

async function openNewSigner(folder: DataFolder, uri: string): Promise<OutsideSigner> {
  const signer = await new PrivateKeys(folder.keys).newSigner(readSignerUri(uri), 'P-256');
  folder.expectKeyOfNoOtherLog(await thumbprint(signer.publicKey));
  return signer;
}
