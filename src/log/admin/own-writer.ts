// A command that needs a commit leaves it to the running server, and opens the log itself only if there is none.
import { tryLock } from '../../io/lock.js';
import type { Log } from '../log.js';
import { DataFolder } from '../open/data-folder.js';
import { openLog } from '../open/open.js';
import type { StoredLog } from './stored-log.js';

/** Servers on PostgreSQL may run on other machines. If none has stirred for this long, none is taken to be running. */
export const NO_SERVER_MS = 3000;

export function isInUse(folder: DataFolder): boolean {
  const release = tryLock(folder.lock);
  release?.();
  return release === undefined;
}

export function openAsWriter({ data, database, log }: StoredLog, signer?: string): Promise<Log> {
  new DataFolder(data, log).keys.expectOwner();
  return openLog({ data, database, name: log, signer, signsCheckpoints: false });
}
