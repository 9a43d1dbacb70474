import { TreeringError, VerificationError } from '../errors.js';
import { readConsistencyProof, type TreeClaim } from '../formats/hcs27/proofs.js';
import { checkConsistency, type Inclusion } from '../formats/merkle/check.js';
import { Frontier } from '../formats/merkle/frontier.js';
import { EMPTY_ROOT, sameHash } from '../formats/merkle/hash.js';
import type { Transport } from './transport.js';

export interface SizedRoot {
  treeSize: bigint;
  root: Uint8Array;
}

/** Throws unless the log proves that `newer` extends `older`. Only the path is taken from its answer, and returned. */
export async function checkExtends(transport: Transport, older: SizedRoot, newer: SizedRoot): Promise<Uint8Array[]> {
  if (older.treeSize === 0n && !sameHash(older.root, EMPTY_ROOT)) {
    throw new VerificationError('consistency', 'the log gave a root for size 0 that is not the root of the empty tree');
  }
  let path: Uint8Array[] = [];
  if (older.treeSize > 0n && older.treeSize < newer.treeSize) {
    try {
      path = readConsistencyProof(
        await transport.json(`v1/proofs/consistency/${older.treeSize}/${newer.treeSize}`),
      ).path;
    } catch (error) {
      if (!(error instanceof TreeringError) || error.code !== 'not_found') throw error;
      const sizes = `${older.treeSize} and ${newer.treeSize}`;
      throw new VerificationError('consistency', `the log has shown sizes ${sizes}, but gives no proof between them`);
    }
  }
  checkConsistency({
    oldSize: older.treeSize,
    newSize: newer.treeSize,
    oldRoot: older.root,
    newRoot: newer.root,
    path,
  });
  return path;
}

/** Holds all the signed trees that one client sees to a single history. */
export class Timeline {
  readonly #transport: Transport;
  #largest: TreeClaim = { treeSize: 0n, root: EMPTY_ROOT, signature: undefined };
  #queue: Promise<unknown> = Promise.resolve();

  constructor(transport: Transport) {
    this.#transport = transport;
  }

  get largest(): TreeClaim {
    return this.#largest;
  }

  /** Takes in a signed tree. A checked inclusion proof in that tree may save a request. */
  join(tree: TreeClaim, proof?: Inclusion): Promise<void> {
    // Trees are joined one at a time. Otherwise two larger trees could each extend the old one and yet differ from each other.
    const joined = this.#queue.then(() => this.#join(tree, proof));
    this.#queue = joined.catch(() => {});
    return joined;
  }

  async #join(tree: TreeClaim, proof?: Inclusion): Promise<void> {
    const largest = this.#largest;
    if (tree.treeSize <= largest.treeSize) {
      await checkExtends(this.#transport, tree, largest);
      if (tree.treeSize === largest.treeSize) this.#largest = tree;
      return;
    }
    // The path of the leaf right after the old tree holds that tree's whole right edge.
    const isNextLeaf = proof?.leafIndex === largest.treeSize && tree.treeSize <= Number.MAX_SAFE_INTEGER;
    const before = isNextLeaf ? Frontier.before(Number(proof.leafIndex), Number(tree.treeSize), proof.path) : undefined;
    if (!before || !sameHash(before.root(), largest.root)) await checkExtends(this.#transport, largest, tree);
    this.#largest = tree;
  }
}
