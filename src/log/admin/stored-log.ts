// Opens the logs of a data folder for maintenance. No writer's lock is taken, so a server may be running.
import { messageOf, TreeringError } from '../../errors.js';
import type { Store } from '../../store/store.js';
import type { KeyFolder } from '../keys/key-folder.js';
import { DataFolder } from '../open/data-folder.js';
import { locationOf, logsIn } from '../open/location.js';
import { readRecords } from '../records/records.js';
import { GuardFolder } from '../safety/guard-folder.js';
import type { GuardHeads } from './check.js';

/** Says where a log is stored. */
export interface StoredLog {
  /** The data folder. */
  data: string;
  /** A postgres:// URL. Without one, the log is in SQLite. */
  database?: string;
  /** The name of a named log. Without one, the default log is meant. */
  log?: string;
}

/** Opens a log's store, calls `work`, and closes the store. */
export async function withStore<T>(
  { data, database, log }: StoredLog,
  access: 'read' | 'write',
  work: (store: Store, folder: DataFolder) => Promise<T>,
): Promise<T> {
  const folder = new DataFolder(data, log);
  const store = await locationOf(folder, database).open(access);
  try {
    await refuseRetired(store);
    return await work(store, folder);
  } finally {
    await store.close();
  }
}

/** After a migration, a call that forgets --database would revoke a token, or back up a log, that no server uses. */
async function refuseRetired(store: Store): Promise<void> {
  // Unreadable records are left for the work itself to report, since that work may be a check.
  const retired = (await readRecords(store).catch(() => undefined))?.retired;
  if (retired) throw new TreeringError('cannot_open', `this database is retired: ${retired.reason}. Check --database`);
}

/** Reads the guards with which a check should compare a store. `notify` is told when that comparison is not possible. */
export async function guardHeadsFor(
  store: Store,
  keys: KeyFolder,
  notify: (message: string) => void,
): Promise<GuardHeads> {
  const halted = (await readRecords(store).catch(() => undefined))?.halted;
  if (halted) notify(`This database is marked as halted, and will not sign: ${halted.reason}.`);
  const { isReplica } = await store.instance();
  try {
    if (isReplica) throw new Error('the database is a replica, which may lag behind it');
    const heads = new GuardFolder(keys).read();
    if (heads.size === 0) throw new Error(`there is none in ${keys.path}`);
    return heads;
  } catch (error) {
    notify(`The guard was not compared: ${messageOf(error)}.`);
    return new Map();
  }
}

/**
 * Calls `work` for the log that `stored` names or, if it names none, for every log that the data folder or the
 * database has. In that walk, a named log that fails is passed to `onFailure`, and the remaining logs are still visited.
 */
export async function forEachLog(
  stored: StoredLog,
  work: (each: StoredLog) => Promise<void>,
  onFailure: (log: string, error: TreeringError) => void,
): Promise<void> {
  if (stored.log !== undefined) return work(stored);
  for (const log of await logsIn(stored.data, stored.database)) {
    await work({ ...stored, log }).catch((error) => {
      if (log === undefined || !(error instanceof TreeringError)) throw error;
      onFailure(log, error);
    });
  }
}
