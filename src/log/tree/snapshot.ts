import { sameHash } from '../../formats/merkle/hash.js';
import { damaged } from '../../store/damage.js';
import type { StoredHead } from '../../store/store.js';
import type { Keyring, SignedHead } from '../keys/keyring.js';
import { type TileSource, Tree } from './tree.js';

/** A committed tree, with the head that was signed for it. */
export interface Snapshot {
  tree: Tree;
  head: SignedHead;
}

/** Reads the tree of a stored head, by default the latest, and checks that its right edge gives the signed root. */
export async function readSnapshot(source: TileSource, keyring: Keyring, given?: StoredHead): Promise<Snapshot> {
  const stored = given ?? (await source.store.latestHead());
  if (!stored) throw damaged('it holds no head');
  const head = await keyring.verify(stored);
  const tree = await Tree.load(source, stored.treeSize);
  if (!sameHash(tree.root, head.root)) throw damaged(`the tree does not give the root signed at size ${tree.size}`);
  return { tree, head };
}

/** Says why `snapshot` does not extend a tree that the log once signed. Returns undefined if it does extend it. */
export async function conflictWith({ tree }: Snapshot, size: number, root: Uint8Array): Promise<string | undefined> {
  if (tree.size < size) return `the database ends at size ${tree.size}, but the log has signed size ${size}`;
  if (!sameHash((await tree.at(size)).root, root)) return `the database differs from the head signed at size ${size}`;
}
