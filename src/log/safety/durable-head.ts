// PostgreSQL can show a commit that its synchronous replica does not have: after a restart or a cancelled wait, and on
// an asynchronous replica. A failover would take that commit back, so nothing of it may be shown.
import { TreeringError } from '../../errors.js';
import { damaged } from '../../store/damage.js';
import type { LatestHead, Store, StoredHead } from '../../store/store.js';
import { RECORD_NAMES, type RecordCache } from '../records/records.js';
import type { Snapshot } from '../tree/snapshot.js';

/**
 * Returns the newest head that is as durable as the operator has asked.
 * @param latest the store's latest head, if the caller has just read it
 */
export async function durableHead(store: Store, records: RecordCache, latest?: LatestHead): Promise<StoredHead> {
  const head = latest ?? (await store.latestHead());
  if (!head) throw damaged('it holds no head');
  if (!head.isTentative) return head;
  const { confirmedHead, database } = await records.current();
  if (confirmedHead?.signature === head.signature) return head;
  const confirmed = await store.confirmLatestHead();
  if (confirmed) return confirmed;
  // The store is a replica, which cannot know what other replicas hold. It takes the word of the writing servers.
  if (!database?.isSynchronous) return head;
  if (confirmedHead) return confirmedHead;
  throw new TreeringError('unavailable', 'no server has confirmed a head on this replica yet; try again shortly');
}

/** Stores a head that is known to be durable, for servers that cannot find that out by themselves. */
export async function saveConfirmedHead(store: Store, records: RecordCache, { tree, head }: Snapshot): Promise<void> {
  const { confirmedHead: old, texts } = await records.current();
  const signature = head.wire.rootSignature;
  if (old && (old.signature === signature || old.treeSize > tree.size)) return;
  const name = RECORD_NAMES.confirmedHead;
  await store.swapRecord(name, texts.get(name), JSON.stringify({ treeSize: tree.size, signature }));
}
