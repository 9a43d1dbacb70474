// The layout of log.db. docs/storage.md describes it; every later release must open what this one writes.

import { messageOf, TreeringError } from '../../errors.js';
import { type Database, openSqlite, sqliteCodeOf } from '../../io/sqlite.js';
import { syncWal } from '../../io/wal-files.js';
import { FIRST_FORMAT, type StoredHead, unknownFormat } from '../store.js';

/** "TRNG" */
const APPLICATION_ID = 0x54524e47;

const SCHEMA = `
  CREATE TABLE entries (leaf_index INTEGER PRIMARY KEY, bytes BLOB NOT NULL) STRICT;
  CREATE TABLE tiles (id INTEGER PRIMARY KEY, hashes BLOB NOT NULL) STRICT;
  CREATE TABLE heads (tree_size INTEGER PRIMARY KEY, signature TEXT NOT NULL, latest_signature TEXT) STRICT;
  CREATE TABLE records (name TEXT PRIMARY KEY, value TEXT NOT NULL) STRICT;
`;

/** Tier 0 gets the highest ids, because SQLite fills pages fully only at the end of a table. */
export function tileId(tier: number, index: number): number {
  return index - tier * 2 ** 48;
}

/** Writes a new database in one transaction. */
export function createDatabase(path: string, records: Map<string, string>, head: StoredHead): void {
  const database = openSqlite(path);
  try {
    database.pragma('synchronous = FULL');
    database.transaction(() => {
      database.pragma(`application_id = ${APPLICATION_ID}`);
      database.pragma(`user_version = ${FIRST_FORMAT}`);
      database.exec(SCHEMA);
      const insert = database.prepare('INSERT INTO records VALUES (?, ?)');
      for (const [name, value] of records) insert.run(name, value);
      database.prepare('INSERT INTO heads VALUES (?, ?, NULL)').run(head.treeSize, head.signature);
    })();
  } finally {
    database.close();
  }
}

/** Opens a database of a known format, and refuses any other before writing to it. */
export function openDatabase(path: string, access: 'read' | 'write'): Database {
  let database: Database | undefined;
  try {
    database = openSqlite(path, { fileMustExist: true, readonly: access === 'read' });
    if (database.pragma('application_id', { simple: true }) !== APPLICATION_ID) {
      throw new Error('it is not a Treering database');
    }
    const refusal = unknownFormat(database.pragma('user_version', { simple: true }));
    if (refusal) throw new Error(`it ${refusal}`);
    syncWal(path);
    if (access === 'write') {
      tryToEnterWal(database);
      // In WAL mode the default, NORMAL, does not sync at each commit. On macOS only fullfsync reaches the disk.
      database.pragma('synchronous = FULL');
      database.pragma('fullfsync = ON');
    }
    return database;
  } catch (error) {
    database?.close();
    if (isCorruption(error)) throw damagedDatabase(error);
    throw new TreeringError('cannot_open', `cannot open ${path}: ${messageOf(error)}`, { cause: error });
  }
}

/**
 * Puts a database in WAL mode, in which readers do not block the writer. A closed log is not in that mode, and cannot
 * enter it while another process reads it. This then returns false at once.
 */
export function tryToEnterWal(database: Database): boolean {
  const timeout = database.pragma('busy_timeout', { simple: true });
  try {
    // SQLite would keep new readers out for as long as it waits, this process's own included.
    database.pragma('busy_timeout = 0');
    if (database.pragma('journal_mode = WAL', { simple: true }) === 'wal') return true;
    throw new Error('it cannot use a WAL here');
  } catch (error) {
    if (sqliteCodeOf(error)?.startsWith('SQLITE_BUSY')) return false;
    throw error;
  } finally {
    database.pragma(`busy_timeout = ${timeout}`);
  }
}

export function isCorruption(error: unknown): boolean {
  return sqliteCodeOf(error)?.startsWith('SQLITE_CORRUPT') ?? false;
}

export function damagedDatabase(cause: unknown): TreeringError {
  return new TreeringError('damaged', `the database is damaged: ${messageOf(cause)}; restore a backup`, { cause });
}
