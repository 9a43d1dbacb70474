import { LRUCache } from 'lru-cache';
import { TreeringError } from '../../errors.js';
import { readLeaf, readSize, type Size, toBase64, toHex } from '../../formats/hcs27/encoding.js';
import {
  type ConsistencyProof,
  type Head,
  type InclusionProof,
  inclusionProofUnder,
  type SignedHeadFields,
} from '../../formats/hcs27/proofs.js';
import { sameHash } from '../../formats/merkle/hash.js';
import { damaged } from '../../store/damage.js';
import type { Store } from '../../store/store.js';
import type { History } from '../history.js';
import type { Keyring, SignedHead } from '../keys/keyring.js';
import type { Tree } from './tree.js';

interface Parts {
  store: Store;
  history: History;
  keyring: Keyring;
}

/** Makes the proofs that `Log` gives out, at the latest size or at an earlier one, each with a signed head that covers it. */
export class Prover {
  readonly #parts: Parts;
  /** The results of `#firstHeadFrom`, which never change. Many monitors ask about the same few sizes. */
  readonly #firstHeads = new LRUCache<number, SignedHead>({ max: 1024 });

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  /** Returns the head first signed at a size. */
  async headAt(treeSize: Size): Promise<Head> {
    const tree = await this.treeAt(treeSize, 'the tree size');
    const head = { ...(await this.#firstHeadFrom(tree.size)).wire };
    if (head.treeSize !== String(tree.size))
      throw new TreeringError('not_found', `no head was signed at size ${tree.size}`);
    return head;
  }

  async inclusion(leaf: Size, treeSize?: Size): Promise<InclusionProof> {
    const { history } = this.#parts;
    const wanted = readLeaf(leaf);
    const latest = history.current;
    const tree = treeSize === undefined ? latest.tree : await this.treeAt(treeSize, 'the tree size');
    const index = await this.indexOf(wanted, tree);
    const { leafHash, path } = await tree.inclusion(index);
    const head = treeSize === undefined ? latest.head.wire : await this.#headCovering(tree.size);
    if (head.treeSize === String(tree.size)) return inclusionProofUnder(head, toHex(leafHash), String(index), path);
    const unsigned = { treeSize: String(tree.size), rootHash: toBase64(tree.root) };
    return {
      ...inclusionProofUnder(unsigned, toHex(leafHash), String(index), path),
      ...(await this.#linkTo(head, tree)),
    };
  }

  async consistency(oldSize: Size, newSize?: Size): Promise<ConsistencyProof> {
    if (newSize !== undefined && readSize(oldSize, 'the old size') > readSize(newSize, 'the new size')) {
      throw new TreeringError('invalid_argument', `the old size ${oldSize} is larger than the new size ${newSize}`);
    }
    const old = await this.treeAt(oldSize, 'the old size');
    const latest = this.#parts.history.current;
    const tree = newSize === undefined ? latest.tree : await this.treeAt(newSize, 'the new size');
    const head = newSize === undefined ? { ...latest.head.wire } : await this.#headCovering(tree.size);
    return {
      oldTreeSize: String(old.size),
      newTreeSize: String(tree.size),
      oldRootHash: toBase64(old.root),
      newRootHash: toBase64(tree.root),
      consistencyPath: await tree.consistency(old.size),
      treeVersion: 1,
      ...(await this.#linkTo(head, tree)),
    };
  }

  /** The index of a leaf that is given by its index or by its hash. */
  async indexOf(leaf: bigint | Uint8Array, tree = this.#parts.history.current.tree): Promise<number> {
    if (typeof leaf === 'bigint') return indexIn(tree, leaf);
    const index = await this.#parts.history.find(leaf, tree);
    if (index !== undefined) return index;
    throw new TreeringError('not_found', `no leaf has that hash in the tree of size ${tree.size}`);
  }

  /** Returns the tree at a size that the log has reached. Errors call that size by `name`. */
  async treeAt(given: Size, name: string): Promise<Tree> {
    const { tree } = this.#parts.history.current;
    const size = readSize(given, name);
    if (size > tree.size)
      throw new TreeringError('not_found', `the log has ${tree.size} entries, and has not reached ${size}`);
    return tree.at(Number(size));
  }

  /** The first head that was signed at `size` or above, for a size that the log has reached. */
  async #firstHeadFrom(size: number): Promise<SignedHead> {
    const known = this.#firstHeads.get(size);
    if (known) return known;
    const { store, keyring, history } = this.#parts;
    const { tree } = history.current;
    const stored = await store.firstHeadFrom(size);
    if (!stored || stored.treeSize > tree.size) throw damaged(`the head of size ${tree.size} is missing`);
    const head = await keyring.verify(stored);
    if (!sameHash(head.root, (await tree.at(stored.treeSize)).root))
      throw damaged(`the head of size ${stored.treeSize} is not of this tree`);
    this.#firstHeads.set(size, head);
    return head;
  }

  /** The head for a proof in the tree of `size`: the first that covers it or, if that one's key is revoked, the latest. */
  async #headCovering(size: number): Promise<Head> {
    const { keyring, history } = this.#parts;
    const first = await this.#firstHeadFrom(size);
    const { head: latest } = history.current;
    return { ...(first.kid !== latest.kid && (await keyring.isRevoked(first.kid)) ? latest : first).wire };
  }

  /** The fields that tie an unsigned proof's `tree` to `signedHead`, a head of that tree or of a larger one. */
  async #linkTo(signedHead: Head, tree: Tree): Promise<SignedHeadFields> {
    const signed = await this.#parts.history.current.tree.at(Number(signedHead.treeSize));
    return { signedHead, signedHeadPath: await signed.consistency(tree.size) };
  }
}

function indexIn(tree: Tree, index: bigint): number {
  if (index < tree.size) return Number(index);
  throw new TreeringError('not_found', `there is no entry ${index} in the tree of size ${tree.size}`);
}
