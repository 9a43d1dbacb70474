import { existsSync, mkdirSync, readdirSync, rmSync } from 'node:fs';
import { messageOf, TreeringError } from '../formats/errors.js';
import { renameDurably, syncPath } from '../store/files.js';
import { SqliteStore } from '../store/sqlite/store.js';
import { type CheckReport, checkLog, type Progress } from './check.js';
import type { DataFolder } from './folder.js';

/**
 * Copies the database, which may be in use, to a new folder. The copy gets its name only once it has passed a full
 * check. Keys and guard stay behind: with them, an old copy could be started and would fork the log.
 */
export async function backUp(source: DataFolder, target: DataFolder, progress?: Progress): Promise<CheckReport> {
  const draft = `${target.database}.new`;
  const store = source.openStore('read');
  try {
    if (existsSync(target.path) && readdirSync(target.path).length > 0)
      throw new Error('it is not empty; name a new folder');
    mkdirSync(target.path, { recursive: true, mode: 0o700 });
    try {
      store.copyTo(draft);
      const copy = new SqliteStore(draft, 'read');
      const report = await checkLog(copy, progress).finally(() => copy.close());
      if (report.damage.length === 0) {
        syncPath(draft);
        renameDurably(draft, target.database);
      }
      return report;
    } finally {
      for (const path of [draft, `${draft}-journal`]) rmSync(path, { force: true });
    }
  } catch (error) {
    if (error instanceof TreeringError) throw error;
    throw new TreeringError('invalid_argument', `cannot back up to ${target.path}: ${messageOf(error)}`, {
      cause: error,
    });
  } finally {
    await store.close();
  }
}
