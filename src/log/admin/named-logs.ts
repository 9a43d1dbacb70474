// The named logs that live beside the default one, each with keys, identity and tokens of its own.

import { TreeringError } from '../../errors.js';
import { NOTICES_RECORD, type Store } from '../../store/store.js';
import { type CreateOptions, checkOrigin, createIfAbsent } from '../open/create.js';
import { DataFolder } from '../open/data-folder.js';
import { locationOf, logsIn } from '../open/location.js';
import { takeWriterSlot } from '../open/writer-slot.js';
import { publishRecord, RECORD_NAMES, readRecords } from '../records/records.js';
import { createToken } from '../records/tokens.js';
import { type BuildProgress, finishIndex } from './rules.js';
import { type StoredLog, withStore } from './stored-log.js';

export const MAX_LOGS = 100;

export interface LogSummary {
  name: string;
  origin: string;
  raid: string;
  treeSize: string;
  frozen: boolean;
}

/** Creates a named log, and returns its first token. `origin` defaults to that of the default log. */
export async function createNamedLog(
  data: string,
  name: string,
  origin: string | undefined,
  database: string | undefined,
  signers: Pick<CreateOptions, 'signer' | 'noteSigner'> = {},
): Promise<string> {
  // Opening the default log shows that `database` is the one that the server uses. A folder may have no default log yet.
  const isFirstLog = origin !== undefined && new DataFolder(data).keys.isEmpty;
  const defaultLog = isFirstLog ? undefined : await withStore({ data, database }, 'read', readRecords);
  await createEmptyLog(data, name, database, { ...signers, origin: (origin ?? defaultLog?.identity.origin) as string });
  return withStore({ data, database, log: name }, 'write', (store) => createToken(store, 'first'));
}

async function createEmptyLog(
  data: string,
  name: string,
  database: string | undefined,
  options: CreateOptions & { origin: string },
): Promise<void> {
  const folder = new DataFolder(data, name);
  const names = new DataFolder(data).namedLogs();
  if (names.includes(name)) throw new TreeringError('invalid_argument', `there is a log named "${name}" already`);
  if (names.length >= MAX_LOGS)
    throw new TreeringError('invalid_argument', `a server holds at most ${MAX_LOGS} named logs`);
  checkOrigin(options.origin);
  new DataFolder(data).keys.expectOwner();
  // The default log's signers tell how to reach a token that the new log uses too.
  const otherSigners = new DataFolder(data).keys.signerUris().map(({ text }) => text);
  const slot = takeWriterSlot(folder);
  await createIfAbsent(folder, locationOf(folder, database), { ...options, otherSigners }).finally(slot.release);
  if (!new DataFolder(data).namedLogs().includes(name)) {
    throw new TreeringError(
      'invalid_argument',
      `the database has a log named "${name}" already; copy its folder from the server that made it`,
    );
  }
}

export async function listNamedLogs(stored: StoredLog): Promise<LogSummary[]> {
  const summaries: LogSummary[] = [];
  for (const log of (await logsIn(stored.data, stored.database)).filter((name) => name !== undefined))
    summaries.push(await withStore({ ...stored, log }, 'read', (store) => summaryOf(log, store)));
  return summaries;
}

/** Stops a named log from growing, for good. If it has indexes, its last entry is then an index notice. */
export function freezeNamedLog(stored: StoredLog, name: string, progress?: BuildProgress): Promise<LogSummary> {
  return withStore({ ...stored, log: name }, 'write', async (store) => {
    await publishRecord(store, RECORD_NAMES.frozen, undefined, { at: new Date().toISOString() });
    // Waits for a commit that was already under way, so that the summary has the final size.
    await store.withCommitLock(async () => {});
    if ((await store.records()).has(NOTICES_RECORD)) await finishIndex({ ...stored, log: name }, progress);
    return summaryOf(name, store);
  });
}

async function summaryOf(name: string, store: Store): Promise<LogSummary> {
  const { identity, isFrozen } = await readRecords(store);
  const treeSize = String((await store.latestHead())?.treeSize);
  return { name, origin: identity.origin, raid: identity.raid, treeSize, frozen: isFrozen };
}
