import { TreeringError } from '../../errors.js';
import type { Database, Statement } from '../../io/sqlite.js';
import {
  type Commit,
  type CommitLock,
  type DatabaseInstance,
  expectNoticesRecord,
  NOTICES_RECORD,
  type Store,
  type StoredHead,
  type StoredTile,
} from '../store.js';
import { damagedDatabase, isCorruption, openDatabase, tileId } from './schema.js';
import { Writer } from './writer.js';

const QUERIES = {
  latestHead: `SELECT tree_size AS treeSize, coalesce(latest_signature, signature) AS signature
               FROM heads ORDER BY tree_size DESC LIMIT 1`,
  heads: 'SELECT tree_size AS treeSize, signature FROM heads WHERE tree_size <= ? ORDER BY tree_size DESC LIMIT ?',
  firstHeadFrom: 'SELECT tree_size AS treeSize, signature FROM heads WHERE tree_size >= ? ORDER BY tree_size LIMIT 1',
  entries: 'SELECT leaf_index, bytes FROM entries WHERE leaf_index >= ? ORDER BY leaf_index LIMIT ?',
  tile: 'SELECT hashes FROM tiles WHERE id = ?',
  tiles: 'SELECT hashes FROM tiles WHERE id >= ? AND id < ? ORDER BY id',
  records: 'SELECT name, value FROM records',
  record: 'SELECT value FROM records WHERE name = ?',
};

/** A file has no replicas. Its copies cannot be told from it, since moving it to another disk looks the same. */
const INSTANCE: DatabaseInstance = { id: 'sqlite', timeline: 0, startedAt: '', isSynchronous: false, isReplica: false };

interface Lookup {
  id: number;
  resolve(hashes: Uint8Array): void;
  reject(error: unknown): void;
}

/** Reads on the calling thread, where a lookup takes microseconds, and writes on another. */
export class SqliteStore implements Store {
  readonly isShared = false;
  readonly warnings = [];
  readonly #database: Database;
  readonly #formatAtOpen: unknown;
  readonly #statements = new Map<keyof typeof QUERIES, Statement>();
  readonly #writer: Writer | undefined;
  readonly #lookups: Lookup[] = [];
  readonly #getEach: (query: Statement, lookups: Lookup[]) => unknown[];

  constructor(path: string, access: 'read' | 'write') {
    this.#database = openDatabase(path, access);
    this.#formatAtOpen = this.#database.pragma('user_version', { simple: true });
    // Reads are scattered, so a large page cache would only crowd the processor's. This holds the B-trees' upper pages.
    this.#database.pragma('cache_size = -2048');
    this.#getEach = this.#database.transaction((query: Statement, lookups: Lookup[]) =>
      lookups.map(({ id }) => query.get(id)),
    );
    if (access === 'write') this.#writer = new Writer(path);
  }

  /** No lock is needed here, because the data folder's lock admits only one writing process. */
  async withCommitLock<T>(work: (lock: CommitLock) => Promise<T>): Promise<T> {
    const notices = this.#read('record', (query) => query.pluck().get(NOTICES_RECORD) as string | undefined);
    expectNoticesRecord(this.#formatAtOpen, notices);
    return work({ instance: INSTANCE, notices });
  }

  async instance(): Promise<DatabaseInstance> {
    return INSTANCE;
  }

  onCommit(): () => void {
    return () => {};
  }

  async commit(commit: Commit): Promise<void> {
    await this.#writable().write('commit', commit);
  }

  async latestHead(): Promise<StoredHead | undefined> {
    return this.#read('latestHead', (query) => query.get() as StoredHead | undefined);
  }

  confirmLatestHead(): Promise<StoredHead | undefined> {
    return this.latestHead();
  }

  async heads(treeSize: number, limit: number): Promise<StoredHead[]> {
    return this.#read('heads', (query) => query.all(treeSize, limit) as StoredHead[]);
  }

  async firstHeadFrom(treeSize: number): Promise<StoredHead | undefined> {
    return this.#read('firstHeadFrom', (query) => query.get(treeSize) as StoredHead | undefined);
  }

  async entries(start: number, count: number, maxBytes: number): Promise<Uint8Array[]> {
    return this.#read('entries', (query) => {
      const entries: Uint8Array[] = [];
      let total = 0;
      for (const [index, bytes] of query.raw().iterate(start, count) as Iterable<[number, Uint8Array]>) {
        if (index !== start + entries.length || !(bytes instanceof Uint8Array)) break;
        entries.push(bytes);
        total += bytes.length;
        if (total >= maxBytes) break;
      }
      return entries;
    });
  }

  async tiles(tier: number, index: number, count: number): Promise<Uint8Array> {
    const id = tileId(tier, index);
    if (count === 1) {
      return new Promise((resolve, reject) => {
        if (this.#lookups.push({ id, resolve, reject }) === 1)
          queueMicrotask(() => this.#lookUpTiles(this.#lookups.splice(0)));
      });
    }
    const rows = this.#read('tiles', (query) => query.pluck().all(id, id + count));
    return Buffer.concat(rows.filter((row) => row instanceof Uint8Array));
  }

  async replaceTiles(tiles: StoredTile[]): Promise<void> {
    await this.#writable().write('replaceTiles', tiles);
  }

  async records(): Promise<Map<string, string>> {
    return this.#read('records', (query) => new Map(query.raw().all() as [string, string][]));
  }

  async swapRecord(name: string, expected: string | undefined, value: string | undefined): Promise<boolean> {
    return this.#writable().write('swapRecord', { name, expected, value });
  }

  /** Copies the database as it is at one moment, while writers go on. */
  copyTo(path: string): void {
    this.#database.prepare('VACUUM INTO ?').run(path);
  }

  async close(): Promise<void> {
    // The writer goes last, because only the last connection can fold the WAL into the database.
    this.#database.close();
    await this.#writer?.close();
  }

  /** Proofs that are made side by side share one read transaction, whose locks cost as much as a lookup. */
  #lookUpTiles(lookups: Lookup[]): void {
    try {
      const rows = this.#read('tile', (query) => this.#getEach(query.pluck(), lookups));
      for (const [i, row] of rows.entries()) lookups[i].resolve(row instanceof Uint8Array ? row : new Uint8Array(0));
    } catch (error) {
      // One damaged page must not fail the others.
      if (lookups.length > 1) for (const lookup of lookups) this.#lookUpTiles([lookup]);
      else lookups[0].reject(error);
    }
  }

  #writable(): Writer {
    if (!this.#writer) throw new TreeringError('read_only', 'the database was opened for reading');
    this.#checkOpen();
    return this.#writer;
  }

  #checkOpen(): void {
    if (!this.#database.open) throw new TreeringError('closed', 'the log is closed');
  }

  #read<T>(name: keyof typeof QUERIES, run: (query: Statement) => T): T {
    try {
      let query = this.#statements.get(name);
      if (!query) {
        query = this.#database.prepare(QUERIES[name]);
        this.#statements.set(name, query);
      }
      return run(query);
    } catch (error) {
      this.#checkOpen();
      throw isCorruption(error) ? damagedDatabase(error) : error;
    }
  }
}
