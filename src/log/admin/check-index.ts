// Checks the stored lookup indexes of a log against one that is built afresh, and rebuilds them.
import { basename } from 'node:path';
import { TreeringError } from '../../errors.js';
import { sameHash } from '../../formats/merkle/hash.js';
import { sameIndexes } from '../../formats/rules/indexes.js';
import { tryLock } from '../../io/lock.js';
import { type Database, openSqlite } from '../../io/sqlite.js';
import { SILENT } from '../../logger.js';
import { NOTICES_RECORD, type Store } from '../../store/store.js';
import { Keyring } from '../keys/keyring.js';
import { IndexFailure, type IndexHandle, inOwnThread, inThisThread } from '../lookup/handle.js';
import { resume } from '../lookup/local-index.js';
import { runRound } from '../lookup/round.js';
import { FileStorage, indexFilesIn, removeIndexFile } from '../lookup/storage.js';
import type { DataFolder } from '../open/data-folder.js';
import { RecordCache } from '../records/records.js';
import { type NoticedIndex, Notices } from '../rules/notices.js';
import { readSnapshot } from '../tree/snapshot.js';
import { type Tree, tileSourceOf } from '../tree/tree.js';
import type { Damage, Progress } from './check.js';

export interface IndexReport {
  damage: Damage[];
  /** The paths of the indexes that are damaged. */
  files: string[];
}

/** What a file holds: the notice that vouches for its trie, and a hash of the rest. */
interface Held {
  notice: NoticedIndex;
  file?: { path: string; fingerprint: string };
}

class Rebuilder {
  readonly notices: Notices;
  readonly #store: Store;
  readonly #keyring: Keyring;

  constructor(store: Store) {
    this.#store = store;
    this.#keyring = new Keyring(new RecordCache(store));
    this.notices = new Notices(store, this.#keyring);
  }

  async tree(): Promise<Tree> {
    return (await readSnapshot(tileSourceOf(this.#store), this.#keyring)).tree;
  }

  async latest(): Promise<NoticedIndex | undefined> {
    const record = (await this.#store.records()).get(NOTICES_RECORD);
    return this.notices.index(record, await this.tree());
  }

  /** Grows a trie of `start` entries to the size of a notice, and keeps it. Returns whether it has the notice's root. */
  async grow(handle: IndexHandle, start: number, notice: NoticedIndex, progress?: Progress): Promise<boolean> {
    const { indexes, treeSize: end } = notice;
    const onStep = (done: number): void => progress?.(Math.floor(start + done * (end - start)), end);
    const parts = { store: this.#store, keyring: this.#keyring, tree: await this.tree() };
    const isTrue = sameHash(await runRound({ ...parts, handle, indexes, start, end, onStep }), notice.root);
    await handle.call('keep', isTrue ? notice.leafIndex : undefined);
    return isTrue;
  }
}

/**
 * Checks the latest index notice and each index in the folder, while servers may go on writing them. A missing or
 * unfinished index is no damage, since a server builds it. The log itself must have passed its check.
 */
export async function checkIndexes(
  store: Store,
  folder: DataFolder,
  notify: (message: string) => void,
  progress?: Progress,
): Promise<IndexReport> {
  const rebuilder = new Rebuilder(store);
  const report: IndexReport = { damage: [], files: [] };
  const blame = (path: string, reason: string): void => {
    report.damage.push({ kind: 'index', index: 0, detail: `${basename(path)}: ${reason}` });
    report.files.push(path);
  };
  const latest = await rebuilder.latest();
  if (!latest) return report;
  const all: Held[] = [{ notice: latest }];
  for (const path of indexFilesIn(folder.path)) {
    try {
      const held = await readIndexFile(path, rebuilder);
      // A server deletes a trie of other indexes unread.
      if (held && sameIndexes(held.notice.indexes, latest.indexes)) all.push(held);
    } catch (error) {
      if (!(error instanceof IndexFailure)) throw error;
      if (error.isDamage) blame(path, error.message);
      else notify(`${path} was not checked: ${error.message}`);
    }
  }

  const fresh = inOwnThread('');
  try {
    let size = 0;
    for (const { notice, file } of all.sort((a, b) => a.notice.treeSize - b.notice.treeSize)) {
      if (!(await rebuilder.grow(fresh, size, notice, progress))) {
        const detail = `the entries do not give the root in the index notice at ${notice.leafIndex}`;
        report.damage.unshift({ kind: 'notice', index: notice.leafIndex, detail });
        break;
      }
      size = notice.treeSize;
      if (file && file.fingerprint !== (await fresh.call('fingerprint')))
        blame(file.path, "the stored lookup index lists a key's entries wrongly");
    }
  } catch (error) {
    throw asUnavailable(error, 'in the temporary folder');
  } finally {
    await fresh.close();
  }
  return report;
}

async function readIndexFile(path: string, rebuilder: Rebuilder): Promise<Held | undefined> {
  let database: Database | undefined;
  const handle = inThisThread(() => {
    database = openSqlite(path, { readonly: true });
    // One transaction sees the file as it was at one moment.
    return database.exec('BEGIN');
  });
  try {
    // The tree is read after the file, so that it has the file's notice.
    await handle.call('resume');
    const notice = await resume(handle, rebuilder.notices, await rebuilder.tree());
    return notice && { notice, file: { path, fingerprint: await handle.call('fingerprint') } };
  } finally {
    database?.close();
  }
}

/**
 * Deletes damaged indexes. A server that uses one sees that, and builds it again. If no server is running, this builds
 * the one that the next will use, and returns true.
 */
export async function repairIndexes(
  store: Store,
  folder: DataFolder,
  files: string[],
  progress?: Progress,
): Promise<boolean> {
  folder.keys.expectOwner();
  const release = tryLock(folder.lock);
  for (const path of files) removeIndexFile(path);
  if (!release) return false;
  const storage = new FileStorage(folder.path, 0, SILENT);
  const rebuilder = new Rebuilder(store);
  const handle = storage.open();
  try {
    const latest = await rebuilder.latest();
    if (latest && (await handle.call('resume')) === undefined) await rebuilder.grow(handle, 0, latest, progress);
    return true;
  } catch (error) {
    throw asUnavailable(error, `in ${folder.path}`);
  } finally {
    await handle.close();
    release();
  }
}

function asUnavailable(error: unknown, where: string): unknown {
  if (!(error instanceof IndexFailure)) return error;
  return new TreeringError('unavailable', `cannot build a lookup index ${where}: ${error.message}`);
}
