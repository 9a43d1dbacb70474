// A log is made under temporary names, and appears in two steps: the database, then the keys. A crash before the
// first leaves nothing that counts, and a crash between them is finished at the next start.
import { createPublicKey, generateKeyPairSync, type KeyObject, randomUUID } from 'node:crypto';
import { existsSync, mkdirSync, rmSync } from 'node:fs';
import { naming, quote, TreeringError } from '../../errors.js';
import { verifierKey } from '../../formats/c2sp/keys.js';
import { toBase64 } from '../../formats/hcs27/encoding.js';
import { signHead } from '../../formats/hcs27/head.js';
import { EMPTY_ROOT } from '../../formats/merkle/hash.js';
import { renameDurably, syncPath, writeDurably } from '../../io/files.js';
import { readSignerUri } from '../../io/signers/uri.js';
import type { Logger } from '../../logger.js';
import { KeyFolder } from '../keys/key-folder.js';
import { logKeyOf, unixTime } from '../keys/keyring.js';
import { type GivenSigners, PrivateKeys } from '../keys/private-keys.js';
import { checkedSign, generateKey, type Signer, signerOf } from '../keys/signer.js';
import { type Identity, RECORD_NAMES } from '../records/records.js';
import { expectRoomForGuard, writeGuard } from '../safety/guard-file.js';
import type { DataFolder } from './data-folder.js';
import type { DatabaseLocation } from './location.js';

const HOST_NAME = /^(?=.{1,253}$)[a-z\d]([a-z\d-]{0,61}[a-z\d])?(\.[a-z\d]([a-z\d-]{0,61}[a-z\d])?)*$/i;

export interface CreateOptions {
  origin?: string;
  signer?: Signer | string;
  noteSigner?: string;
  otherSigners?: string[];
  key?: KeyObject;
  guard?: string;
  logger?: Logger;
}

/** Returns the signer that a program has implemented itself, if there is one. */
export function ownSigner({ signer }: CreateOptions): Signer | undefined {
  return typeof signer === 'string' ? undefined : signer;
}

/** Reads the URIs among the options. */
export function givenSigners({ signer, noteSigner, otherSigners = [], key }: CreateOptions): GivenSigners {
  if (key && signer) throw new TreeringError('invalid_argument', 'give a key or a signer, but not both');
  return {
    head: typeof signer === 'string' ? readSignerUri(signer) : undefined,
    note: noteSigner === undefined ? undefined : naming('for notes', () => readSignerUri(noteSigner)),
    others: otherSigners.map(readSignerUri),
  };
}

export function checkOrigin(origin: string): void {
  if (HOST_NAME.test(origin)) return;
  const expected = 'a host name such as log.example.com, without scheme, port or path';
  throw new TreeringError('invalid_argument', `the origin must be ${expected}, got ${quote(origin)}`);
}

/**
 * Makes a log if neither the folder nor the database shows a sign of one. The caller must hold a lock that keeps other
 * processes from doing the same.
 */
export async function createIfAbsent(
  folder: DataFolder,
  location: DatabaseLocation,
  options: CreateOptions,
): Promise<void> {
  const draftKeys = new KeyFolder(`${folder.keys.path}.new`);
  const hasKeys = !folder.keys.isEmpty;
  if (!(await location.exists())) {
    const trace = hasKeys
      ? folder.keys.path
      : [options.guard, folder.database, `${folder.database}-wal`].find((path) => path && existsSync(path));
    if (trace) {
      throw new TreeringError(
        'cannot_open',
        `${location.description} is missing, but ${trace} shows that there was a log. An empty one in its place would fork it. Check --database, restore the newest copy, or start a new log in another folder`,
      );
    }
    // Creating the log fixes its origin, so a start that is bound to fail must fail before that.
    if (options.guard !== undefined) expectRoomForGuard(options.guard);
    rmSync(draftKeys.path, { recursive: true, force: true });
    await draft(folder, location, draftKeys, options);
  }
  if (!hasKeys && existsSync(draftKeys.path)) renameDurably(draftKeys.path, folder.keys.path);
}

async function draft(
  folder: DataFolder,
  location: DatabaseLocation,
  keys: KeyFolder,
  options: CreateOptions,
): Promise<void> {
  const { name, path } = folder;
  const given = givenSigners(options);
  const privateKeys = new PrivateKeys(keys, given);
  const outside = given.head && (await privateKeys.newSigner(given.head, 'P-256'));
  const outsideNote = given.note && (await privateKeys.newSigner(given.note, 'Ed25519'));
  const key = options.key ?? generateKey();
  const signer = outside ?? ownSigner(options) ?? signerOf(key);
  const sign = checkedSign(signer);
  const logKey = await logKeyOf(signer.publicKey);
  folder.expectKeyOfNoOtherLog(logKey.kid);
  const note = generateKeyPairSync('ed25519', {
    publicKeyEncoding: { type: 'spki', format: 'pem' },
    privateKeyEncoding: { type: 'pkcs8', format: 'pem' },
  });
  const { x } = outsideNote?.publicKey ?? createPublicKey(note.publicKey).export({ format: 'jwk' });
  const notePublicKey = Buffer.from(x as string, 'base64url');
  const origin = options.origin ?? 'localhost';
  const identity: Identity = {
    origin,
    raid: randomUUID(),
    noteKeys: [verifierKey(name === undefined ? origin : `${origin}/logs/${name}`, notePublicKey)],
  };
  const claims = { kid: logKey.kid, raid: identity.raid, origin, timestamp: unixTime() };
  const signature = await signHead({ ...claims, treeSize: 0, rootHash: toBase64(EMPTY_ROOT) }, sign);

  mkdirSync(keys.path, { mode: 0o700 });
  if (outside) keys.saveSignerUri(logKey.kid, outside.uri);
  else if (!options.signer) keys.saveKey(logKey.kid, key);
  if (outsideNote) keys.saveSignerUri(undefined, outsideNote.uri);
  else writeDurably(keys.noteKeyFile, note.privateKey);
  writeGuard(keys.guard(0), signature);
  const records = new Map([
    [RECORD_NAMES.identity, JSON.stringify(identity)],
    [RECORD_NAMES.key(0), JSON.stringify(logKey)],
  ]);
  if (outside) records.set(RECORD_NAMES.signer(logKey.kid), JSON.stringify({ uri: outside.uri.keyName }));
  syncPath(path);
  await location.create(records, { treeSize: 0, signature });
  if (outside || outsideNote) {
    options.logger?.warn(
      {},
      'created a log whose keys outlive its data folder. It remembers its signers, so leave them out of later starts: given an empty folder, they would sign a second history',
    );
  }
}
