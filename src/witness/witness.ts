// A C2SP tlog-witness: it cosigns a log's checkpoint only if that extends the last one it cosigned.
import { createPrivateKey, createPublicKey, generateKeyPairSync, type KeyObject, sign } from 'node:crypto';
import { closeSync, openSync } from 'node:fs';
import { join } from 'node:path';
import { evidentPrefix, provedPrefix, type SizedRoot, signedTree } from '../client/compare.js';
import { messageOf, quote, TreeringError, VerificationError } from '../errors.js';
import {
  COSIGNATURE,
  cosignedText,
  KEY_NAME,
  type NoteKey,
  readVerifierKey,
  verifierKey,
} from '../formats/c2sp/keys.js';
import { readAddCheckpoint, SIZE_TYPE } from '../formats/c2sp/messages.js';
import { readCheckpoint, readNote, signatureLine, signaturesBy } from '../formats/c2sp/note.js';
import type { Policy } from '../formats/c2sp/policy.js';
import { toHex } from '../formats/hcs27/encoding.js';
import { EMPTY_ROOT, sameHash, sha256 } from '../formats/merkle/hash.js';
import { type Database, openSqlite } from '../io/sqlite.js';
import { expectWritable, makeWritableFolder } from '../io/writable.js';
import { Conflicts } from './conflicts.js';

const FORMAT_VERSION = 1;

// The key lives beside the checkpoints, so that neither can be lost or restored without the other.
// Only Treering 0.1.0 wrote `last_conflict`. What it holds is left as it is.
const SCHEMA = `
  CREATE TABLE identity (name TEXT NOT NULL, private_key TEXT NOT NULL) STRICT;
  CREATE TABLE logs (origin_hash TEXT PRIMARY KEY, checkpoint TEXT NOT NULL, last_conflict TEXT) STRICT;
  PRAGMA user_version = ${FORMAT_VERSION};
`;

export interface Outcome {
  status: 200 | 400 | 403 | 404 | 409 | 422;
  body: string;
  type?: string;
  /** The name of a file in the witness's folder, if the request showed that the log has forked. */
  evidenceFile?: string;
}

export class Witness {
  readonly verifierKey: string;
  readonly #key: NoteKey;
  readonly #secret: KeyObject;
  readonly #database: Database;
  readonly #conflicts: Conflicts;
  readonly #logs: Policy['logs'];

  /** `name` is needed the first time, and fixed from then on. */
  constructor(folder: string, name: string | undefined, logs: Policy['logs']) {
    if (name !== undefined && !KEY_NAME.test(name)) {
      throw new TreeringError('invalid_argument', `a witness's name has no space and no "+", got ${quote(name)}`);
    }
    const { database, identity } = open(folder, name);
    this.#database = database;
    this.#conflicts = new Conflicts(database, folder);
    this.#logs = logs;
    this.#secret = createPrivateKey(identity.private_key);
    const publicKey = Buffer.from(createPublicKey(this.#secret).export({ format: 'jwk' }).x as string, 'base64url');
    this.verifierKey = verifierKey(identity.name, publicKey, COSIGNATURE);
    this.#key = readVerifierKey(this.verifierKey);
  }

  /** Answers an add-checkpoint request. The checks and their statuses follow the order of C2SP tlog-witness. */
  addCheckpoint(request: string): Outcome {
    try {
      const { number: oldSize, path, note: signed } = readAddCheckpoint(request);
      const note = readNote(signed);
      const next = readCheckpoint(note.text);
      const keys = this.#logs.filter(({ key, origin = key.name }) => origin === next.origin).map(({ key }) => key);
      if (keys.length === 0) return { status: 404, body: 'unknown origin\n' };
      const [signature] = signaturesBy(keys, note).values();
      if (!signature) return { status: 403, body: 'no signature by a key of this log\n' };
      if (oldSize > next.treeSize) return { status: 400, body: "the old size is larger than the checkpoint's\n" };

      const id = toHex(sha256(Buffer.from(next.origin)));
      const tree = signedTree(`${note.text}\n${signature.line}`);
      // Comparing and storing happen in one durable transaction, so two processes on one folder cannot both cosign.
      const compareAndStore = this.#database.transaction((): Outcome => {
        const stored = this.checkpoint(id);
        const last = stored === undefined ? undefined : signedTree(stored);
        const evidenceFile = this.#conflicts.findFork(id, last, tree, path);
        const old = last ?? { treeSize: 0n, root: EMPTY_ROOT };
        if (old.treeSize !== oldSize) return { status: 409, body: `${old.treeSize}\n`, type: SIZE_TYPE, evidenceFile };
        const problem = whyNotExtension(old, tree, path);
        if (problem) {
          if (last) this.#conflicts.keep(id, last, tree, path);
          return { status: 422, body: `${problem}\n`, evidenceFile };
        }
        const cosignature = this.#cosign(note.text);
        this.#database
          .prepare('INSERT INTO logs VALUES (?, ?, NULL) ON CONFLICT DO UPDATE SET checkpoint = excluded.checkpoint')
          .run(id, `${tree.signed}${cosignature}`);
        this.#conflicts.release(id, tree);
        return { status: 200, body: cosignature, evidenceFile };
      });
      return compareAndStore.immediate();
    } catch (error) {
      if (!(error instanceof VerificationError)) throw error;
      return { status: error.step === 'signature' ? 403 : 400, body: `${error.message}\n` };
    }
  }

  /** The last checkpoint cosigned for the origin with this SHA-256. */
  checkpoint(originHash: string): string | undefined {
    return this.#database.prepare('SELECT checkpoint FROM logs WHERE origin_hash = ?').pluck().get(originHash) as
      | string
      | undefined;
  }

  close(): void {
    this.#database.close();
  }

  #cosign(text: string): string {
    const time = BigInt(Math.max(1, Math.floor(Date.now() / 1000)));
    const stamp = Buffer.alloc(8);
    stamp.writeBigUInt64BE(time);
    return signatureLine(
      this.#key,
      Buffer.concat([stamp, sign(null, Buffer.from(cosignedText(text, time)), this.#secret)]),
    );
  }
}

function whyNotExtension(old: SizedRoot, next: SizedRoot, path: Uint8Array[]): string | undefined {
  if (next.treeSize === 0n && !sameHash(next.root, EMPTY_ROOT)) return 'that is not the root of the empty tree';
  const evident = evidentPrefix(old.treeSize, next);
  if (evident && path.length > 0) return 'a proof from size 0, or between equal sizes, must be empty';
  const prefix = evident ?? provedPrefix(old, next, path);
  if (!prefix) return `the proof does not lead from size ${old.treeSize} to the checkpoint's root`;
  if (!sameHash(prefix.oldRoot, old.root)) return `there are two different roots for size ${old.treeSize}`;
}

function open(
  folder: string,
  name: string | undefined,
): { database: Database; identity: { name: string; private_key: string } } {
  const path = join(folder, 'witness.db');
  let database: Database | undefined;
  makeWritableFolder(folder, 0o700);
  expectWritable(path);
  try {
    try {
      closeSync(openSync(path, 'wx', 0o600));
    } catch {
      // Either the file exists already, or SQLite reports below why it cannot be created.
    }
    database = openSqlite(path);
    // With a rollback journal, only EXTRA syncs the folder after the commit.
    database.pragma('synchronous = EXTRA');
    database.pragma('fullfsync = ON');
    database.transaction(createIfNew).immediate(database, name);
    const identity = database.prepare('SELECT name, private_key FROM identity').get() as {
      name: string;
      private_key: string;
    };
    if (name !== undefined && name !== identity.name)
      throw new Error(`its name is ${quote(identity.name)}, and cannot change`);
    return { database, identity };
  } catch (error) {
    database?.close();
    throw new TreeringError('cannot_open', `cannot open the witness in ${folder}: ${messageOf(error)}`);
  }
}

function createIfNew(database: Database, name: string | undefined): void {
  const version = database.pragma('user_version', { simple: true });
  if (version === FORMAT_VERSION) return;
  if (version !== 0) throw new Error(`it has format ${version}; use a newer Treering`);
  if (name === undefined) throw new Error('a new witness needs a --name');
  const { privateKey } = generateKeyPairSync('ed25519', {
    publicKeyEncoding: { type: 'spki', format: 'pem' },
    privateKeyEncoding: { type: 'pkcs8', format: 'pem' },
  });
  database.exec(SCHEMA).prepare('INSERT INTO identity VALUES (?, ?)').run(name, privateKey);
}
