import type { KeyObject } from 'node:crypto';
import { mkdirSync } from 'node:fs';
import { messageOf, quote, TreeringError } from '../../errors.js';
import { thumbprint } from '../../formats/hcs27/keys.js';
import { SYSTEM_CLOCK } from '../../io/clock.js';
import { type Logger, SILENT } from '../../logger.js';
import type { Store } from '../../store/store.js';
import { PrivateKeys } from '../keys/private-keys.js';
import { type Signer, signerOf } from '../keys/signer.js';
import { RunFolder } from '../leaf-index/run-folder.js';
import type { IndexSizes } from '../leaf-index/runs.js';
import type { Log } from '../log.js';
import { FileStorage } from '../lookup/storage.js';
import { type Records, readRecords } from '../records/records.js';
import { GuardFolder } from '../safety/guard-folder.js';
import type { Witnesses } from '../safety/witnessing.js';
import { checkOrigin, createIfAbsent, givenSigners, ownSigner } from './create.js';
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
  /**
   * Signs heads in place of a key in the data folder. The log remembers a URI, such as "hashivault://head". An object
   * must be given at creation and at every later start.
   */
  signer?: Signer | string | undefined;
  /** The URI of the Ed25519 key that signs checkpoints, in place of a key in the data folder. The log remembers it. */
  noteSigner?: string | undefined;
  logger?: Logger | undefined;
  /** @internal The key for a new log. An existing log must have used it. */
  key?: KeyObject;
  /** @internal The URIs of other logs' signers, which may have the PIN of a token that this log uses too. */
  otherSigners?: string[];
  /** @internal The witnesses to ask. A checkpoint is published once it has their quorum. */
  witnesses?: Witnesses;
  /** @internal An import keeps equal entries, since it must reach the root of its source. */
  keepsDuplicates?: boolean;
  /** @internal A command that opens the log does not know its witnesses, and so must store no checkpoint. */
  signsCheckpoints?: boolean;
  /** @internal Tests make the index's table small, so that a short log has many runs. */
  leafIndexSizes?: Partial<IndexSizes>;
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
  const logger = options.logger ?? SILENT;
  const privateKeys = new PrivateKeys(folder.keys, options.readOnly ? {} : givenSigners(options), logger);
  let slot: WriterSlot | undefined;
  let store: Store | undefined;
  let log: Log | undefined;
  try {
    if (!options.readOnly) {
      const isShared = options.database !== undefined;
      slot = takeWriterSlot(folder, isShared ? MAX_WRITERS : 1);
      const create = (): Promise<void> => createIfAbsent(folder, location, options);
      await (isShared ? oneAtATime(folder, create) : create());
    }
    store = await location.open(slot ? 'write' : 'read');
    store = options.wrapStore?.(store) ?? store;
    const records = await readRecords(store);
    await expectSameLog(records, options);
    const writer = slot && writerOf(folder, slot, privateKeys, options);
    if (writer && !ownSigner(options)) await privateKeys.openHeadSigner(records);
    // With both keys outside, a server may join a log from an empty folder.
    if (writer?.newGuard) mkdirSync(folder.keys.path, { recursive: true, mode: 0o700 });
    log = await startLog({
      store,
      writer,
      clock: SYSTEM_CLOCK,
      logger,
      indexStorage: new FileStorage(folder.path, slot?.number, logger),
      leafIndex: { storage: new RunFolder(folder.path, slot?.number), sizes: options.leafIndexSizes },
      release: () => slot?.release(),
    });
    if (writer) privateKeys.remember(records);
    return log;
  } catch (error) {
    await (log ?? store)?.close();
    if (!log) slot?.release();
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

function writerOf({ keys }: DataFolder, slot: WriterSlot, privateKeys: PrivateKeys, options: LogOptions): Writer {
  const { newGuard, witnesses, keepsDuplicates, signsCheckpoints = true } = options;
  return {
    findSigner: async (kid, records) => ownSigner(options) ?? privateKeys.headSigner(kid, records),
    noteSigner: async (identity) => (signsCheckpoints ? privateKeys.noteSigner(identity) : undefined),
    guards: new GuardFolder(keys, slot.number, options.guard),
    newGuard,
    witnesses,
    keepsDuplicates,
  };
}
