// Where a log's database is: log.db in its folder, or a schema in PostgreSQL.
import { existsSync, rmSync } from 'node:fs';
import { dirname } from 'node:path';
import { TreeringError } from '../../errors.js';
import { renameDurably, syncPath } from '../../io/files.js';
import { expectWritable } from '../../io/writable.js';
import type { PostgresStore } from '../../store/postgres/store.js';
import { createDatabase } from '../../store/sqlite/schema.js';
import { SqliteStore } from '../../store/sqlite/store.js';
import type { Store, StoredHead } from '../../store/store.js';
import { DataFolder } from './data-folder.js';

export interface DatabaseLocation {
  /** Names the database in messages, and never holds a password. */
  readonly description: string;
  exists(): Promise<boolean>;
  /** The database appears whole, or not at all. */
  create(records: Map<string, string>, head: StoredHead): Promise<void>;
  open(access: 'read' | 'write'): Promise<Store>;
}

export function locationOf(folder: DataFolder, databaseUrl: string | undefined): DatabaseLocation {
  return databaseUrl === undefined ? new SqliteLocation(folder) : new PostgresLocation(databaseUrl, folder.name);
}

function absent(description: string): TreeringError {
  return new TreeringError(
    'cannot_open',
    `there is no log in ${description}; "treering serve" creates one, and "treering logs create" a named one`,
  );
}

class SqliteLocation implements DatabaseLocation {
  readonly description: string;

  constructor({ database }: DataFolder) {
    this.description = database;
  }

  async exists(): Promise<boolean> {
    return existsSync(this.description);
  }

  async create(records: Map<string, string>, head: StoredHead): Promise<void> {
    const path = this.description;
    const draft = `${path}.new`;
    for (const leftover of [draft, `${draft}-journal`]) rmSync(leftover, { force: true });
    createDatabase(draft, records, head);
    syncPath(dirname(path));
    renameDurably(draft, path);
    syncPath(dirname(dirname(path)));
  }

  async open(access: 'read' | 'write'): Promise<Store> {
    if (!(await this.exists())) throw absent(this.description);
    const path = this.description;
    if (access === 'write') expectWritable(dirname(path), path, `${path}-wal`, `${path}-shm`);
    return new SqliteStore(path, access);
  }
}

class PostgresLocation implements DatabaseLocation {
  readonly description: string;
  readonly #url: string;
  readonly #schema: string;

  constructor(url: string, logName: string | undefined) {
    this.#url = url;
    this.#schema = logName === undefined ? 'treering' : `treering_${logName}`;
    this.description = `the PostgreSQL schema ${this.#schema}`;
  }

  async exists(): Promise<boolean> {
    const store = await this.#connect('write');
    return store.exists().finally(() => store.close());
  }

  async create(records: Map<string, string>, head: StoredHead): Promise<void> {
    const store = await this.#connect('write');
    await store.create(records, head).finally(() => store.close());
  }

  async open(access: 'read' | 'write'): Promise<Store> {
    const store = await this.#connect(access);
    try {
      if (await store.exists()) return store;
      throw absent(this.description);
    } catch (error) {
      await store.close();
      throw error;
    }
  }

  async #connect(access: 'read' | 'write'): Promise<PostgresStore> {
    const { PostgresStore } = await import('../../store/postgres/store.js');
    return new PostgresStore(this.#url, this.#schema, access);
  }
}

/** Returns the names of all logs that the data folder or the database has. The default log's is undefined. */
export async function logsIn(data: string, databaseUrl: string | undefined): Promise<(string | undefined)[]> {
  const folder = new DataFolder(data);
  const stored =
    databaseUrl === undefined ? [] : await (await import('../../store/postgres/store.js')).listLogs(databaseUrl);
  const named = [...new Set([...folder.namedLogs(), ...stored.filter((name) => name !== undefined)])].sort();
  // The default log is listed unless nothing shows a sign of it, so that its loss is an error and is not passed over.
  const hasDefault = stored.includes(undefined) || !folder.keys.isEmpty || existsSync(folder.database);
  return hasDefault || named.length === 0 ? [undefined, ...named] : named;
}
