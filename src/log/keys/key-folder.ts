import { createPrivateKey, hash, type KeyObject, sign } from 'node:crypto';
import { existsSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { messageOf, naming, TreeringError } from '../../errors.js';
import { readVerifierKey } from '../../formats/c2sp/keys.js';
import { decodeUtf8, toUtf8 } from '../../formats/json/text.js';
import { namesIn, writeDurably } from '../../io/files.js';
import type { SignerUri } from '../../io/signers/service.js';
import { readSignerUri } from '../../io/signers/uri.js';
import type { Identity } from '../records/records.js';
import { readPrivateKey, type Signer, signerOf } from './signer.js';

/**
 * The folder with a log's private keys and its guards. Each key has a .pem file that holds it, or a .uri file that names
 * its signer. Where a method takes a `kid`, undefined means the note key.
 */
export class KeyFolder {
  readonly path: string;
  /** The file with the Ed25519 key that signs C2SP checkpoints. */
  readonly noteKeyFile: string;
  /** The file that says which database the log signs on. */
  readonly databaseFile: string;

  constructor(path: string) {
    this.path = path;
    this.noteKeyFile = join(path, 'note.pem');
    this.databaseFile = join(path, 'database');
  }

  guard(slot: number): string {
    return join(this.path, slot === 0 ? 'guard' : `guard-${slot}`);
  }

  /** Names the file whose presence shows that the log has used a guard at `path`, outside this folder. */
  guardMark(path: string): string {
    return join(this.path, `outside-guard-${hash('sha256', path).slice(0, 16)}`);
  }

  guardFiles(): string[] {
    return namesIn(this.path)
      .filter((name) => /^guard(-\d+)?$/.test(name))
      .map((name) => join(this.path, name));
  }

  /** Returns the path of each guard outside this folder that the log has used. */
  outsideGuards(): string[] {
    return namesIn(this.path)
      .filter((name) => name.startsWith('outside-guard-'))
      .map((name) => readFileSync(join(this.path, name), 'utf8').slice(0, -1));
  }

  expectPresent(): void {
    if (this.isEmpty)
      throw new TreeringError('cannot_open', `${this.path} holds no keys; name the server's data folder with --data`);
  }

  get isEmpty(): boolean {
    return namesIn(this.path).length === 0;
  }

  /** Throws if root is about to write a key into another user's folder, where the server could not read it. */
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

  /** Returns the .pem files that exist for these keys. */
  keyFiles(kids: (string | undefined)[]): string[] {
    return kids.map((kid) => this.#keyFile(kid)).filter(existsSync);
  }

  signerUri(kid: string | undefined): SignerUri | undefined {
    const file = this.#keyFile(kid, 'uri');
    return existsSync(file) ? readUriFile(file) : undefined;
  }

  /** Returns every signer that the folder remembers, the most recently written first. */
  signerUris(): SignerUri[] {
    return namesIn(this.path)
      .filter((name) => name.endsWith('.uri'))
      .map((name) => join(this.path, name))
      .sort((a, b) => statSync(b).mtimeMs - statSync(a).mtimeMs)
      .map(readUriFile);
  }

  /** Servers that share the folder may write the same file at once. */
  saveSignerUri(kid: string | undefined, { text }: SignerUri): void {
    writeDurably(this.#keyFile(kid, 'uri'), `${text}\n`, 0o600, { isContended: true });
  }

  signer(kid: string): Signer {
    const file = this.#keyFile(kid);
    try {
      return signerOf(readPrivateKey(readFileSync(file), file));
    } catch (error) {
      const problem = existsSync(file) ? `cannot be read (${messageOf(error)})` : 'is missing';
      throw new TreeringError(
        'cannot_open',
        `the database signs with the key ${file}, which ${problem}. Restore the .pem files that belong to this database, name the key's signer with --signer, or serve it with --read-only`,
      );
    }
  }

  /** Reads the key that signs checkpoints, and makes sure that it is this log's. */
  noteKey({ noteKeys }: Identity): KeyObject {
    try {
      const secret = createPrivateKey(readFileSync(this.noteKeyFile));
      if (readVerifierKey(noteKeys[0]).verifies('', sign(null, Buffer.alloc(0), secret))) return secret;
      throw new Error('it belongs to another log');
    } catch (error) {
      throw new TreeringError(
        'cannot_open',
        `cannot use the key ${this.noteKeyFile}: ${messageOf(error)}. Restore it, name its signer with --note-signer, or serve with --read-only`,
      );
    }
  }

  #keyFile(kid: string | undefined, extension: 'pem' | 'uri' = 'pem'): string {
    return join(this.path, `${kid === undefined ? 'note' : `es256-${encodeURIComponent(kid)}`}.${extension}`);
  }
}

function readUriFile(file: string): SignerUri {
  return naming(file, () => readSignerUri(decodeUtf8(toUtf8(readFileSync(file))).trim()));
}
