import type { KeyObject } from 'node:crypto';
import { mkdirSync } from 'node:fs';
import { resolve } from 'node:path';
import { messageOf, quote, TreeringError } from '../formats/errors.js';
import { thumbprint } from '../formats/hcs27/keys.js';
import { tryLock } from '../store/sqlite/lock.js';
import type { Store } from '../store/store.js';
import { Checkpoints, readNoteKey } from './checkpoints.js';
import { checkOrigin, createIfAbsent } from './create.js';
import { DataFolder } from './folder.js';
import { Guard, readGuard, writeGuard } from './guard.js';
import { conflictWith, History, readSnapshot, type Snapshot } from './history.js';
import { Keyring } from './keyring.js';
import { Log } from './log.js';
import { type Logger, SILENT } from './observer.js';
import { RECORD_NAMES, RecordCache } from './records.js';
import { type Signer, signerOf } from './signer.js';

const WAYS_OUT = 'Restore a newer copy of log.db, or serve this one with --read-only and start a new log';

export interface LogOptions {
  /** The data folder. A log is created there if it holds none. */
  data: string;
  /** The log's host name, fixed at creation. Default: "localhost". An existing log must have this one. */
  origin?: string;
  /** Serves what is there and never signs. It needs no keys, and may run beside the writer. */
  readOnly?: boolean;
  /** A second guard file, best on another disk. */
  guard?: string;
  /** Opens a log whose guard is lost. You vouch that the database is the newest copy. */
  newGuard?: boolean;
  /** Signs in place of a key in the data folder. Give it at creation and at every later start. */
  signer?: Signer;
  logger?: Logger;
  /** @internal The key for a new log. An existing log must have used it. */
  key?: KeyObject;
  /** @internal Stands between the log and its store, so that tests can make the store fail. */
  wrapStore?(store: Store): Store;
}

/**
 * Opens the log in a data folder, creating it first if there is none.
 *
 * @example
 * const log = await openLog({ data: './data', origin: 'log.example.com' });
 */
export async function openLog(options: LogOptions): Promise<Log> {
  const folder = new DataFolder(options.data);
  if (options.origin !== undefined) checkOrigin(options.origin);
  let release = (): void => {};
  let store: Store | undefined;
  try {
    if (!options.readOnly) {
      release = lock(folder);
      await createIfAbsent(folder, options);
    }
    store = folder.openStore(options.readOnly ? 'read' : 'write');
    store = options.wrapStore?.(store) ?? store;
    return await start(store, folder, options, release);
  } catch (error) {
    await store?.close();
    release();
    if (error instanceof TreeringError) throw error;
    throw new TreeringError('cannot_open', `cannot open the log in ${folder.path}: ${messageOf(error)}`, {
      cause: error,
    });
  }
}

export function lock(folder: DataFolder): () => void {
  mkdirSync(folder.path, { recursive: true, mode: 0o700 });
  const release = tryLock(folder.lock);
  if (release) return release;
  throw new TreeringError('cannot_open', `the log in ${folder.path} is in use by another server; stop that one first`);
}

async function start(store: Store, folder: DataFolder, options: LogOptions, release: () => void): Promise<Log> {
  const { readOnly = false, logger = SILENT, signer } = options;
  const records = new RecordCache(store);
  const { identity, keys, texts } = await records.current();
  const halted = texts.get(RECORD_NAMES.halted);
  if (halted && !readOnly)
    throw new TreeringError('cannot_open', `refusing to sign: ${JSON.parse(halted).reason}. ${WAYS_OUT}`);
  if (options.origin !== undefined && options.origin !== identity.origin) {
    const origins = `${quote(identity.origin)}, not ${quote(options.origin)}`;
    throw new TreeringError('cannot_open', `this log's origin is ${origins}; an origin is fixed when a log is created`);
  }
  const givenKid = options.key && (await thumbprint(signerOf(options.key).publicKey));
  if (givenKid && !keys.some(({ kid }) => kid === givenKid)) {
    throw new TreeringError('cannot_open', 'this log has another key; "treering keys rotate --key FILE" changes it');
  }
  const keyring = new Keyring(records, readOnly ? undefined : (kid) => signer ?? folder.keys.signer(kid));
  if (!readOnly) await keyring.signingKey();

  const source = { store, cache: new Map() };
  const snapshot = await readSnapshot(source, keyring);
  const noteKey = readOnly ? undefined : readNoteKey(folder.keys.noteKey, identity);
  const guardFiles = new Set([folder.keys.guard, resolve(options.guard ?? folder.keys.guard)]);
  const guards = readOnly ? [] : await passGuards([...guardFiles], snapshot, identity.raid, options);
  try {
    const history = await History.from(snapshot, source, keyring, guards);
    const checkpoints = new Checkpoints(identity, noteKey, history, records);
    const log = new Log({ identity, store, records, keyring, history, checkpoints, guards, logger, readOnly, release });
    await log.keepUp();
    return log;
  } catch (error) {
    for (const guard of guards) guard.close();
    throw error;
  }
}

/** Opens the guards, unless one shows that the database lacks something that the log has signed. */
async function passGuards(paths: string[], snapshot: Snapshot, raid: string, options: LogOptions): Promise<Guard[]> {
  const missing: string[] = [];
  for (const path of paths) {
    const head = readGuard(path);
    if (!head) {
      missing.push(path);
      continue;
    }
    if (head.raid !== raid) throw new TreeringError('cannot_open', `the guard ${path} belongs to another log`);
    const conflict = await conflictWith(snapshot, Number(head.treeSize), head.root);
    if (conflict) {
      throw new TreeringError('cannot_open', `refusing to sign: ${conflict}, as the guard ${path} shows. ${WAYS_OUT}`);
    }
    // The database may be a copy that lacks only later signatures of the same tree. Time must still not go back.
    snapshot.head.timestamp = Math.max(snapshot.head.timestamp, head.timestamp);
  }
  if (missing.length === paths.length && !options.newGuard) {
    throw new TreeringError(
      'cannot_open',
      `refusing to sign: the guard ${missing[0]} is missing, so nothing shows that log.db is the newest copy. If you are sure that it is, start once with --new-guard. If not, serve it with --read-only and start a new log`,
    );
  }
  for (const path of missing) {
    writeGuard(path, snapshot.head.wire.rootSignature);
    options.logger?.warn({ guard: path }, 'started a new guard');
  }
  return paths.map((path) => new Guard(path));
}
