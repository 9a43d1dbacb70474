import { hashLeaf, sameHash } from '../../formats/merkle/hash.js';
import { damaged } from '../../store/damage.js';
import { headsBetween, NOTICES_RECORD, pack, type Store, type StoredHead } from '../../store/store.js';
import { Keyring } from '../keys/keyring.js';
import type { DatabaseLocation } from '../open/location.js';
import { RECORD_NAMES, RecordCache } from '../records/records.js';
import { withNoticesAmong } from '../rules/notice-list.js';
import { durableHead } from '../safety/durable-head.js';
import { readSnapshot } from '../tree/snapshot.js';
import { tileSourceOf } from '../tree/tree.js';
import type { Progress } from './check.js';

const SPAN = 10_000;
const BYTES_PER_COMMIT = 32 * 1024 * 1024;

/** Makes an empty log with the source's identity, and with `marks` among its records. */
export async function createCopy(source: Store, target: DatabaseLocation, marks: [string, string][]): Promise<void> {
  const [first] = await source.heads(0, 1);
  if (!first) throw damaged('it holds no head');
  await target.create(new Map([...(await portableRecords(source)), ...marks]), first);
}

/** Brings a copy up to the source's latest head. The tree is built again from the entries, and must give each root. */
export async function updateCopy(source: Store, target: Store, progress?: Progress): Promise<void> {
  // Read in this order, the records have the key of every head, and no checkpoint that is ahead of the last.
  const checkpoint = (await source.records()).get(RECORD_NAMES.checkpoint);
  const latest = await durableHead(source, new RecordCache(source));
  const [wanted, present] = [await portableRecords(source), await target.records()];
  for (const [name, value] of wanted)
    if (present.get(name) !== value) await target.swapRecord(name, present.get(name), value);

  const keyring = new Keyring(new RecordCache(target));
  let { tree } = await readSnapshot(tileSourceOf(target), keyring);
  let notices = present.get(NOTICES_RECORD);
  for (let reach = tree.size; tree.size < latest.treeSize; ) {
    if (reach === latest.treeSize) throw damaged('its latest head is missing');
    const from = Math.max(reach, tree.size);
    reach = Math.min(from + SPAN, latest.treeSize);
    const heads = await headsBetween(source, from, reach);
    while (heads.length > 0) {
      // A commit must end at a head, so it takes the entries up to as many heads as fit.
      const entries = await source.entries(
        tree.size,
        (heads.at(-1) as StoredHead).treeSize - tree.size,
        BYTES_PER_COMMIT,
      );
      const taken = heads.splice(
        0,
        Math.max(1, heads.findLastIndex(({ treeSize }) => treeSize <= tree.size + entries.length) + 1),
      );
      const head = taken.pop() as StoredHead;
      const count = head.treeSize - tree.size;
      const all =
        entries.length >= count
          ? entries.slice(0, count)
          : await source.entries(tree.size, count, Number.POSITIVE_INFINITY);
      const next = tree.extend(all.map(hashLeaf));
      if (!sameHash(next.tree.root, (await keyring.verify(head)).root))
        throw damaged(`its entries do not give the root signed at size ${head.treeSize}`);
      // The list of notices is derived again, so that it goes with the same commits as in the source.
      notices = await withNoticesAmong(notices, all, tree.size, keyring);
      await target.commit({
        previousSize: tree.size,
        entries: pack(all),
        tiles: next.tiles,
        head,
        earlierHeads: taken,
        notices,
      });
      tree = next.tree;
      progress?.(tree.size, latest.treeSize);
    }
  }
  if ((await target.latestHead())?.signature !== latest.signature) {
    await target.commit({ previousSize: tree.size, entries: pack([]), tiles: [], head: latest });
  }
  if (checkpoint) await target.swapRecord(RECORD_NAMES.checkpoint, present.get(RECORD_NAMES.checkpoint), checkpoint);
}

async function portableRecords(source: Store): Promise<[string, string][]> {
  const { retired, checkpoint, confirmedHead, rulesRequest, indexProgress } = RECORD_NAMES;
  const local = [retired, checkpoint, confirmedHead, rulesRequest, indexProgress, NOTICES_RECORD];
  return [...(await source.records())].filter(([name]) => !local.includes(name));
}
