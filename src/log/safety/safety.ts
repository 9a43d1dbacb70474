import { TreeringError } from '../../errors.js';
import type { Store } from '../../store/store.js';
import { Keyring } from '../keys/keyring.js';
import type { RecordCache } from '../records/records.js';
import { DatabaseCheck, expectKnownDatabase, Unconfirmed } from './database-check.js';
import type { Guards } from './guard-folder.js';
import { RECOVERY_ADVICE, Rollback } from './halt.js';
import { RollbackCheck } from './rollback-check.js';

/** The checks that stand between a writing server and a fork. A read-only log has none. */
export interface Safety {
  guards: Guards;
  rollbackCheck: RollbackCheck;
  databaseCheck: DatabaseCheck;
}

export function safetyOf(store: Store, records: RecordCache, keyring: Keyring, guards: Guards): Safety {
  const rollbackCheck = new RollbackCheck({ store, records, keyring, guards });
  return { guards, rollbackCheck, databaseCheck: new DatabaseCheck(store, guards, rollbackCheck) };
}

export function refusalToSign(reason: string): TreeringError {
  return new TreeringError('cannot_open', `refusing to sign: ${reason}`);
}

/** Rewords the reasons for which a running log stops, for a server or a command that refuses to begin. */
export function asRefusal(error: unknown): unknown {
  if (error instanceof Rollback) return refusalToSign(`${error.reason}. ${RECOVERY_ADVICE}`);
  return error instanceof Unconfirmed ? refusalToSign(error.reason) : error;
}

/** Throws if the database is marked as halted, or lacks a head that a guard holds. */
export async function expectNoRollback(store: Store, records: RecordCache, guards: Guards): Promise<void> {
  const { halted } = await records.current();
  if (halted) throw asRefusal(new Rollback(halted.reason));
  const check = new RollbackCheck({ store, records, keyring: new Keyring(records), guards });
  await check.run().catch((error) => Promise.reject(asRefusal(error)));
}

/** Throws unless a server could sign on this database. A command calls it before it changes how the log signs. */
export async function expectAbleToSign(store: Store, records: RecordCache, guards: Guards): Promise<void> {
  if ((await records.current()).isFrozen)
    throw new TreeringError('read_only', 'this log is frozen, and signs no more heads');
  await expectNoRollback(store, records, guards);
  await expectKnownDatabase(store, guards).catch((error) => Promise.reject(asRefusal(error)));
}
