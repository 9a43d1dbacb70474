// Where a server keeps its index. Servers may share a data folder, and each then has a file of its own.
import { accessSync, constants, rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { namesIn } from '../../io/files.js';
import { tryLock } from '../../io/lock.js';
import type { Database } from '../../io/sqlite.js';
import type { Logger } from '../../logger.js';
import { type IndexHandle, inOwnThread, inThisThread } from './handle.js';
import { openIndexDatabase } from './index-file.js';

const MAX_READERS = 64;
const FILE_NAME = /^index(-reader)?(-\d+)?\.db$/;

/** Holds one index. It is not touched while the log has no indexes. */
export interface IndexStorage {
  /** Opens the stored index, or an empty one if there is none. */
  open(): IndexHandle;
  /** Tells a stored index from any that replaces it. It is undefined if none is stored, or if it is only temporary. */
  identity(): unknown;
  /** Deletes the stored index, which must be closed. */
  remove(): void;
  release(): void;
}

function numbered(folder: string, stem: string, number: number): string {
  return join(folder, number === 0 ? `${stem}.db` : `${stem}-${number}.db`);
}

/** Returns the paths of all the indexes in a log's folder. */
export function indexFilesIn(folder: string): string[] {
  return namesIn(folder).flatMap((name) => (FILE_NAME.test(name) ? join(folder, name) : []));
}

export function removeIndexFile(path: string): void {
  // A server takes a missing database as its sign to start again, so that goes last.
  for (const suffix of ['-wal', '-shm', '']) rmSync(path + suffix, { force: true });
}

export class FileStorage implements IndexStorage {
  readonly #folder: string;
  readonly #logger: Logger;
  /** `path` is undefined until a read-only server has found a place, and stays so if the folder has none. */
  #path: string | undefined;
  #hasLooked = false;
  #unlock: (() => void) | undefined;

  /** A writer's file goes with its `writerSlot`. A read-only server has none, and locks a file when it needs one. */
  constructor(folder: string, writerSlot: number | undefined, logger: Logger) {
    this.#folder = folder;
    this.#logger = logger;
    if (writerSlot !== undefined) this.#path = numbered(folder, 'index', writerSlot);
  }

  open(): IndexHandle {
    const path = this.#findPath();
    if (path !== undefined) return inOwnThread(path);
    this.#logger.warn({}, 'the data folder is not writable, so the lookup index is built anew at each start');
    return inOwnThread(isWritable(tmpdir()) ? '' : ':memory:');
  }

  identity(): unknown {
    const path = this.#findPath();
    return path && statSync(path, { throwIfNoEntry: false })?.ino;
  }

  remove(): void {
    if (this.#path !== undefined) removeIndexFile(this.#path);
  }

  release(): void {
    this.#unlock?.();
  }

  #findPath(): string | undefined {
    if (!this.#hasLooked) this.#path ??= this.#lockReaderFile();
    this.#hasLooked = true;
    return this.#path;
  }

  #lockReaderFile(): string | undefined {
    if (!isWritable(this.#folder)) return;
    for (let number = 0; number < MAX_READERS; number++) {
      const path = numbered(this.#folder, 'index-reader', number);
      this.#unlock = isWritable(path, true) ? tryLock(`${path}.lock`) : undefined;
      if (this.#unlock) return path;
    }
  }
}

/** Needs no file, thread or timer. Given to one log after another, it keeps its index as a file would. */
export class MemoryStorage implements IndexStorage {
  database: Database | undefined;

  open(): IndexHandle {
    this.database ??= openIndexDatabase(':memory:');
    const { database } = this;
    return inThisThread(() => (database.inTransaction ? database.exec('ROLLBACK') : database));
  }

  identity(): unknown {
    return this.database;
  }

  remove(): void {
    this.database = undefined;
  }

  release(): void {}
}

function isWritable(path: string, ifMissing = false): boolean {
  try {
    accessSync(path, constants.W_OK);
    return true;
  } catch (error) {
    return ifMissing && (error as NodeJS.ErrnoException).code === 'ENOENT';
  }
}
