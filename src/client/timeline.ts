// Decides what a newly seen head means. The client, the monitor, the audit, the mirror and the explorer all use this.
//
// Every head or checkpoint that the log has signed is compared with the largest tree proved so far, with one of
// three outcomes:
//   consistent  A proof shows that the smaller tree is a prefix of the larger.
//   fork        A proof shows that the larger tree had another root at the smaller size. This is final.
//   unproven    No valid proof came, for whatever reason. The tree is kept, and compared again at the next chance.
import { VerificationError } from '../errors.js';
import { decodeHead } from '../formats/hcs27/head.js';
import type { Head } from '../formats/hcs27/proofs.js';
import { sameHash } from '../formats/merkle/hash.js';
import type { Signed } from '../verify/evidence.js';
import type { ForkEvidence } from '../verify/fork.js';
import { evidentPrefix, ForkError, forkBetween, type Prefix, type SignedTree, signedTree } from './compare.js';
import { isFalse, notYet } from './refusal.js';

/** Finds the root that `larger` had at the size of `smaller`, with a checked proof. It throws if it gets none. */
export type Prover = (smaller: SignedTree, larger: SignedTree) => Promise<Prefix>;

/** All that a timeline knows, as JSON. */
export interface TimelineState {
  /** The largest proved heads, smallest first. Another tree of one of these sizes is judged without asking the log. */
  heads: Head[];
  /** The same for checkpoints. */
  checkpoints: string[];
  /** Each with the time when it was first seen, in milliseconds since 1970. */
  unproven: { signed: Signed; since: number }[];
  fork?: ForkEvidence;
}

const REMEMBERED = 32;
const MAX_UNPROVEN = 1000;

/** Holds all the signed trees of one log to a single history. */
export class Timeline {
  readonly #prove: Prover;
  readonly #save: ((state: TimelineState) => void) | undefined;
  /** Smallest first. Each is a prefix of the last. */
  #proven: SignedTree[];
  #unproven: { tree: SignedTree; since: number }[];
  #fork: ForkEvidence | undefined;
  #queue: Promise<unknown> = Promise.resolve();

  /** `save` is called after each change, and before the log is asked to prove a new tree. */
  constructor(prove: Prover, state: Partial<TimelineState> = {}, save?: (state: TimelineState) => void) {
    this.#prove = prove;
    this.#save = save;
    this.#proven = [...(state.heads ?? []), ...(state.checkpoints ?? [])].map(signedTree).sort(bySize);
    this.#unproven = (state.unproven ?? []).map(({ signed, since }) => ({ tree: signedTree(signed), since }));
    this.#fork = state.fork;
  }

  get largest(): SignedTree | undefined {
    return this.#proven.at(-1);
  }

  /** The origin that the proved checkpoints name. */
  get origin(): string | undefined {
    return this.#proven.find(({ signed }) => typeof signed === 'string')?.origin;
  }

  /** The trees of a size that are remembered, proved or not. */
  seenAt(size: bigint): SignedTree[] {
    return [...this.#proven, ...this.#unproven.map(({ tree }) => tree)].filter(({ treeSize }) => treeSize === size);
  }

  /**
   * Takes in a tree whose signature has been checked, and resolves once every tree seen so far is proved consistent.
   * It rejects with a `ForkError`, or with the reason why some tree is still unproven. `prove` replaces the usual
   * prover for this one tree.
   */
  add(tree: SignedTree, prove = this.#prove): Promise<void> {
    return this.#inOrder(async () => {
      // Dropping a tree that is kept would lose evidence, so a full timeline takes in no more until it has room.
      if (this.#unproven.length >= MAX_UNPROVEN) await this.#settle();
      if (!this.#unproven.some((kept) => isSame(kept.tree, tree))) this.#unproven.push({ tree, since: Date.now() });
      await this.#judge(tree, prove);
      await this.#settle();
    });
  }

  /** Tries again to prove the trees that are kept. It resolves and rejects as `add` does. */
  settle(): Promise<void> {
    return this.#inOrder(() => this.#settle());
  }

  /** Trees are judged one at a time. Otherwise two larger trees could each extend the old one and yet differ. */
  #inOrder(work: () => Promise<void>): Promise<void> {
    const done = this.#queue.then(async () => {
      if (this.#fork) throw new ForkError(this.#fork);
      await work().finally(() => this.#save?.(this.#state()));
    });
    this.#queue = done.catch(() => {});
    return done;
  }

  /** Stops at the first failure. That tree goes to the back, so that it cannot keep the others from their turn. */
  async #settle(): Promise<void> {
    while (this.#unproven.length > 0) {
      const [first, ...others] = this.#unproven;
      this.#unproven = [...others, first];
      await this.#judge(first.tree, this.#prove);
    }
  }

  async #judge(tree: SignedTree, prove: Prover): Promise<void> {
    const other = this.#counterpartOf(tree);
    const [smaller, larger] = other.treeSize <= tree.treeSize ? [other, tree] : [tree, other];
    let prefix = evidentPrefix(smaller.treeSize, larger);
    if (!prefix) {
      this.#save?.(this.#state());
      prefix = await prove(smaller, larger).catch((error) => Promise.reject<Prefix>(unproven(smaller, larger, error)));
    }
    this.#unproven = this.#unproven.filter((kept) => !isSame(kept.tree, tree));
    this.#fork = forkBetween(smaller, larger, prefix);
    if (this.#fork) throw new ForkError(this.#fork);
    this.#remember(tree);
  }

  /**
   * The tree to compare with: one that contradicts `tree` outright, or else a proved one of its size, or else the
   * largest. Two heads make better evidence than a head and a checkpoint, since one set of keys checks both.
   */
  #counterpartOf(tree: SignedTree): SignedTree {
    // A tree of size 0 has only one possible root, and so is checked by itself.
    if (tree.treeSize === 0n) return tree;
    const sized = (size: bigint | undefined): SignedTree | undefined => {
      const trees = this.#proven.filter(({ treeSize }) => treeSize === size);
      return trees.find((proven) => isSameKind(proven, tree)) ?? trees[0];
    };
    const rival = this.#unproven.find(
      (kept) => kept.tree.treeSize === tree.treeSize && !sameHash(kept.tree.root, tree.root),
    );
    return rival?.tree ?? sized(tree.treeSize) ?? sized(this.largest?.treeSize) ?? tree;
  }

  #remember(tree: SignedTree): void {
    const known = this.#proven.find((proven) => isSame(proven, tree));
    // The key of the head that is kept may have been revoked since, and proofs and evidence would then rest on nothing.
    if (known && isSameSigner(known, tree)) return;
    const proven = [...this.#proven.filter((other) => other !== known), tree].sort(bySize);
    const alike = proven.filter((other) => isSameKind(other, tree));
    this.#proven = alike.length > REMEMBERED ? proven.filter((other) => other !== alike[0]) : proven;
  }

  #state(): TimelineState {
    const proven = this.#proven.map(({ signed }) => signed);
    return {
      heads: proven.filter((signed) => typeof signed !== 'string'),
      checkpoints: proven.filter((signed) => typeof signed === 'string'),
      unproven: this.#unproven.map(({ tree, since }) => ({ signed: tree.signed, since })),
      fork: this.#fork,
    };
  }
}

/** A proof that is well formed and false stays a `VerificationError`. Any other failure means "cannot tell yet". */
function unproven(smaller: SignedTree, larger: SignedTree, cause: unknown): unknown {
  const what = `the log gives no valid proof from size ${smaller.treeSize} to ${larger.treeSize}`;
  return isFalse(cause) ? new VerificationError(cause.step, `${what}: ${cause.message}`) : notYet(what, cause);
}

function isSameSigner({ signed: a }: SignedTree, { signed: b }: SignedTree): boolean {
  if (typeof a === 'string' || typeof b === 'string' || a.rootSignature === b.rootSignature) return true;
  return decodeHead(a.rootSignature).kid === decodeHead(b.rootSignature).kid;
}

const bySize = (a: SignedTree, b: SignedTree): number => Number(a.treeSize - b.treeSize);
const isSameKind = (a: SignedTree, b: SignedTree): boolean => typeof a.signed === typeof b.signed;
const isSame = (a: SignedTree, b: SignedTree): boolean =>
  a.treeSize === b.treeSize && isSameKind(a, b) && sameHash(a.root, b.root);
