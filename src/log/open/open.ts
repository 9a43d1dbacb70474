import type { KeyObject } from 'node:crypto';
import { messageOf, quote, TreeringError } from '../../errors.js';
import { thumbprint } from '../../formats/hcs27/keys.js';
import { type Logger, SILENT } from '../../logger.js';
import type { Store } from '../../store/store.js';
import { History, readSnapshot } from '../history.js';
import { Checkpoints, readNoteKey } from '../keys/checkpoints.js';
import { Keyring } from '../keys/keyring.js';
import { type Signer, signerOf } from '../keys/signer.js';
import { signerIn } from '../keys/wrapped-keys.js';
import { Log } from '../log.js';
import { RecordCache } from '../records/records.js';
import { Guards, WAYS_OUT } from '../safety/rollback-check.js';
import { checkOrigin, createIfAbsent } from './create.js';
import { DataFolder } from './data-folder.js';
import { placeOf } from './location.js';
import { MAX_SEATS, oneAtATime, type Seat, takeSeat } from './writer-slot.js';

export interface LogOptions {
  /** The data folder. A log is created there if it holds none. */
  data: string;
  /** A postgres:// URL. The log is then kept there, and any number of processes may open it. */
  database?: string;
  /** Opens this named log of the data folder, in place of the default one. */
  name?: string;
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
  /** @internal Witnesses decide which checkpoint is published. */
  isWitnessed?: boolean;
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
  const folder = new DataFolder(options.data, options.name);
  const place = placeOf(folder, options.database);
  if (options.origin !== undefined) checkOrigin(options.origin);
  let seat: Seat | undefined;
  let store: Store | undefined;
  try {
    if (!options.readOnly) {
      const isShared = options.database !== undefined;
      seat = takeSeat(folder, isShared ? MAX_SEATS : 1);
      const create = (): Promise<void> => createIfAbsent(folder, place, options);
      await (isShared ? oneAtATime(folder, create) : create());
    }
    store = await place.open(seat ? 'write' : 'read');
    store = options.wrapStore?.(store) ?? store;
    return await start(store, folder, options, seat);
  } catch (error) {
    await store?.close();
    seat?.release();
    if (error instanceof TreeringError) throw error;
    throw new TreeringError('cannot_open', `cannot open the log in ${folder.path}: ${messageOf(error)}`, {
      cause: error,
    });
  }
}

/** Without a seat, the log is read-only. */
async function start(store: Store, folder: DataFolder, options: LogOptions, seat: Seat | undefined): Promise<Log> {
  const { logger = SILENT, signer } = options;
  const records = new RecordCache(store);
  const { identity, keys, halted, retired } = await records.current();
  if (seat && halted) throw new TreeringError('cannot_open', `refusing to sign: ${halted.reason}. ${WAYS_OUT}`);
  if (seat && retired) throw new TreeringError('cannot_open', `refusing to sign with this database: ${retired.reason}`);
  if (options.origin !== undefined && options.origin !== identity.origin) {
    const origins = `${quote(identity.origin)}, not ${quote(options.origin)}`;
    throw new TreeringError('cannot_open', `this log's origin is ${origins}; an origin is fixed when a log is created`);
  }
  const givenKid = options.key && (await thumbprint(signerOf(options.key).publicKey));
  if (givenKid && !keys.some(({ kid }) => kid === givenKid)) {
    throw new TreeringError('cannot_open', 'this log has another key; "treering keys rotate --key FILE" changes it');
  }
  const keyring = new Keyring(
    records,
    seat && (async (kid) => signer ?? signerIn(folder.keys, kid, await records.current())),
  );
  if (seat) await keyring.signingKey();
  const noteKey = seat && readNoteKey(folder.keys.noteKey, identity);

  const seen = seat && new Guards(folder.keys, options.guard);
  const source = { store, cache: new Map() };
  const snapshot = await readSnapshot(source, keyring);
  await seen?.check(snapshot, records, options.newGuard);
  const guards = seat && seen ? seen.open(seat.number, snapshot, logger) : [];
  try {
    const history = await History.from(snapshot, source, keyring, guards);
    const checkpoints = new Checkpoints(identity, noteKey, history, records, options.isWitnessed ?? false);
    const release = (): void => seat?.release();
    const log = new Log({
      identity,
      store,
      records,
      keyring,
      history,
      checkpoints,
      guards,
      logger,
      readOnly: !seat,
      release,
    });
    await log.keepUp();
    return log;
  } catch (error) {
    for (const guard of guards) guard.close();
    throw error;
  }
}
