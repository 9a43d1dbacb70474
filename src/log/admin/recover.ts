// What an operator can tell a log that has stopped signing, or that dates its heads in the future.
import { TreeringError } from '../../errors.js';
import { type ClockReset, isMisdated, MAX_CLOCK_RESETS } from '../../formats/hcs27/clock-reset.js';
import { decodeHead } from '../../formats/hcs27/head.js';
import { type Clock, SYSTEM_CLOCK } from '../../io/clock.js';
import type { Store, StoredHead } from '../../store/store.js';
import { publishRecord, RECORD_NAMES, RecordCache } from '../records/records.js';
import { claimDatabase, expectKnownDatabase, Unconfirmed } from '../safety/database-check.js';
import type { Guards } from '../safety/guard-folder.js';
import { expectAbleToSign, expectNoRollback } from '../safety/safety.js';

/**
 * Lets the log sign on a database that is a copy, a restore or the result of an asynchronous failover. It refuses one
 * that is known to have lost commits. Returns the log's size, and whether the database had been in doubt.
 */
export async function confirmDatabase(
  store: Store,
  guards: Guards,
  clock: Clock = SYSTEM_CLOCK,
): Promise<{ treeSize: number; wasInDoubt: boolean }> {
  await expectNoRollback(store, new RecordCache(store, clock), guards);
  const wasInDoubt = await expectKnownDatabase(store, guards).then(
    () => false,
    (error) => error instanceof Unconfirmed || Promise.reject(error),
  );
  if (wasInDoubt) await claimDatabase(store, guards);
  return { treeSize: ((await store.latestHead()) as StoredHead).treeSize, wasInDoubt };
}

/** Lets the timestamps of heads go back to this machine's time. Returns undefined if they are not ahead of it. */
export async function resetClock(
  store: Store,
  guards: Guards,
  clock: Clock = SYSTEM_CLOCK,
): Promise<ClockReset | undefined> {
  const records = new RecordCache(store, clock);
  await expectAbleToSign(store, records, guards);
  const { clockResets, texts } = await records.current();
  const { treeSize, signature } = (await store.latestHead()) as StoredHead;
  const heads = [decodeHead(signature), ...guards.read().values()].filter(
    (head) => head.treeSize >= treeSize && !isMisdated(clockResets, head.treeSize, head.timestamp),
  );
  const wrongTimestamp = Math.max(0, ...heads.map(({ timestamp }) => timestamp));
  const timestamp = Math.floor(clock.now() / 1000);
  if (wrongTimestamp <= timestamp) return;
  if (clockResets.length >= MAX_CLOCK_RESETS)
    throw new TreeringError('invalid_argument', `the log has had its limit of ${MAX_CLOCK_RESETS} clock resets`);

  const reset = { treeSize: String(treeSize), wrongTimestamp, timestamp };
  const name = RECORD_NAMES.clockResets;
  if (await publishRecord(store, name, texts.get(name), [...clockResets, reset], clock)) return reset;
  throw new TreeringError('invalid_argument', 'another reset happened at the same time, and this one did not');
}
