// Checks a stored log, and repairs what can be derived again from its entries.
import { rmSync } from 'node:fs';
import { count } from '../../errors.js';
import { NOTICES_RECORD } from '../../store/store.js';
import { RECORD_NAMES } from '../records/records.js';
import { type CheckReport, checkLog, type Progress } from './check.js';
import { checkIndexes, repairIndexes } from './check-index.js';
import { checkRuns } from './check-runs.js';
import { guardHeadsFor, type StoredLog, withStore } from './stored-log.js';

export interface CheckListener {
  progress?: Progress;
  /** Is told what was repaired, and what could not be checked. */
  notify(message: string): void;
}

/** Checks a log's store and then its indexes, and compares it with the guard files if they can be read. */
export function checkStoredLog(stored: StoredLog, { progress, notify }: CheckListener): Promise<CheckReport> {
  return withStore(stored, 'read', async (store, folder) => {
    const report = await checkLog(store, progress, await guardHeadsFor(store, folder.keys, notify));
    if (report.damage.length > 0) return report;
    const { damage, files } = await checkIndexes(store, folder, notify, progress);
    if (damage.length > 0) return { ...report, damage, damagedIndexes: files };
    return { ...report, ...(await checkRuns(folder)) };
  });
}

export function isRepairable(report: CheckReport): boolean {
  const { repairs, falseCheckpoint, falseNoticeList, damagedIndexes = [], damagedRuns = [] } = report;
  return (
    repairs.length + damagedIndexes.length + damagedRuns.length > 0 ||
    falseCheckpoint !== undefined ||
    falseNoticeList !== undefined
  );
}

/** Checks and repairs in rounds, until nothing repairable is left or a round gets no further. Returns the last check. */
export async function repairStoredLog(stored: StoredLog, listener: CheckListener): Promise<CheckReport> {
  for (let previous = ''; ; ) {
    const report = await checkStoredLog(stored, listener);
    if (!isRepairable(report) || report.damage[0].detail === previous) return report;
    const { damage, repairs, falseCheckpoint, falseNoticeList, damagedIndexes, damagedRuns } = report;
    previous = damage[0].detail;
    if (damagedRuns) {
      for (const path of damagedRuns) rmSync(path, { force: true });
      listener.notify('Deleted the damaged part of the index of leaf hashes. Its server builds it again.');
    } else if (damagedIndexes) {
      const isRebuilt = await withStore(stored, 'read', (store, folder) =>
        repairIndexes(store, folder, damagedIndexes, listener.progress),
      );
      listener.notify(
        isRebuilt ? 'Rebuilt the lookup index.' : 'Deleted the lookup index. Its server builds it again.',
      );
    } else if (falseNoticeList) {
      const { stored: old, right } = falseNoticeList;
      await withStore(stored, 'write', (store) => store.swapRecord(NOTICES_RECORD, old, right));
      listener.notify("Rebuilt the list of the log's notices.");
    } else if (falseCheckpoint === undefined) {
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
