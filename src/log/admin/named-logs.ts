// The named logs that live beside the default one, each with keys, identity and tokens of its own.
import { TreeringError } from '../../errors.js';
import type { Store } from '../../store/store.js';
import { checkOrigin, createIfAbsent } from '../open/create.js';
import { DataFolder } from '../open/data-folder.js';
import { placeOf } from '../open/location.js';
import { takeSeat } from '../open/writer-slot.js';
import { publishRecord, RECORD_NAMES } from '../records/records.js';

export const MAX_LOGS = 100;

export async function createNamedLog(
  data: string,
  name: string,
  origin: string,
  database: string | undefined,
): Promise<void> {
  const folder = new DataFolder(data, name);
  const names = new DataFolder(data).namedLogs();
  if (names.includes(name)) throw new TreeringError('invalid_argument', `there is a log named "${name}" already`);
  if (names.length >= MAX_LOGS)
    throw new TreeringError('invalid_argument', `a server holds at most ${MAX_LOGS} named logs`);
  checkOrigin(origin);
  new DataFolder(data).keys.expectOwner();
  const seat = takeSeat(folder);
  await createIfAbsent(folder, placeOf(folder, database), { origin }).finally(seat.release);
  if (!new DataFolder(data).namedLogs().includes(name)) {
    throw new TreeringError(
      'invalid_argument',
      `the database has a log named "${name}" already; copy its folder from the server that made it`,
    );
  }
}

/** Ends a log's growth for good. Only a commit that was already under way can still land. */
export async function freezeLog(store: Store): Promise<void> {
  await publishRecord(store, RECORD_NAMES.frozen, undefined, { at: new Date().toISOString() });
  await store.inTurn(async () => {});
}
