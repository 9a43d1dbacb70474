// The witness's database, and the key with which it cosigns.
import { createPrivateKey, createPublicKey, generateKeyPairSync, type KeyObject, sign } from 'node:crypto';
import { closeSync, openSync } from 'node:fs';
import { join } from 'node:path';
import { messageOf, quote, TreeringError } from '../errors.js';
import type { Sign } from '../formats/hcs27/jws.js';
import { OutsideKey } from '../io/signers/outside-key.js';
import { SignerOutage, type SignerUri } from '../io/signers/service.js';
import { readSignerUri } from '../io/signers/uri.js';
import { type Database, openSqlite } from '../io/sqlite.js';
import { expectWritable, makeWritableFolder } from '../io/writable.js';
import type { Logger } from '../logger.js';

/** A witness gets the second format only when its key is in a signer, which earlier releases could not use. */
const FORMAT = { ownKey: 1, signer: 2 };

// The key lives beside the checkpoints, so that neither can be lost or restored without the other.
// Only Treering 0.1.0 wrote `last_conflict`. What it holds is left as it is.
const SCHEMA = `
  CREATE TABLE identity (name TEXT NOT NULL, private_key TEXT NOT NULL) STRICT;
  CREATE TABLE logs (origin_hash TEXT PRIMARY KEY, checkpoint TEXT NOT NULL, last_conflict TEXT) STRICT;
  PRAGMA user_version = ${FORMAT.ownKey};
`;

// `secure_delete` overwrites a private key that has moved to the signer.
const SIGNER_SCHEMA = `
  PRAGMA secure_delete = ON;
  UPDATE identity SET private_key = '';
  CREATE TABLE IF NOT EXISTS signer (uri TEXT NOT NULL, public_key TEXT NOT NULL) STRICT;
  DELETE FROM signer;
  PRAGMA user_version = ${FORMAT.signer};
`;

export interface StateOptions {
  /** The folder with the witness's key, and the last checkpoint of each log. */
  data: string;
  /** The witness's name is needed at the first start, and is fixed from then on. */
  name?: string;
  /** The URI of an Ed25519 key that cosigns in place of a key in the folder. The witness remembers it. */
  signer?: string;
  logger?: Logger;
}

export interface State {
  database: Database;
  name: string;
  publicKey: KeyObject;
  sign: Sign;
}

/** A witness has either its private key or the URI of a signer. */
interface Identity {
  name: string;
  publicKey: KeyObject;
  key: KeyObject | SignerUri;
}

/** Opens the witness in a folder, and creates it if there is none. */
export async function openState({ data, name, signer, logger }: StateOptions): Promise<State> {
  const given = signer === undefined ? undefined : readSignerUri(signer);
  const path = join(data, 'witness.db');
  makeWritableFolder(data, 0o700);
  expectWritable(path);
  let database: Database | undefined;
  try {
    database = openDatabase(path);
    // With a rollback journal, only EXTRA syncs the folder after the commit.
    database.pragma('synchronous = EXTRA');
    database.pragma('fullfsync = ON');
    const before = readIdentity(database, name);
    const remembered = before && 'keyName' in before.key ? before.key : undefined;
    const uri = (remembered && given?.completedBy?.([remembered])) ?? given ?? remembered;
    const expected = {
      publicKeys: before && [before.publicKey],
      description: "this witness's key, which cannot change",
    };
    const outside = uri && new OutsideKey(uri, { type: 'Ed25519', ...expected }, logger);
    // While a signer that has worked before is down, the witness serves its checkpoints and answers requests with 503.
    const found = await outside?.open().catch((error): undefined => {
      if (!remembered || !(error instanceof SignerOutage)) throw error;
      logger?.error({ reason: error.message }, 'starting although the signer is down');
    });
    const { key, ...identity } = database.transaction(settle).immediate(database, name, found);
    if (found && !before) {
      logger?.warn(
        {},
        'created a witness whose key outlives its data folder. It remembers its signer, so leave that out of later starts: given an empty folder, it would forget what it has cosigned',
      );
    }
    if (outside) return { ...identity, database, sign: (bytes) => outside.sign(bytes) };
    if ('keyName' in key) throw new Error('another process has just given it a signer; start again');
    return { ...identity, database, sign: async (bytes) => sign(null, bytes, key) };
  } catch (error) {
    database?.close();
    const code = error instanceof SignerOutage ? error.code : 'cannot_open';
    throw new TreeringError(code, `cannot open the witness in ${data}: ${messageOf(error)}`);
  }
}

function openDatabase(path: string): Database {
  try {
    closeSync(openSync(path, 'wx', 0o600));
  } catch {
    // Either the file exists already, or SQLite reports below why it cannot be created.
  }
  return openSqlite(path);
}

/** Returns undefined for a new database. `name` is the one that was given, if any. */
function readIdentity(database: Database, name: string | undefined): Identity | undefined {
  const version = database.pragma('user_version', { simple: true });
  if (version === 0 && name === undefined) throw new Error('a new witness needs a --name');
  if (version === 0) return;
  if (version !== FORMAT.ownKey && version !== FORMAT.signer)
    throw new Error(`it has format ${version}; use a newer Treering`);
  const stored = database.prepare('SELECT * FROM identity').get() as { name: string; private_key: string };
  if (name !== undefined && name !== stored.name)
    throw new Error(`its name is ${quote(stored.name)}, and cannot change`);
  if (version === FORMAT.ownKey) {
    const key = createPrivateKey(stored.private_key);
    return { name: stored.name, publicKey: createPublicKey(key), key };
  }
  const signer = database.prepare('SELECT * FROM signer').get() as { uri: string; public_key: string };
  return { name: stored.name, publicKey: createPublicKey(signer.public_key), key: readSignerUri(signer.uri) };
}

/** Creates the witness if it is new, and stores its signer. It runs in one transaction, as two processes may start at once. */
function settle(
  database: Database,
  name: string | undefined,
  signer: { uri: SignerUri; publicKey: KeyObject } | undefined,
): Identity {
  const identity = readIdentity(database, name);
  if (!identity)
    database
      .exec(SCHEMA)
      .prepare('INSERT INTO identity VALUES (?, ?)')
      .run(name, signer ? '' : newKey());
  if (signer) {
    if (identity && !identity.publicKey.equals(signer.publicKey))
      throw new Error('another process has just created it with another key');
    const publicKey = signer.publicKey.export({ type: 'spki', format: 'pem' });
    database.exec(SIGNER_SCHEMA).prepare('INSERT INTO signer VALUES (?, ?)').run(signer.uri.text, publicKey);
  }
  return readIdentity(database, name) as Identity;
}

function newKey(): string {
  return generateKeyPairSync('ed25519', {
    publicKeyEncoding: { type: 'spki', format: 'pem' },
    privateKeyEncoding: { type: 'pkcs8', format: 'pem' },
  }).privateKey;
}
