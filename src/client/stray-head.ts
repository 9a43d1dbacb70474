import { VerificationError } from '../errors.js';
import { decodeHead } from '../formats/hcs27/head.js';
import { type Head, headOf, readHead } from '../formats/hcs27/proofs.js';
import { isJsonObject } from '../formats/json/parse.js';
import { sameHash } from '../formats/merkle/hash.js';
import type { Timeline } from './timeline.js';

/**
 * A proof carries a signed head. For a proof in a tree that is already known, an honest log sends that tree's head.
 * This returns any other head, which may be of another history and must not be thrown away with a proof that fails.
 */
export function strayHeadIn(path: string, answer: unknown, timeline: Timeline): Head | undefined {
  const [, size] = /^v1\/proofs\/\w+\/\w+\/(\d+)$/.exec(path) ?? [];
  if (!size || !isJsonObject(answer) || timeline.seenAt(BigInt(size)).length === 0) return;
  try {
    const claim = readHead(answer.signedHead ?? answer);
    if (claim.signature === undefined || timeline.seenAt(claim.treeSize).some(({ root }) => sameHash(root, claim.root)))
      return;
    decodeHead(claim.signature);
    return headOf(claim);
  } catch (error) {
    if (!(error instanceof VerificationError)) throw error;
  }
}
