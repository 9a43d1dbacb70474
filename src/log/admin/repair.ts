// Checks a stored log, and repairs what can be derived again from its entries.
import { count } from '../../errors.js';
import { RECORD_NAMES } from '../records/records.js';
import { type CheckReport, checkLog, type Progress } from './check.js';
import { guardHeadsFor, type StoredLog, withStore } from './stored-log.js';

export interface CheckListener {
  progress?: Progress;
  /** Is told what was repaired, and what could not be checked. */
  notify(message: string): void;
}

/** Checks a log's store, and compares it with the guard files if they can be read. */
export function checkStoredLog(stored: StoredLog, { progress, notify }: CheckListener): Promise<CheckReport> {
  return withStore(stored, 'read', async (store, { keys }) =>
    checkLog(store, progress, await guardHeadsFor(store, keys, notify)),
  );
}

export function isRepairable({ repairs, falseCheckpoint }: CheckReport): boolean {
  return repairs.length > 0 || falseCheckpoint !== undefined;
}

/** Checks and repairs in rounds, until nothing repairable is left or a round gets no further. Returns the last check. */
export async function repairStoredLog(stored: StoredLog, listener: CheckListener): Promise<CheckReport> {
  for (let previous = ''; ; ) {
    const report = await checkStoredLog(stored, listener);
    if (!isRepairable(report) || report.damage[0].detail === previous) return report;
    const { damage, repairs, falseCheckpoint } = report;
    previous = damage[0].detail;
    if (falseCheckpoint === undefined) {
      await withStore(stored, 'write', (store) => store.replaceTiles(repairs));
      const tiles = count(repairs.length, 'tile');
      listener.notify(`Rebuilt ${tiles}. Restart a running server, so that it reads them again.`);
    } else {
      await withStore(stored, 'write', (store) =>
        store.swapRecord(RECORD_NAMES.checkpoint, falseCheckpoint, undefined),
      );
      listener.notify('Dropped the stored checkpoint. The server signs another.');
    }
  }
}
