import { type Database, openSqlite, sqliteCodeOf } from './sqlite.js';
import { expectWritable } from './writable.js';

/** A connection that is garbage collected closes, and would give up its lock. */
const held = new Set<Database>();

/**
 * Takes an exclusive lock and returns the way to release it, or undefined if another has it. Node has no file locks,
 * so this borrows SQLite's, which the system releases when a process dies.
 */
export function tryLock(path: string): (() => void) | undefined {
  expectWritable(path);
  const database = openSqlite(path, { timeout: 0 });
  try {
    database.pragma('journal_mode = MEMORY');
    database.exec('BEGIN EXCLUSIVE');
  } catch (error) {
    database.close();
    if (sqliteCodeOf(error) === 'SQLITE_BUSY') return;
    throw error;
  }
  held.add(database);
  return () => {
    held.delete(database);
    database.close();
  };
}
