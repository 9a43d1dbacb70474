import type { KeyObject } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { messageOf, TreeringError } from '../formats/errors.js';
import { writeDurably } from '../store/files.js';
import { SqliteStore } from '../store/sqlite/store.js';
import { readPrivateKey, type Signer, signerOf } from './signer.js';

/** The folder with a log's secrets, and its guard. */
export class KeyFolder {
  readonly path: string;
  readonly guard: string;
  /** The Ed25519 key that signs C2SP checkpoints. */
  readonly noteKey: string;

  constructor(path: string) {
    this.path = path;
    this.guard = join(path, 'guard');
    this.noteKey = join(path, 'note.pem');
  }

  saveKey(kid: string, key: KeyObject): void {
    writeDurably(this.#keyFile(kid), key.export({ type: 'pkcs8', format: 'pem' }));
  }

  signer(kid: string): Signer {
    const file = this.#keyFile(kid);
    try {
      return signerOf(readPrivateKey(readFileSync(file), file));
    } catch (error) {
      const problem = existsSync(file) ? `cannot be read (${messageOf(error)})` : 'is missing';
      throw new TreeringError(
        'cannot_open',
        `the database signs with the key ${file}, which ${problem}. Restore the keys that belong to this database, or serve it with --read-only`,
      );
    }
  }

  #keyFile(kid: string): string {
    return join(this.path, `es256-${encodeURIComponent(kid)}.pem`);
  }
}

/** Where things are in a data folder. */
export class DataFolder {
  readonly path: string;
  readonly database: string;
  readonly lock: string;
  readonly keys: KeyFolder;

  constructor(path: string) {
    if (typeof path !== 'string' || path === '') throw new TreeringError('invalid_argument', 'name a data folder');
    this.path = resolve(path);
    this.database = join(this.path, 'log.db');
    this.lock = join(this.path, 'lock');
    this.keys = new KeyFolder(join(this.path, 'keys'));
  }

  openStore(access: 'read' | 'write'): SqliteStore {
    if (existsSync(this.database)) return new SqliteStore(this.database, access);
    throw new TreeringError('cannot_open', `there is no log in ${this.path}; "treering serve" creates one`);
  }
}
