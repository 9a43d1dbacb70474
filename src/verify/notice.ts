// Verifies that a notice is in a log: the first step for a log's rules, for a lookup and for evidence about an index.
import { TreeringError, VerificationError } from '../errors.js';
import { followEndorsements } from '../formats/hcs27/endorsement.js';
import { Fields } from '../formats/hcs27/fields.js';
import { type CheckedSignature, checkHead, decodeHead } from '../formats/hcs27/head.js';
import type { KeySet } from '../formats/hcs27/keys.js';
import { readInclusionProof, type TreeClaim } from '../formats/hcs27/proofs.js';
import { canonicalEntry } from '../formats/json/entry.js';
import { isJsonObject, type JsonObject } from '../formats/json/parse.js';
import { checkInclusion, type Inclusion } from '../formats/merkle/check.js';
import { parseEntry } from '../formats/rules/indexes.js';
import { checkNotice, type NoticeIssuer } from '../formats/rules/notice.js';
import { checkEntry } from './hcs27.js';
import type { Trust } from './trust.js';

/** Checks a head's signature, and also gives the trusted keys of its log. */
export type CheckSigner = (head: TreeClaim) => Promise<{ signature: CheckedSignature; keys: KeySet }>;

export interface ProvedNotice {
  notice: JsonObject;
  proof: Inclusion & TreeClaim;
  /** That of the proof's head */
  signature: CheckedSignature;
  log: NoticeIssuer;
}

/** The log set these rules at `leafIndex`. The proof does not show that no later notice replaced them. */
export interface VerifiedRules {
  kind: 'rules';
  rules: Record<string, unknown>;
  leafIndex: string;
  treeSize: string;
  signature: CheckedSignature;
}

/** Checks heads against what the user trusts. `endorsed` is a JWKS whose keys count if a trusted key endorses them. */
export function signerIn(trust: Trust, endorsed?: unknown): CheckSigner {
  return async (head) => {
    const { keys: given, origin } = trust.signers;
    if (!given)
      throw new TreeringError('invalid_argument', "a notice can be checked only with the log's keys (--keys)");
    if (endorsed === undefined || head.signature === undefined)
      return { signature: (await trust.vouchFor(head)) as CheckedSignature, keys: given };
    trust.checkRoot(head);
    const keys = await followEndorsements(given, endorsed, decodeHead(head.signature).raid);
    return { signature: await checkHead(head, keys, origin), keys };
  };
}

/** Checks the `notice` and the `noticeProof` of an answer. */
export async function checkProvedNotice(answer: unknown, checkSigner: CheckSigner): Promise<ProvedNotice> {
  const fields = new Fields(answer, 'the answer');
  const proof = fields.read('noticeProof', 'an inclusion proof', (value) =>
    isJsonObject(value) ? readInclusionProof(value) : undefined,
  );
  // The head comes first, so that a client learns of a signed head even if the rest of the answer is false.
  const { signature, keys } = await checkSigner(proof);
  const canonical = fields.read('notice', 'an entry', canonicalIfEntry);
  checkEntry(canonical, proof.leafHash);
  checkInclusion(proof);
  const notice = parseEntry(canonical) as JsonObject;
  const log = { raid: signature.raid, keys };
  await checkNotice(notice, proof.leafIndex, log);
  return { notice, proof, signature, log };
}

/** The canonical bytes of a member of an answer, or undefined if no log could hold it as an entry. */
export function canonicalIfEntry(value: unknown): Uint8Array | undefined {
  try {
    return isJsonObject(value) && !(value instanceof Uint8Array) ? canonicalEntry(value) : undefined;
  } catch (error) {
    if (!(error instanceof TreeringError)) throw error;
  }
}

export function rulesIn({ notice, proof, signature }: ProvedNotice): VerifiedRules {
  if (!isJsonObject(notice.rules)) throw new VerificationError('format', 'the notice holds no rules');
  const numbers = { leafIndex: String(proof.leafIndex), treeSize: String(proof.treeSize) };
  return { kind: 'rules', rules: notice.rules, ...numbers, signature };
}
