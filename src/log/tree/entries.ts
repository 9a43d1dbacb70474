import { hashLeaf, sameHash } from '../../formats/merkle/hash.js';
import { damaged } from '../../store/damage.js';
import type { Store } from '../../store/store.js';
import type { Tree } from './tree.js';

/** Returns up to `count` entries from `start`, each checked against the tree, which must have them. It stops at `maxBytes`. */
export async function readEntries(
  store: Store,
  tree: Tree,
  start: number,
  count: number,
  maxBytes: number,
): Promise<Uint8Array[]> {
  const entries = await store.entries(start, count, maxBytes);
  if (entries.length === 0) throw damaged(`entry ${start} is missing`);
  const leafHashes = await tree.hashes(0, start, entries.length);
  const bad = entries.findIndex((entry, i) => !sameHash(hashLeaf(entry), leafHashes[i]));
  if (bad >= 0) throw damaged(`entry ${start + bad} does not match its leaf hash`);
  return entries;
}
