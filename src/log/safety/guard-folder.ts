import { existsSync, readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { writeDurably } from '../../io/files.js';
import type { Logger } from '../../logger.js';
import type { KeyFolder } from '../keys/key-folder.js';
import { type GuardedHead, GuardFile, readGuard, writeGuard } from './guard-file.js';

/** What a log remembers outside its database: the heads that it has shown, and the database that it signs on. */
export interface Guards {
  /** Returns the newest head in each guard, by path. The guards of other servers on the same folder are included. */
  read(): Map<string, GuardedHead>;
  /** Returns the path of a guard that should exist and does not. */
  missing(): string | undefined;
  /** Opens this server's own guards. One that does not exist is made, with the head `jws`. */
  open(jws: string, logger: Logger): void;
  /** Writes a head to this server's guards, where it survives a crash of the process. */
  keep(treeSize: number, jws: string): void;
  /** Makes the last head survive a power cut too. Calls must not overlap. */
  sync(): Promise<void>;
  close(): void;
  /** Returns the folder's copy of the `database` record. database-check.ts explains it. */
  readDatabaseRecord(): string | undefined;
  writeDatabaseRecord(text: string): void;
}

/** The guards in a keys folder, and those on other disks that the folder has used. */
export class GuardFolder implements Guards {
  readonly #keys: KeyFolder;
  readonly #own: string;
  readonly #outside: string | undefined;
  readonly #files: GuardFile[] = [];

  /** `slot` is the number of this server's writer slot, and `outside` is the path from --guard. */
  constructor(keys: KeyFolder, slot = 0, outside?: string) {
    this.#keys = keys;
    this.#own = keys.guard(slot);
    this.#outside = outside && resolve(outside);
  }

  read(): Map<string, GuardedHead> {
    const heads = new Map<string, GuardedHead>();
    for (const path of [...this.#keys.guardFiles(), ...(this.#outside ? [this.#outside] : [])]) {
      const head = readGuard(path);
      if (head) heads.set(path, head);
    }
    // A guard that the log no longer names still tells the truth, unless its path has since been put to another use.
    const raids = new Set([...heads.values()].map(({ raid }) => raid));
    for (const path of this.#keys.outsideGuards().filter((each) => !heads.has(each))) {
      try {
        const head = readGuard(path);
        if (head && raids.has(head.raid)) heads.set(path, head);
      } catch {
        // The file is no guard any more, or not this user's to read.
      }
    }
    return heads;
  }

  missing(): string | undefined {
    const outside = this.#outside;
    if (outside && existsSync(outside)) return;
    // A disk that is not mounted must not pass for a guard that is used for the first time.
    if (outside && existsSync(this.#keys.guardMark(outside))) return outside;
    return this.#keys.guardFiles().length === 0 ? this.#keys.guard(0) : undefined;
  }

  open(jws: string, logger: Logger): void {
    for (const path of new Set([this.#own, this.#outside ?? this.#own])) {
      if (!existsSync(path)) {
        writeGuard(path, jws);
        logger.warn({ guard: path }, 'started a new guard');
      }
      const mark = path === this.#outside ? this.#keys.guardMark(path) : undefined;
      if (mark && !existsSync(mark)) writeDurably(mark, `${path}\n`);
      this.#files.push(new GuardFile(path));
    }
  }

  keep(treeSize: number, jws: string): void {
    for (const file of this.#files) file.keep(treeSize, jws);
  }

  async sync(): Promise<void> {
    for (const file of this.#files) await file.sync();
  }

  close(): void {
    for (const file of this.#files.splice(0)) file.close();
  }

  readDatabaseRecord(): string | undefined {
    const { databaseFile } = this.#keys;
    return existsSync(databaseFile) ? readFileSync(databaseFile, 'utf8').trimEnd() : undefined;
  }

  writeDatabaseRecord(text: string): void {
    // A migration may run in a folder without keys. A file there would make that folder look like a log's own.
    if (this.#keys.isEmpty) return;
    // The record is no secret, and the server must be able to read it even if root wrote it.
    writeDurably(this.#keys.databaseFile, `${text}\n`, 0o644, { isContended: true });
  }
}
