// Moves a log between stores. At every moment at most one of the two may sign, and a crash is mended by running it again:
// the copy starts out marked as retired, then the source is marked too, and only a whole, checked copy loses its mark.
import { randomUUID } from 'node:crypto';
import { TreeringError } from '../../errors.js';
import { damaged } from '../../store/damage.js';
import type { Store } from '../../store/store.js';
import { DataFolder } from '../open/data-folder.js';
import { locationOf, logsIn } from '../open/location.js';
import { takeWriterSlot } from '../open/writer-slot.js';
import { publishRecord, RECORD_NAMES, readRecords } from '../records/records.js';
import { claimDatabase, expectKnownDatabase } from '../safety/database-check.js';
import { GuardFolder } from '../safety/guard-folder.js';
import { asRefusal } from '../safety/safety.js';
import { type CheckReport, checkLog, type Progress } from './check.js';
import { createCopy, updateCopy } from './copy.js';

const { retired: RETIRED } = RECORD_NAMES;

/**
 * Moves each log that the data folder or the source has, and yields what `migrateLog` returns for each.
 * It stops after a copy that is damaged.
 */
export async function* migrateFolder(
  data: string,
  from: string | undefined,
  to: string | undefined,
  progress?: Progress,
): AsyncGenerator<{ log?: string; report?: CheckReport }> {
  for (const log of await logsIn(data, from)) {
    const report = await migrateLog(new DataFolder(data, log), from, to, progress);
    yield { log, report };
    if (report?.damage.length) return;
  }
}

/**
 * Moves one log, and returns the check of its copy, or undefined if it has been moved already. `from` and `to` are
 * postgres:// URLs, or undefined for SQLite.
 */
export async function migrateLog(
  folder: DataFolder,
  from: string | undefined,
  to: string | undefined,
  progress?: Progress,
): Promise<CheckReport | undefined> {
  if (from === to) throw new TreeringError('invalid_argument', 'the log is there already');
  const location = locationOf(folder, to);
  const slot = takeWriterSlot(folder);
  const stores: Store[] = [];
  try {
    const source = await locationOf(folder, from).open('write');
    stores.push(source);
    const guards = new GuardFolder(folder.keys);
    const guarded = guards.read();
    const { retired, identity, texts } = await readRecords(source);
    const mark = { reason: 'it is an unfinished copy; run "treering migrate" again', copy: randomUUID() };
    const refusal = new TreeringError('cannot_open', `the source cannot be moved there: ${retired?.reason}`);
    // A migration must not turn a copy that may not sign into one that may.
    if (!retired) await expectKnownDatabase(source, guards).catch((error) => Promise.reject(asRefusal(error)));
    if (!(await location.exists())) {
      if (retired) throw refusal;
      await createCopy(source, location, [[RETIRED, JSON.stringify(mark)]]);
    }
    const target = await location.open('write');
    stores.push(target);
    const found = await readRecords(target);
    if (found.identity.raid === identity.raid && retired && !found.retired) return;
    if (found.identity.raid !== identity.raid || !found.retired) {
      throw new TreeringError(
        'cannot_open',
        `${location.description} holds a log that is in use; it is not overwritten`,
      );
    }
    if (retired && (retired.movedTo === undefined || retired.movedTo !== found.retired.copy)) throw refusal;
    // The target may be a store that the log left in an earlier migration.
    const copy = found.retired.copy ?? mark.copy;
    const targetMark = JSON.stringify({ ...mark, copy });
    await target.swapRecord(RETIRED, found.texts.get(RETIRED), targetMark);

    await updateCopy(source, target, progress);
    const report = await checkLog(target, progress, guarded);
    if (report.damage.length > 0) return report;
    const moved = { reason: `it has moved to ${location.description}`, movedTo: copy };
    if (!(await publishRecord(source, RETIRED, texts.get(RETIRED), moved)))
      throw new TreeringError('cannot_open', 'another migration is under way');
    // Taking the write lock waits for any commit that began before the mark was seen. Such commits are copied next.
    await source.withCommitLock(async () => {});
    await updateCopy(source, target);
    const [sourceHead, targetHead] = [await source.latestHead(), await target.latestHead()];
    if (sourceHead?.signature !== targetHead?.signature) throw damaged("the copy does not end in the source's head");
    await claimDatabase(target, guards);
    await target.swapRecord(RETIRED, targetMark, undefined);
    return targetHead?.treeSize === report.treeSize ? report : await checkLog(target, progress);
  } finally {
    for (const store of stores) await store.close();
    slot.release();
  }
}
