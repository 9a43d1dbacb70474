import { existsSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { messageOf, TreeringError } from '../../errors.js';
import { renameDurably, syncPath } from '../../io/files.js';
import { makeWritableFolder } from '../../io/writable.js';
import { SqliteStore } from '../../store/sqlite/store.js';
import type { Store } from '../../store/store.js';
import { DataFolder } from '../open/data-folder.js';
import { locationOf } from '../open/location.js';
import { type CheckReport, checkLog, type GuardHeads, type Progress } from './check.js';
import { createCopy, updateCopy } from './copy.js';
import type { CheckListener } from './repair.js';
import { guardHeadsFor, type StoredLog, withStore } from './stored-log.js';

export interface Backup {
  /** The check of the copy. If it found damage, the copy was not kept. */
  report: CheckReport;
  /** The path of the copy's database. */
  database: string;
  /** The folder of the log's private keys, which are not copied. */
  keys: string;
}

/**
 * Copies a log, which may be in use, to log.db in a new folder. The copy gets that name only once it has passed a full
 * check. The keys and the guard files are not copied: with them, an old copy could be started and would fork the log.
 */
export function backUpLog(stored: StoredLog, target: DataFolder, { progress, notify }: CheckListener): Promise<Backup> {
  return withStore(stored, 'read', async (store, { keys }) => ({
    report: await copyAndCheck(store, target, await guardHeadsFor(store, keys, notify), progress),
    database: target.database,
    keys: keys.path,
  }));
}

async function copyAndCheck(
  source: Store,
  target: DataFolder,
  guards: GuardHeads,
  progress?: Progress,
): Promise<CheckReport> {
  const draft = new DataFolder(join(target.path, 'unchecked'));
  const location = locationOf(draft, undefined);
  try {
    if (existsSync(target.path) && readdirSync(target.path).length > 0)
      throw new Error('it is not empty; name a new folder');
    for (const { path } of [target, draft]) makeWritableFolder(path, 0o700);
    try {
      if (source instanceof SqliteStore) source.copyTo(draft.database);
      else {
        await createCopy(source, location, []);
        const copy = await location.open('write');
        await updateCopy(source, copy, progress).finally(() => copy.close());
        if (existsSync(`${draft.database}-wal`)) throw new Error('the copy could not be closed; is the disk full?');
      }
      const copy = await location.open('read');
      const report = await checkLog(copy, progress, guards).finally(() => copy.close());
      if (report.damage.length === 0) {
        syncPath(draft.database);
        renameDurably(draft.database, target.database);
      }
      return report;
    } finally {
      rmSync(draft.path, { recursive: true, force: true });
    }
  } catch (error) {
    if (error instanceof TreeringError) throw error;
    throw new TreeringError('invalid_argument', `cannot back up to ${target.path}: ${messageOf(error)}`, {
      cause: error,
    });
  }
}
