import { fromBase64 } from '../../formats/hcs27/encoding.js';
import { Frontier } from '../../formats/merkle/frontier.js';
import { hashLeaf, sameHash } from '../../formats/merkle/hash.js';
import type { Index } from '../../formats/rules/indexes.js';
import { damaged } from '../../store/damage.js';
import { pack, type Store } from '../../store/store.js';
import type { Keyring } from '../keys/keyring.js';
import { noticesAmong } from '../rules/notice-list.js';
import type { Tree } from '../tree/tree.js';
import type { IndexHandle } from './handle.js';
import type { EntryRun } from './stored-index.js';

/** Entries are read on the thread that serves requests, so a run must take only milliseconds. */
const RUN = { entries: 4096, bytes: 1024 * 1024 };

export interface Round {
  store: Store;
  keyring: Keyring;
  /** A tree of at least `end` leaves, whose root has been checked. */
  tree: Tree;
  handle: IndexHandle;
  indexes: readonly Index[];
  /** The size of the trie that `handle` has kept. */
  start: number;
  end: number;
  /** Is told after each step what share of the round is done, and may throw to abandon it. The trie changes from 0.5 on. */
  onStep(done: number): void | Promise<void>;
}

/** Adds the log's entries from `start` to `end` to a stored index, and returns its root. The caller keeps or discards it. */
export async function runRound(round: Round): Promise<Uint8Array> {
  const { tree, handle, indexes, start, end, onStep } = round;
  if (start < end) {
    const { path } = await tree.inclusion(start);
    const frontier = Frontier.before(start, tree.size, path.map(fromBase64) as Uint8Array[]);
    let run = await readRun(round, frontier);
    while (run) {
      await onStep((run.start - start) / (end - start) / 2);
      // The next run is read while the index's thread parses this one.
      [run] = await Promise.all([readRun(round, frontier), handle.call('add', indexes, run)]);
    }
  }
  for (let merged = 0; merged < 1; merged = await handle.call('merge')) await onStep((1 + merged) / 2);
  return handle.call('root');
}

/** Reads the entries that follow `frontier`. Checking them by the root that they give saves reading all their tiles. */
async function readRun({ store, keyring, tree, end }: Round, frontier: Frontier): Promise<EntryRun | undefined> {
  const start = frontier.size;
  if (start === end) return;
  const entries = await store.entries(start, Math.min(RUN.entries, end - start), RUN.bytes);
  if (entries.length === 0) throw damaged(`entry ${start} is missing`);
  const leafHashes = entries.map(hashLeaf);
  for (const hash of leafHashes) frontier.append(hash);
  if (!sameHash(frontier.root(), (await tree.at(frontier.size)).root))
    throw damaged(`an entry from ${start} to ${frontier.size - 1} does not match its leaf hash`);
  for (const { leafIndex } of await noticesAmong(entries, start, keyring))
    entries[leafIndex - start] = new Uint8Array(0);
  return { start, entries: pack(entries), leafHashes: pack(leafHashes).bytes };
}
