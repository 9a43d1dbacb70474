// The tables of a stored lookup index. The file is derived from the log, so a file of another layout is simply rebuilt.
import { type Database, openSqlite, type Statement } from '../../io/sqlite.js';
import { damagedIndex } from './nodes.js';

const SCHEMA = `
  CREATE TABLE IF NOT EXISTS pages (id INTEGER PRIMARY KEY, bytes BLOB NOT NULL) STRICT;
  CREATE TABLE IF NOT EXISTS blocks (key BLOB, start INTEGER, bytes BLOB NOT NULL, PRIMARY KEY (key, start)) STRICT, WITHOUT ROWID;
  CREATE TABLE IF NOT EXISTS postings (id INTEGER PRIMARY KEY, bytes BLOB NOT NULL) STRICT;
  CREATE TABLE IF NOT EXISTS state (id INTEGER PRIMARY KEY CHECK (id = 1), notice INTEGER NOT NULL, top BLOB) STRICT;
`;

const QUERIES = {
  page: 'SELECT bytes FROM pages WHERE id = ?',
  addPage: 'INSERT INTO pages VALUES (NULL, ?)',
  replacePage: 'UPDATE pages SET bytes = ? WHERE id = ?',
  deletePage: 'DELETE FROM pages WHERE id = ?',
  block: 'SELECT bytes FROM blocks WHERE key = ? AND start = ?',
  putBlock: 'INSERT OR REPLACE INTO blocks VALUES (?, ?, ?)',
  addPostings: 'INSERT INTO postings VALUES (NULL, ?)',
  postings: 'SELECT bytes FROM postings WHERE id = ?',
  deletePostings: 'DELETE FROM postings WHERE id = ?',
  state: 'SELECT notice, top FROM state',
  putState: 'INSERT OR REPLACE INTO state VALUES (1, ?, ?)',
};

/** What a file says of itself. It is believed only once the notice has been read from the log and has this root. */
export interface StoredState {
  /** The leaf index of the index notice that commits to the stored trie. */
  notice: number;
  top: Buffer | null;
}

/** Opens a database for an index. The path is '' for a temporary file that no crash leaves behind, or ':memory:'. */
export function openIndexDatabase(path: string): Database {
  const database = openSqlite(path);
  try {
    // With a WAL, `check` can read the file while a server writes it.
    database.pragma('journal_mode = WAL');
    // Syncing would slow the log's own commits. What a power cut tears is noticed like any other damage.
    database.pragma('synchronous = OFF');
    database.pragma(`journal_size_limit = ${64 * 1024 * 1024}`);
    database.pragma('wal_autocheckpoint = 10000');
    database.pragma('cache_size = -16384');
    return database;
  } catch (error) {
    database.close();
    throw error;
  }
}

/** Keeps the bytes of an index, and knows nothing of their meaning. */
export class IndexFile {
  readonly #database: Database;
  readonly #queries: Record<keyof typeof QUERIES, Statement>;

  constructor(database: Database) {
    this.#database = database;
    if (!database.readonly) database.exec(SCHEMA);
    const statements = Object.entries(QUERIES).map(([name, sql]) => [name, database.prepare(sql)]);
    this.#queries = Object.fromEntries(statements);
    for (const name of ['page', 'block', 'postings'] as const) this.#queries[name].pluck();
  }

  page(id: number): Buffer {
    return present(this.#queries.page.get(id), 'a page');
  }

  addPage(bytes: Buffer): number {
    return Number(this.#queries.addPage.run(bytes).lastInsertRowid);
  }

  replacePage(id: number, bytes: Buffer): void {
    this.#queries.replacePage.run(bytes, id);
  }

  deletePage(id: number): void {
    this.#queries.deletePage.run(id);
  }

  /** Returns the full block of a key that follows its first `start` entries. */
  block(key: Uint8Array, start: number): Buffer {
    return present(this.#queries.block.get(key, start), "a block of a key's entries");
  }

  putBlock(key: Uint8Array, start: number, bytes: Buffer): void {
    this.#queries.putBlock.run(key, start, bytes);
  }

  addPostings(bytes: Buffer): number {
    return Number(this.#queries.addPostings.run(bytes).lastInsertRowid);
  }

  takePostings(id: number): Buffer {
    const bytes = present(this.#queries.postings.get(id), 'a list of postings');
    this.#queries.deletePostings.run(id);
    return bytes;
  }

  state(): StoredState | undefined {
    return this.#queries.state.get() as StoredState | undefined;
  }

  putState({ notice, top }: StoredState): void {
    this.#queries.putState.run(notice, top);
  }

  begin(): void {
    if (!this.#database.inTransaction) this.#database.exec('BEGIN');
  }

  commit(): void {
    if (this.#database.inTransaction) this.#database.exec('COMMIT');
  }

  rollBack(): void {
    if (this.#database.inTransaction) this.#database.exec('ROLLBACK');
  }
}

function present(bytes: unknown, what: string): Buffer {
  if (bytes instanceof Buffer) return bytes;
  throw damagedIndex(`${what} is missing`);
}
