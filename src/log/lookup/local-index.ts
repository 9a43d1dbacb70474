import { sameHash } from '../../formats/merkle/hash.js';
import { type Index, sameIndexes } from '../../formats/rules/indexes.js';
import type { Store } from '../../store/store.js';
import type { History } from '../history.js';
import type { Keyring } from '../keys/keyring.js';
import type { NoticedIndex, Notices } from '../rules/notices.js';
import type { Tree } from '../tree/tree.js';
import { IndexFailure, type IndexHandle } from './handle.js';
import { runRound } from './round.js';
import type { IndexStorage } from './storage.js';

export interface LocalIndexParts {
  store: Store;
  keyring: Keyring;
  history: History;
  notices: Notices;
  indexStorage: IndexStorage;
}

/**
 * Takes up a stored trie, and returns the index notice that vouches for it, or undefined if none is stored. Nothing
 * in the file is believed unless that notice is in the log and has the trie's root.
 */
export async function resume(handle: IndexHandle, notices: Notices, tree: Tree): Promise<NoticedIndex | undefined> {
  const leafIndex = await handle.call('resume');
  if (leafIndex === undefined) return;
  const notice = await notices.indexAt(leafIndex, tree);
  if (notice && sameHash(notice.root, await handle.call('root'))) return notice;
  throw new IndexFailure('the stored lookup index does not match a notice of this log', true);
}

/** This server's trie of one set of indexes. Its root is always known to be right. */
export class LocalIndex {
  readonly indexes: readonly Index[];
  readonly handle: IndexHandle;
  /** How many of the log's entries the trie holds. */
  size: number;
  /** The index notice of exactly this trie. Lookups need one, and a trie that has just been built may have none. */
  notice: NoticedIndex | undefined;
  /** While a round changes the trie, it matches no notice and must not be read. */
  isChanging = false;
  readonly #parts: LocalIndexParts;
  readonly #identity: unknown;

  private constructor(parts: LocalIndexParts, indexes: readonly Index[], handle: IndexHandle, notice?: NoticedIndex) {
    this.#parts = parts;
    this.#identity = parts.indexStorage.identity();
    this.indexes = indexes;
    this.handle = handle;
    this.notice = notice;
    this.size = notice?.treeSize ?? 0;
  }

  /** Resumes the stored trie if it is of these indexes, and otherwise starts an empty one. */
  static async open(parts: LocalIndexParts, indexes: readonly Index[]): Promise<LocalIndex> {
    const { indexStorage, notices, history } = parts;
    // The WAL of a deleted file may be left.
    if (indexStorage.identity() === undefined) indexStorage.remove();
    for (;;) {
      const isNew = indexStorage.identity() === undefined;
      const handle = indexStorage.open();
      const notice = await resume(handle, notices, history.current.tree).catch(async (error) => {
        await handle.close();
        throw error;
      });
      if (notice ? sameIndexes(notice.indexes, indexes) : isNew) return new LocalIndex(parts, indexes, handle, notice);
      await handle.close();
      indexStorage.remove();
    }
  }

  /** Whether the stored index has been deleted or replaced, as `check --repair` does with a damaged one. */
  get isGone(): boolean {
    return this.#parts.indexStorage.identity() !== this.#identity;
  }

  /**
   * Grows the trie to `size` entries, and passes the new root to `settle`. That returns the notice of this root, true
   * to keep the trie without one, or false to go back.
   */
  async grow(
    size: number,
    onStep: (done: number) => void,
    settle: (root: Uint8Array) => Promise<NoticedIndex | boolean>,
  ): Promise<void> {
    const { store, keyring, history } = this.#parts;
    const { handle, indexes } = this;
    let isKept = false;
    try {
      const root = await runRound({
        ...{ store, keyring, handle, indexes, tree: history.current.tree, start: this.size, end: size },
        onStep: (done) => {
          this.isChanging = done >= 0.5;
          onStep(done);
        },
      });
      const outcome = await settle(root);
      if (outcome === false) return;
      const notice = outcome === true ? undefined : outcome;
      await handle.call('keep', notice?.leafIndex);
      [this.size, this.notice, isKept] = [size, notice, true];
    } finally {
      if (!isKept) await handle.call('discard');
      this.isChanging = false;
    }
  }
}
