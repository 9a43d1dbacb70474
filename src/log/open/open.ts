import type { KeyObject } from 'node:crypto';
import { messageOf, quote, TreeringError } from '../../errors.js';
import { thumbprint } from '../../formats/hcs27/keys.js';
import { type Logger, SILENT } from '../../logger.js';
import type { Store } from '../../store/store.js';
import { History } from '../history.js';
import { Checkpoints } from '../keys/checkpoints.js';
import { Keyring } from '../keys/keyring.js';
import { type Signer, signerOf } from '../keys/signer.js';
import { signerIn } from '../keys/wrapped-keys.js';
import { Log } from '../log.js';
import { RecordCache } from '../records/records.js';
import { Halt, RECOVERY_ADVICE } from '../safety/halt.js';
import { Guards } from '../safety/rollback-check.js';
import type { Witnesses } from '../safety/witnessing.js';
import { readSnapshot } from '../tree/snapshot.js';
import { tileSourceOf } from '../tree/tree.js';
import { checkOrigin, createIfAbsent } from './create.js';
import { DataFolder } from './data-folder.js';
import { locationOf } from './location.js';
import { MAX_WRITERS, oneAtATime, takeWriterSlot, type WriterSlot } from './writer-slot.js';

export interface LogOptions {
  /** The data folder. A log is created there if it holds none. */
  data: string;
  /** A postgres:// URL. The log is then kept there, and any number of processes may open it. */
  database?: string | undefined;
  /** Opens this named log of the data folder, in place of the default one. */
  name?: string | undefined;
  /** The log's host name, fixed at creation. Default: "localhost". An existing log must have this one. */
  origin?: string | undefined;
  /** Serves what is there and never signs. It needs no keys, and may run beside the writer. */
  readOnly?: boolean | undefined;
  /** A second guard file, best on another disk. */
  guard?: string | undefined;
  /** Opens a log whose guard is lost. You vouch that the database is the newest copy. */
  newGuard?: boolean | undefined;
  /** Signs in place of a key in the data folder. Give it at creation and at every later start. */
  signer?: Signer | undefined;
  logger?: Logger | undefined;
  /** @internal The key for a new log. An existing log must have used it. */
  key?: KeyObject;
  /** @internal The witnesses to ask. A checkpoint is published once it has their quorum. */
  witnesses?: Witnesses;
  /** @internal An import keeps equal entries, since it must reach the root of its source. */
  keepsDuplicates?: boolean;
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
  const location = locationOf(folder, options.database);
  if (options.origin !== undefined) checkOrigin(options.origin);
  if (options.witnesses && options.readOnly)
    throw new TreeringError('invalid_argument', 'a read-only log cannot ask witnesses');
  let slot: WriterSlot | undefined;
  let store: Store | undefined;
  try {
    if (!options.readOnly) {
      const isShared = options.database !== undefined;
      slot = takeWriterSlot(folder, isShared ? MAX_WRITERS : 1);
      const create = (): Promise<void> => createIfAbsent(folder, location, options);
      await (isShared ? oneAtATime(folder, create) : create());
    }
    store = await location.open(slot ? 'write' : 'read');
    store = options.wrapStore?.(store) ?? store;
    return await start(store, folder, options, slot);
  } catch (error) {
    await store?.close();
    slot?.release();
    if (error instanceof TreeringError) throw error;
    throw new TreeringError('cannot_open', `cannot open the log in ${folder.path}: ${messageOf(error)}`, {
      cause: error,
    });
  }
}

/** `slot` is undefined when the log is opened read-only. */
async function start(
  store: Store,
  folder: DataFolder,
  options: LogOptions,
  slot: WriterSlot | undefined,
): Promise<Log> {
  const { logger = SILENT, signer } = options;
  const records = new RecordCache(store);
  const { identity, keys, halted, retired } = await records.current();
  if (slot && halted) throw new TreeringError('cannot_open', `refusing to sign: ${halted.reason}. ${RECOVERY_ADVICE}`);
  if (slot && retired) throw new TreeringError('cannot_open', `refusing to sign with this database: ${retired.reason}`);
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
    slot && (async (kid) => signer ?? signerIn(folder.keys, kid, await records.current())),
  );
  if (slot) await keyring.signingKey();
  const noteKey = slot && folder.keys.noteKey(identity);

  const seen = slot && new Guards(folder.keys, options.guard);
  const source = tileSourceOf(store);
  const snapshot = await readSnapshot(source, keyring);
  await seen?.check(snapshot, records, options.newGuard);
  const guards = slot && seen ? seen.open(slot.number, snapshot, logger) : [];
  try {
    const history = await History.from(snapshot, source, keyring, guards);
    const halt = new Halt(store, logger);
    const { witnesses, keepsDuplicates = false } = options;
    const parts = { identity, store, records, keyring, history, guards, halt, logger, witnesses, keepsDuplicates };
    const checkpoints = new Checkpoints({ ...parts, noteKey, isWitnessed: witnesses !== undefined });
    const log = new Log({ ...parts, checkpoints, isReadOnly: !slot, release: () => slot?.release() });
    await log.keepUp();
    return log;
  } catch (error) {
    for (const guard of guards) guard.close();
    throw error;
  }
}
