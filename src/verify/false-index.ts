// Evidence that a log signed a false index notice. docs/lookup.md describes the two kinds of file.
import { about, VerificationError } from '../errors.js';
import { Fields } from '../formats/hcs27/fields.js';
import type { CheckedSignature } from '../formats/hcs27/head.js';
import type { Jwks } from '../formats/hcs27/keys.js';
import {
  type Head,
  type InclusionProof,
  readHead,
  readInclusionProof,
  type TreeClaim,
} from '../formats/hcs27/proofs.js';
import type { JsonObject } from '../formats/json/parse.js';
import { encodeUtf8 } from '../formats/json/text.js';
import { checkInclusion } from '../formats/merkle/check.js';
import { Frontier } from '../formats/merkle/frontier.js';
import { hashLeaf, sameHash } from '../formats/merkle/hash.js';
import { parseEntry } from '../formats/rules/indexes.js';
import type { LookupAnswer } from '../formats/rules/lookup.js';
import { hasNoticeShape, type IndexClaim, readIndexClaim } from '../formats/rules/notice.js';
import { checkEntry } from './hcs27.js';
import { describeDoubt, IndexReplay, kindOfEntry } from './index-replay.js';
import type { Following } from './lists.js';
import { KeyHistory } from './lookup.js';
import { type CheckSigner, canonicalIfEntry, checkProvedNotice, type ProvedNotice } from './notice.js';

export const OMISSION_EVIDENCE = 'treering-omission-evidence/v1';
export const INDEX_EVIDENCE = 'treering-index-evidence/v1';
/** The type of the records that follow index evidence in its file, each with the texts of some more entries. */
export const ENTRY_RUN = 'treering-entries/v1';

/** A lookup, and an entry that it should have shown. */
export interface OmissionEvidence {
  type: typeof OMISSION_EVIDENCE;
  lookup: LookupAnswer;
  entry: object;
  proof: InclusionProof;
  /** Keys that the log rotated to. One counts only if its endorsements lead back to a trusted key. */
  keys?: Jwks;
}

/** An index notice that is malformed, that `largerHead` contradicts, or that the entries after it in the file do. */
export interface IndexEvidence extends Pick<OmissionEvidence, 'keys'> {
  type: typeof INDEX_EVIDENCE;
  notice: object;
  noticeProof: InclusionProof;
  /** A head that is larger than the notice's `treeSize`, and was signed before its `timestamp` */
  largerHead?: Head;
}

/** The result for valid evidence, which shows that the log is dishonest. */
export interface VerifiedFalseIndex {
  kind: 'false-index';
  fault: 'omission' | 'root' | 'timestamp' | 'format';
  /** The index of the false notice */
  leafIndex: string;
  detail: string;
  signature: CheckedSignature;
}

const noProof = (reason: string): VerificationError => new VerificationError('index', `this shows no fault: ${reason}`);

function verdict(
  { proof, signature }: ProvedNotice,
  fault: VerifiedFalseIndex['fault'],
  detail: string,
): VerifiedFalseIndex {
  return { kind: 'false-index', fault, leafIndex: String(proof.leafIndex), detail, signature };
}

export async function verifyOmission(
  evidence: OmissionEvidence,
  checkSigner: CheckSigner,
  following: Following,
): Promise<VerifiedFalseIndex> {
  const fields = new Fields(evidence, 'the evidence');
  const key = fields.object('lookup').hexHash('key');
  const proved = await checkProvedNotice(evidence.lookup, checkSigner);
  const history = new KeyHistory(evidence.lookup, proved, { key });
  const shown = await history.addPages(evidence.lookup, following);

  const canonical = fields.read('entry', 'an entry', canonicalIfEntry);
  const proof = readInclusionProof(evidence.proof);
  checkEntry(canonical, proof.leafHash);
  checkInclusion(proof);
  // The two heads need not be proved consistent: if they are not, the log has forked.
  await checkSameLog(proof, proved, checkSigner);

  const { leafIndex } = proof;
  const entry = parseEntry(canonical);
  if (!history.isKeyOf(entry)) throw noProof('the entry does not have the key of the lookup');
  if (leafIndex >= history.claim.treeSize) throw noProof('the entry is newer than the index');
  if (leafIndex < history.shownFrom) throw noProof("the entry is older than the lookup's pages reach");
  if (shown.some((other) => other.leafIndex === String(leafIndex)))
    throw noProof(`the lookup shows entry ${leafIndex}`);
  const kind = await kindOfEntry(entry, leafIndex, proved.log);
  if (kind === 'notice') throw noProof('the entry is a notice, and notices are not indexed');
  if (kind === 'doubtful') throw new VerificationError('key', describeDoubt(leafIndex));
  return verdict(proved, 'omission', `it leaves out entry ${leafIndex}`);
}

export async function verifyFalseIndex(
  evidence: IndexEvidence,
  checkSigner: CheckSigner,
  following: Following,
): Promise<VerifiedFalseIndex> {
  const proved = await checkProvedNotice(evidence, checkSigner);
  const claim = claimOrFaultIn(proved.notice, proved.proof.leafIndex);
  if (claim === undefined) throw noProof('the notice is not about the index');
  if (typeof claim === 'string') return verdict(proved, 'format', claim);
  if (evidence.largerHead === undefined) {
    await checkRootIsFalse(proved, claim, following);
    return verdict(proved, 'root', describeFalseRoot(claim));
  }
  const head = readHead(evidence.largerHead);
  const { timestamp } = await checkSameLog(head, proved, checkSigner);
  const detail = falseTimestampIn(claim, { treeSize: head.treeSize, timestamp });
  if (detail) return verdict(proved, 'timestamp', detail);
  throw noProof('largerHead is not both larger and older than what the notice claims');
}

/** The statement of an index notice, undefined for a notice of rules, or the text that says how a notice is malformed. */
export function claimOrFaultIn(notice: JsonObject, leafIndex: number | bigint): IndexClaim | string | undefined {
  // Notices are not indexed, so a log could hide an entry from every lookup by signing it as one.
  if (!hasNoticeShape(notice)) return 'it is malformed: a notice holds its rules or its index, and nothing else';
  try {
    return notice.index === undefined ? undefined : readIndexClaim(notice, leafIndex);
  } catch (error) {
    if (!(error instanceof VerificationError)) throw error;
    return `it is malformed: ${error.message}`;
  }
}

export function describeFalseRoot({ treeSize }: IndexClaim): string {
  return `its root is not that of the log's first ${treeSize} entries`;
}

/** A notice that is dated after the log had grown would make an old index pass for a recent one. */
export function falseTimestampIn(claim: IndexClaim, head: { treeSize: bigint; timestamp: number }): string | undefined {
  if (head.treeSize <= claim.treeSize || head.timestamp >= claim.timestamp) return;
  return `it dates size ${claim.treeSize} ${claim.timestamp - head.timestamp} s after the log had signed size ${head.treeSize}`;
}

/** Rebuilds the index from the entries before the notice, which the notice's own inclusion path vouches for. */
async function checkRootIsFalse({ proof, log }: ProvedNotice, claim: IndexClaim, following: Following): Promise<void> {
  const replay = new IndexReplay(claim.indexes);
  const tree = new Frontier();
  while (tree.size < proof.leafIndex) {
    const run = await following(ENTRY_RUN);
    if (!run) throw noProof(`the file has only ${tree.size} of the ${proof.leafIndex} entries before the notice`);
    const entries = new Fields(run, 'a run of entries').read('entries', 'an array of strings', (texts) =>
      Array.isArray(texts) && texts.every((text) => typeof text === 'string') ? texts.map(encodeUtf8) : undefined,
    );
    for (const entry of entries) tree.append(hashLeaf(entry));
    await replay.add(entries.slice(0, Number(claim.treeSize) - replay.size), log);
  }
  const isTheLog =
    BigInt(tree.size) === proof.leafIndex &&
    proof.treeSize <= Number.MAX_SAFE_INTEGER &&
    sameHash(tree.root(), Frontier.before(tree.size, Number(proof.treeSize), proof.path).root());
  if (!isTheLog) throw new VerificationError('inclusion', 'the entries are not those that come before the notice');
  if (sameHash(replay.trie.root(), claim.root)) throw noProof("the entries give the notice's root");
  if (replay.doubtful !== undefined) throw new VerificationError('key', describeDoubt(replay.doubtful));
}

async function checkSameLog(
  head: TreeClaim,
  proved: ProvedNotice,
  checkSigner: CheckSigner,
): Promise<CheckedSignature> {
  const { signature } = await checkSigner(head).catch((error) => Promise.reject(about('the second head', error)));
  if (signature.raid === proved.signature.raid && signature.origin === proved.signature.origin) return signature;
  throw new VerificationError('origin', 'the two heads are of different logs');
}
