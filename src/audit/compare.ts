import type { Transport } from '../client/transport.js';
import { messageOf, TreeringError } from '../errors.js';
import {
  consistencyProofOf,
  type Head,
  readConsistencyProof,
  readHead,
  readInclusionProof,
} from '../formats/hcs27/proofs.js';
import { type Consistency, checkConsistency } from '../formats/merkle/check.js';
import { Frontier } from '../formats/merkle/frontier.js';
import { EMPTY_ROOT, sameHash } from '../formats/merkle/hash.js';
import { FORK_EVIDENCE, type ForkEvidence } from '../verify/fork.js';

export type Comparison =
  { outcome: 'consistent' } | { outcome: 'fork'; evidence: ForkEvidence } | { outcome: 'unproven'; reason: string };

/** Finds out whether two signed heads of a log are of one history. Only a proof decides it, either way. */
export async function compareHeads(transport: Transport, smaller: Head, larger: Head): Promise<Comparison> {
  const [old, next] = [readHead(smaller), readHead(larger)];
  const verdict = (prefixRoot: Uint8Array, proof?: Consistency): Comparison =>
    sameHash(prefixRoot, old.root)
      ? { outcome: 'consistent' }
      : {
          outcome: 'fork',
          evidence: { type: FORK_EVIDENCE, smaller, larger, proof: proof && consistencyProofOf(proof) },
        };
  if (old.treeSize === 0n) return verdict(EMPTY_ROOT);
  if (old.treeSize === next.treeSize) return verdict(next.root);

  const sizes = `${old.treeSize}/${next.treeSize}`;
  try {
    const { oldRoot: claimed, path } = readConsistencyProof(await transport.json(`v1/proofs/consistency/${sizes}`));
    const proofFrom = (oldRoot: Uint8Array): Consistency => ({
      oldSize: old.treeSize,
      newSize: next.treeSize,
      oldRoot,
      newRoot: next.root,
      path,
    });
    for (const proof of [proofFrom(old.root), proofFrom(claimed)])
      if (holds(proof)) return verdict(proof.oldRoot, proof);
    // A forked log may label its own path with our root. The next leaf's inclusion path gives away the real one.
    const inclusion = readInclusionProof(await transport.json(`v1/proofs/inclusion/${sizes}`));
    const proof = proofFrom(Frontier.before(Number(old.treeSize), Number(next.treeSize), inclusion.path).root());
    checkConsistency(proof);
    return verdict(proof.oldRoot, proof);
  } catch (error) {
    if (!(error instanceof TreeringError)) throw error;
    return { outcome: 'unproven', reason: messageOf(error) };
  }
}

function holds(proof: Consistency): boolean {
  try {
    checkConsistency(proof);
    return true;
  } catch {
    return false;
  }
}
