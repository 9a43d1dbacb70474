// The operator's side of retiring a key. log/keys/retire.ts says why the new key must first sign a head.
import { setTimeout as sleep } from 'node:timers/promises';
import { quote, TreeringError } from '../../errors.js';
import { decodeHead } from '../../formats/hcs27/head.js';
import type { Retirement } from '../../formats/hcs27/retirement.js';
import { readSignerUri } from '../../io/signers/uri.js';
import type { Store } from '../../store/store.js';
import { Keyring } from '../keys/keyring.js';
import { PrivateKeys } from '../keys/private-keys.js';
import { readRetirement, writeRetirement } from '../keys/retire.js';
import type { Log } from '../log.js';
import { type LogKey, RecordCache } from '../records/records.js';
import { expectKnownDatabase } from '../safety/database-check.js';
import { durableHead } from '../safety/durable-head.js';
import { GuardFolder } from '../safety/guard-folder.js';
import { asRefusal, expectNoRollback } from '../safety/safety.js';
import { isInUse, NO_SERVER_MS, openAsWriter } from './own-writer.js';
import { type StoredLog, withStore } from './stored-log.js';

const POLL_MS = 25;
const PATIENCE_MS = 10_000;

interface RetireOptions {
  /** The `kid` of an earlier key that is to be revoked too */
  revoke?: string;
  /** The URI of the newest key's signer, for a PIN that the log does not remember */
  signer?: string;
}

/**
 * Waits until the newest key has signed a head and has bound the keys before it. If no server is running, that opens the
 * log in this process.
 */
export function retireKeys(stored: StoredLog, { revoke, signer }: RetireOptions = {}): Promise<Retirement> {
  return withStore(stored, 'write', async (store, folder) => {
    folder.keys.expectOwner();
    const records = new RecordCache(store);
    const { keys, isFrozen } = await records.current();
    if (revoke !== undefined) expectRetired(keys, revoke);
    // A frozen log may revoke a key, since its proofs are still in use.
    const guards = new GuardFolder(folder.keys);
    await expectNoRollback(store, records, guards);
    await expectKnownDatabase(store, guards).catch((error) => Promise.reject(asRefusal(error)));
    const privateKeys = new PrivateKeys(folder.keys, {
      head: signer === undefined ? undefined : readSignerUri(signer),
    });
    await privateKeys.openHeadSigner(await records.current());
    const keyring = new Keyring(records, (kid, current) => privateKeys.headSigner(kid, current));
    let own: Log | undefined;
    try {
      const began = performance.now();
      while (!(await writeRetirement({ store, records, keyring }, await durableHead(store, records), revoke))) {
        const waitedMs = performance.now() - began;
        if (isFrozen)
          throw new TreeringError('read_only', 'this log was frozen before its newest key had signed a head');
        if (waitedMs > PATIENCE_MS) {
          const cause = own?.status.problem?.message ?? "the server's log may say why";
          throw new TreeringError('unavailable', `the newest key has not signed a head yet: ${cause}`);
        }
        if (!own && (store.isShared ? waitedMs > NO_SERVER_MS : !isInUse(folder)))
          own = await openAsWriter(stored, signer);
        else await sleep(POLL_MS);
      }
    } finally {
      await own?.close();
    }
    const newest = (await records.current()).keys.findLast(({ retirement }) => retirement !== undefined);
    return (await readRetirement(newest)) as Retirement;
  });
}

function expectRetired(keys: LogKey[], wanted: string): void {
  const position = keys.findIndex(({ kid }) => kid === wanted);
  if (position < 0)
    throw new TreeringError(
      'invalid_argument',
      `this log has no key ${quote(wanted)}; "treering keys export" lists each kid`,
    );
  if (position === keys.length - 1)
    throw new TreeringError(
      'invalid_argument',
      `the log still signs with the key ${wanted}; run "treering keys rotate" first`,
    );
}

/**
 * Returns a log's public keys. A failover may take back a rotation that the synchronous replica lacks, and the next
 * rotation would then be a second successor, so no key is given before it is as durable as a head.
 */
export async function readDurableKeys(store: Store): Promise<LogKey[]> {
  const records = new RecordCache(store);
  const { keys } = await records.current();
  const latest = store.isShared && keys.length > 1 ? await store.latestHead() : undefined;
  // The wait for the replicas covers all that was read before it.
  if (!latest?.isTentative || (await store.confirmLatestHead())) return keys;
  const { kid } = decodeHead((await durableHead(store, records, latest)).signature);
  const signer = keys.findIndex((key) => key.kid === kid);
  return signer < 0 ? keys : keys.slice(0, signer + 1);
}
