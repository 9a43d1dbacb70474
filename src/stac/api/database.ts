// The layout of stac.db.
import { join } from 'node:path';
import { messageOf, TreeringError } from '../../errors.js';
import { type Database, openSqlite, type Statement } from '../../io/sqlite.js';
import { syncWal, WalFiles } from '../../io/wal-files.js';
import { expectWritable, makeWritableFolder } from '../../io/writable.js';
import { timeOf } from './time.js';

const FORMAT_1 = `
  CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL) STRICT;
  CREATE TABLE collections (key INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, json TEXT NOT NULL, size INTEGER NOT NULL, root TEXT NOT NULL) STRICT;
  CREATE TABLE items (
    key INTEGER PRIMARY KEY, collection INTEGER NOT NULL, id TEXT NOT NULL, leaf_index INTEGER NOT NULL,
    start REAL NOT NULL, end REAL NOT NULL, json TEXT NOT NULL, UNIQUE (id, collection)
  ) STRICT;
  CREATE INDEX items_by_collection ON items (collection);
  CREATE VIRTUAL TABLE extents USING rtree (key, west, east, south, north);
  CREATE TABLE nodes (collection INTEGER, level INTEGER, position INTEGER, hash TEXT NOT NULL, PRIMARY KEY (collection, level, position)) STRICT, WITHOUT ROWID;
  CREATE TABLE roots (key INTEGER PRIMARY KEY AUTOINCREMENT, collection INTEGER NOT NULL, root TEXT NOT NULL, size INTEGER NOT NULL, seal TEXT, UNIQUE (collection, root)) STRICT;
  CREATE INDEX unsealed_roots ON roots (key) WHERE seal IS NULL;
  CREATE INDEX sealed_roots ON roots (collection, key) WHERE seal IS NOT NULL;
`;

/** How far an item's time range extends from its datetime. The greatest reach turns a search by time into an index scan. */
export const REACH = 'max(datetime - start, end - datetime)';

/** Adds the time by which items are sorted. Format 1 took ranges that end before they start, which are turned round. */
const FORMAT_2 = `
  ALTER TABLE items ADD COLUMN datetime REAL NOT NULL DEFAULT 0;
  UPDATE items SET start = min(start, end), end = max(start, end),
    datetime = coalesce(time_of(iif(json_valid(json), json ->> '$.properties.datetime', NULL)), start);
  CREATE INDEX items_by_datetime ON items (datetime);
  CREATE INDEX items_by_collection_and_datetime ON items (collection, datetime);
  CREATE INDEX items_by_reach ON items (${REACH});
`;

/** The step at index n takes a database from format n to the next. A new database has format 0. */
const MIGRATIONS = [FORMAT_1, FORMAT_2];

export class StacDatabase {
  readonly #database: Database;
  readonly #files: WalFiles;
  readonly #statements = new Map<string, Statement>();

  constructor(folder: string) {
    makeWritableFolder(folder);
    expectWritable(join(folder, 'stac.db'));
    try {
      this.#database = openSqlite(join(folder, 'stac.db'));
      const version = (): number => this.#database.pragma('user_version', { simple: true }) as number;
      if (version() < 0 || version() > MIGRATIONS.length)
        throw new Error(`it has format ${version()}; use a newer Treering`);
      this.#database.pragma('journal_mode = WAL');
      this.#database.pragma('synchronous = FULL');
      syncWal(this.#database.name);
      this.#files = new WalFiles(this.#database);
      // SQLite takes NaN for NULL.
      this.#database.function('time_of', (text) => timeOf(String(text)));
      this.atomically(() => {
        for (let format = version(); format < MIGRATIONS.length; format++)
          this.#database.exec(`${MIGRATIONS[format]} PRAGMA user_version = ${format + 1};`);
      });
    } catch (error) {
      throw new TreeringError('cannot_open', `cannot open ${join(folder, 'stac.db')}: ${messageOf(error)}`);
    }
  }

  /** A statement, prepared once. Its text never holds a user's. */
  sql<Row = unknown>(text: string): Statement<Row> {
    const statement = this.#statements.get(text) ?? this.#database.prepare(text);
    this.#statements.set(text, statement);
    return statement as Statement<Row>;
  }

  atomically<T>(work: () => T): T {
    return this.#files.guard(() => this.#database.transaction(work).immediate());
  }

  close(): void {
    this.#files.close();
    this.#database.close();
  }
}
