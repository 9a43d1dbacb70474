import type { KeyObject } from 'node:crypto';
import { messageOf, quote, TreeringError } from '../../errors.js';
import { thumbprint } from '../../formats/hcs27/keys.js';
import { SYSTEM_CLOCK } from '../../io/clock.js';
import { type Logger, SILENT } from '../../logger.js';
import type { Store } from '../../store/store.js';
import { type Signer, signerOf } from '../keys/signer.js';
import { signerIn } from '../keys/wrapped-keys.js';
import type { Log } from '../log.js';
import { FileStorage } from '../lookup/storage.js';
import { type Records, readRecords } from '../records/records.js';
import { GuardFolder } from '../safety/guard-folder.js';
import type { Witnesses } from '../safety/witnessing.js';
import { checkOrigin, createIfAbsent } from './create.js';
import { DataFolder } from './data-folder.js';
import { locationOf } from './location.js';
import { startLog, type Writer } from './start.js';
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
  /** @internal A command that opens the log does not know its witnesses, and so must store no checkpoint. */
  signsCheckpoints?: boolean;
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
    await expectSameLog(await readRecords(store), options);
    const writer = slot && writerOf(folder, slot, options);
    const logger = options.logger ?? SILENT;
    return await startLog({
      store,
      writer,
      clock: SYSTEM_CLOCK,
      logger,
      indexStorage: new FileStorage(folder.path, slot?.number, logger),
      release: () => slot?.release(),
    });
  } catch (error) {
    await store?.close();
    slot?.release();
    if (error instanceof TreeringError) throw error;
    throw new TreeringError('cannot_open', `cannot open the log in ${folder.path}: ${messageOf(error)}`, {
      cause: error,
    });
  }
}

/** Throws if the options describe another log than the stored one. */
async function expectSameLog({ identity, keys }: Records, { origin, key }: LogOptions): Promise<void> {
  if (origin !== undefined && origin !== identity.origin) {
    const origins = `${quote(identity.origin)}, not ${quote(origin)}`;
    throw new TreeringError('cannot_open', `this log's origin is ${origins}; an origin is fixed when a log is created`);
  }
  const givenKid = key && (await thumbprint(signerOf(key).publicKey));
  if (givenKid && !keys.some(({ kid }) => kid === givenKid)) {
    throw new TreeringError('cannot_open', 'this log has another key; "treering keys rotate --key FILE" changes it');
  }
}

function writerOf({ keys }: DataFolder, slot: WriterSlot, options: LogOptions): Writer {
  const { signer, newGuard, witnesses, keepsDuplicates, signsCheckpoints = true } = options;
  return {
    findSigner: async (kid, records) => signer ?? signerIn(keys, kid, records),
    noteKey: (identity) => (signsCheckpoints ? keys.noteKey(identity) : undefined),
    guards: new GuardFolder(keys, slot.number, options.guard),
    newGuard,
    witnesses,
    keepsDuplicates,
  };
}
