import { existsSync, statSync } from 'node:fs';
import { syncPath } from './files.js';
import type { Database } from './sqlite.js';

const CHECK_MS = 200;

/**
 * Makes all that a database shows durable. A process that is killed between writing a commit and syncing it leaves
 * the commit in the system's cache, where the next process finds it and a power cut would still take it.
 */
export function syncWal(path: string): void {
  // Closing a file drops a process's locks on it, but SQLite holds none on the WAL.
  if (existsSync(`${path}-wal`)) syncPath(`${path}-wal`);
}

/**
 * Watches the three files of a SQLite database in WAL mode. If one is deleted or replaced, SQLite goes on writing to
 * the old file without an error, and all of that is lost when the process ends.
 */
export class WalFiles {
  readonly #database: Database;
  readonly #inodes: [path: string, inode: bigint | undefined][];
  readonly #timer: NodeJS.Timeout;
  #lost: string | undefined;

  constructor(database: Database) {
    this.#database = database;
    // SQLite creates the WAL at the first read.
    database.pragma('user_version');
    this.#inodes = ['', '-wal', '-shm'].map((suffix) => [database.name + suffix, inodeOf(database.name + suffix)]);
    this.#timer = setInterval(() => this.#check(), CHECK_MS).unref();
  }

  /** Runs a write, and throws unless the files were in place both before and after it. */
  guard<T>(write: () => T): T {
    this.#expectInPlace();
    const result = write();
    this.#expectInPlace();
    return result;
  }

  close(): void {
    clearInterval(this.#timer);
  }

  #expectInPlace(): void {
    this.#check();
    if (this.#lost) throw new Error(`${this.#lost} was deleted or replaced; restart the server`);
  }

  #check(): void {
    try {
      this.#lost ??= this.#inodes.find(([path, inode]) => inodeOf(path) !== inode)?.[0];
      // The earlier commits may be only in a deleted WAL. This copies them into the database, through the open files.
      if (this.#lost) this.#database.pragma('wal_checkpoint(PASSIVE)');
    } catch {
      // The disk may be full or failing. The timer tries again.
    }
  }
}

function inodeOf(path: string): bigint | undefined {
  return statSync(path, { bigint: true, throwIfNoEntry: false })?.ino;
}
