// Writes the newest key's retirement, which binds the keys before it and lists those that are revoked.
//
// A bound that is too small would make an honest log look like a liar, and a rotation cannot know which commits are
// under way. So the bound is read from the stored heads once the new key has signed one. From then on no server can
// commit with an older key: each commit first verifies the latest head, and a head's unknown key makes it read the
// records again. That holds for servers of a release that knows no retirements too.
import { TreeringError } from '../../errors.js';
import { decodeHead } from '../../formats/hcs27/head.js';
import { MAX_REVOKED, type Retirement, retirementOn, signRetirement } from '../../formats/hcs27/retirement.js';
import { damaged } from '../../store/damage.js';
import type { Store, StoredHead } from '../../store/store.js';
import { type LogKey, publishRecord, RECORD_NAMES, type RecordCache, type Records } from '../records/records.js';
import type { Keyring } from './keyring.js';

export interface RetireParts {
  store: Store;
  records: RecordCache;
  keyring: Keyring;
}

/** Whether the log has been rotated, and its newest key has not bound the earlier ones yet. */
export function lacksRetirement({ keys }: Records): boolean {
  return keys.length > 1 && keys[keys.length - 1].retirement === undefined;
}

/**
 * Makes sure that the newest key has a retirement, and that it revokes `revoke` if that is given. `head` must be a
 * durable head of the log. Returns false if it is not the newest key's, or if another process changed the keys first.
 */
export async function writeRetirement(parts: RetireParts, head: StoredHead, revoke?: string): Promise<boolean> {
  const { store, records, keyring } = parts;
  records.expire();
  const { keys, identity, texts } = await records.current();
  const newest = keys[keys.length - 1];
  if (decodeHead(head.signature).kid !== newest.kid) return false;
  const stored = await readRetirement(newest);
  if (stored && (revoke === undefined || stored.revoked.includes(revoke))) return true;

  const inherited = stored ?? (await readRetirement(keys.findLast(({ retirement }) => retirement !== undefined)));
  const revoked = [...new Set([...(inherited?.revoked ?? []), ...(revoke === undefined ? [] : [revoke])])];
  if (revoked.length > MAX_REVOKED)
    throw new TreeringError('invalid_argument', `the log has revoked its limit of ${MAX_REVOKED} keys`);
  const { treeSize, root } = stored ?? (await lastTreeBefore(parts, newest.kid, head.treeSize));
  const key = await keyring.signingKey();
  if (key.kid !== newest.kid) return false;
  const retirement = await signRetirement({ raid: identity.raid, treeSize, root, revoked }, key);
  const name = RECORD_NAMES.key(keys.length - 1);
  const [old, next] = [texts.get(name), { ...newest, retirement }];
  // A server that lacks a first retirement reads the records again before it shows its keys. Nothing hints at a revocation.
  const isStored = await (revoke === undefined
    ? store.swapRecord(name, old, JSON.stringify(next))
    : publishRecord(store, name, old, next));
  records.expire();
  // A newer key that came meanwhile may have taken its list of revoked keys from the record as it was before.
  return isStored && (await records.current()).keys.length === keys.length;
}

export async function readRetirement(key: LogKey | undefined): Promise<Retirement | undefined> {
  return (
    key && retirementOn(key).catch(() => Promise.reject(damaged(`the retirement on the key ${key.kid} has changed`)))
  );
}

/**
 * Finds the largest tree that a key other than `kid` signed, by bisecting the heads first signed at each size. A tree
 * that an older key signed again was first signed by an older key too.
 */
async function lastTreeBefore(
  { store, keyring }: RetireParts,
  kid: string,
  upTo: number,
): Promise<{ treeSize: bigint; root: Uint8Array }> {
  let last: { treeSize: bigint; root: Uint8Array } | undefined;
  for (let [low, high] = [0, upTo]; low <= high; ) {
    const middle = Math.floor((low + high) / 2);
    const [stored] = await store.heads(middle, 1);
    if (!stored) break;
    const head = await keyring.verify(stored);
    if (head.kid === kid) high = stored.treeSize - 1;
    else [last, low] = [{ treeSize: BigInt(stored.treeSize), root: head.root }, middle + 1];
  }
  if (last) return last;
  throw damaged('its first head is missing');
}
