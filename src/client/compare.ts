// Decides whether two trees of a log are of one history. These functions are pure: the caller fetches the proofs.
import { VerificationError } from '../errors.js';
import { readCheckpoint, readNote } from '../formats/c2sp/note.js';
import { consistencyProofOf, readHead } from '../formats/hcs27/proofs.js';
import { checkConsistency } from '../formats/merkle/check.js';
import { EMPTY_ROOT, hashChildren, sameHash } from '../formats/merkle/hash.js';
import { proveConsistency } from '../formats/merkle/prove.js';
import type { Signed } from '../verify/evidence.js';
import { FORK_EVIDENCE, type ForkEvidence } from '../verify/fork.js';

export interface SizedRoot {
  treeSize: bigint;
  root: Uint8Array;
}

/** A tree with the head or checkpoint in which the log signed it. */
export interface SignedTree extends SizedRoot {
  signed: Signed;
  /** Present for a checkpoint */
  origin?: string;
}

/** A proof that a tree had `oldRoot` when it was smaller. */
export interface Prefix {
  oldRoot: Uint8Array;
  path: Uint8Array[];
}

/** The log has signed two histories. Anyone can check `evidence` with `verify`. */
export class ForkError extends VerificationError {
  readonly evidence: ForkEvidence;

  constructor(evidence: ForkEvidence) {
    const size = signedTree(evidence.smaller).treeSize;
    super('consistency', `the log has forked: it signed two histories, which differ at size ${size}`);
    this.evidence = evidence;
  }
}

/** Reads the size and root of a head or a checkpoint. The caller checks its signature. */
export function signedTree(signed: Signed): SignedTree {
  if (typeof signed === 'string') return { ...readCheckpoint(readNote(signed).text), signed };
  const { treeSize, root } = readHead(signed);
  return { treeSize, root, signed };
}

/** The root that `larger` had at `size`, in the two cases that need no proof. */
export function evidentPrefix(size: bigint, larger: SizedRoot): Prefix | undefined {
  if (size === 0n) return { oldRoot: EMPTY_ROOT, path: [] };
  if (size === larger.treeSize) return { oldRoot: larger.root, path: [] };
}

/**
 * The root that a consistency path proves `larger` to have had at the size of `smaller`, or nothing if the path is
 * false. Only the path and the root of `larger` are relied on. When the smaller size is a power of two, the path does
 * not hold the old root, so the root of `smaller` and then `guess` are tried.
 */
export function provedPrefix(
  smaller: SizedRoot,
  larger: SizedRoot,
  path: Uint8Array[],
  guess?: Uint8Array,
): Prefix | undefined {
  const proves = (oldRoot: Uint8Array | undefined): boolean => {
    if (!oldRoot) return false;
    try {
      checkConsistency({ oldSize: smaller.treeSize, newSize: larger.treeSize, oldRoot, newRoot: larger.root, path });
      return true;
    } catch {
      return false;
    }
  };
  const oldRoot = [smaller.root, guess].find(proves) ?? [oldRootIn(path, smaller, larger)].find(proves);
  return oldRoot && { oldRoot, path };
}

/** Folds the nodes of a consistency path that lie within the smaller tree. */
function oldRootIn(path: Uint8Array[], smaller: SizedRoot, larger: SizedRoot): Uint8Array | undefined {
  const oldSize = Number(smaller.treeSize);
  const isOld = proveConsistency(
    oldSize,
    Number(larger.treeSize),
    (level, index) => (index + 1) * 2 ** level <= oldSize,
  );
  const [lowest, ...above] = path.filter((_, step) => isOld[step]);
  return above.reduce((right, left) => hashChildren(left, right), lowest);
}

/** The evidence of a fork, or nothing if the proved prefix of `larger` is `smaller`. */
export function forkBetween(smaller: SignedTree, larger: SignedTree, prefix: Prefix): ForkEvidence | undefined {
  if (sameHash(prefix.oldRoot, smaller.root)) return;
  const evidence: ForkEvidence = { type: FORK_EVIDENCE, smaller: smaller.signed, larger: larger.signed };
  if (prefix.path.length === 0) return evidence;
  const sizes = { oldSize: smaller.treeSize, newSize: larger.treeSize };
  return { ...evidence, proof: consistencyProofOf({ ...sizes, ...prefix, newRoot: larger.root }) };
}

/** The name of an evidence file without its extension, such as `fork-8-30`. */
export function evidenceName(
  kind: 'fork' | 'rollback',
  { smaller, larger }: { smaller: Signed; larger: Signed },
): string {
  return `${kind}-${signedTree(smaller).treeSize}-${signedTree(larger).treeSize}`;
}
