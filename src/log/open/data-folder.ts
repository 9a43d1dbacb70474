import { hash, type KeyObject } from 'node:crypto';
import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { messageOf, quote, TreeringError } from '../../errors.js';
import { writeDurably } from '../../io/files.js';
import { readPrivateKey, type Signer, signerOf } from '../keys/signer.js';

const LOG_NAME = /^[a-z0-9][a-z0-9-]{0,39}$/;

function namesIn(folder: string): string[] {
  try {
    return readdirSync(folder).sort();
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ENOENT') return [];
    throw error;
  }
}

/** The folder with a log's secrets, and its guard. */
export class KeyFolder {
  readonly path: string;
  /** The Ed25519 key that signs C2SP checkpoints. */
  readonly noteKey: string;

  constructor(path: string) {
    this.path = path;
    this.noteKey = join(path, 'note.pem');
  }

  guard(seat: number): string {
    return join(this.path, seat === 0 ? 'guard' : `guard-${seat}`);
  }

  /** A file whose presence shows that the log has had a guard at `path`. */
  guardMark(path: string): string {
    return join(this.path, `outside-guard-${hash('sha256', path).slice(0, 16)}`);
  }

  guardFiles(): string[] {
    return namesIn(this.path)
      .filter((name) => /^guard(-\d+)?$/.test(name))
      .map((name) => join(this.path, name));
  }

  get isEmpty(): boolean {
    return namesIn(this.path).length === 0;
  }

  /** A key that root writes into another user's folder is one that the server cannot read. */
  expectOwner(): void {
    const owner = statSync(this.path, { throwIfNoEntry: false })?.uid ?? 0;
    if (process.getuid?.() !== 0 || owner === 0) return;
    throw new TreeringError(
      'invalid_argument',
      `${this.path} belongs to user ${owner}, who could not read a key written by root; run this as that user`,
    );
  }

  hasKey(kid: string): boolean {
    return existsSync(this.#keyFile(kid));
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
        `the database signs with the key ${file}, which ${problem}. Restore the .pem files that belong to this database, or serve it with --read-only`,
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

  readonly name: string | undefined;

  /** With a name, the folder of that named log within the data folder. */
  constructor(path: string, name?: string) {
    if (name !== undefined && !LOG_NAME.test(name)) {
      throw new TreeringError(
        'invalid_argument',
        `a log's name must be up to 40 lower-case letters, digits and hyphens, got ${quote(name)}`,
      );
    }
    this.name = name;
    if (typeof path !== 'string' || path === '') throw new TreeringError('invalid_argument', 'name a data folder');
    this.path = name === undefined ? resolve(path) : resolve(path, 'logs', name);
    this.database = join(this.path, 'log.db');
    this.lock = join(this.path, 'lock');
    this.keys = new KeyFolder(join(this.path, 'keys'));
  }

  /** Those whose creation has finished. */
  namedLogs(): string[] {
    const logs = join(this.path, 'logs');
    return namesIn(logs).filter(
      (name) => LOG_NAME.test(name) && ['keys', 'log.db'].some((part) => existsSync(join(logs, name, part))),
    );
  }
}
