import { about, wrongCall } from '../errors.js';
import { TLOG_PROOF_HEADER } from '../formats/c2sp/messages.js';
import { trimmedLines } from '../formats/c2sp/white-space.js';
import { isReceipt } from '../formats/cose/receipt.js';
import { type Receipt, readInclusionProof } from '../formats/hcs27/proofs.js';
import { canonicalEntry, type Entry } from '../formats/json/entry.js';
import { LIMITS } from '../formats/json/limits.js';
import { isJsonObject, type JsonObject, parseJson, readJson } from '../formats/json/parse.js';
import { decodeUtf8, toUtf8 } from '../formats/json/text.js';
import { isOts, readOts } from '../formats/opentimestamps/codec.js';
import { apply } from '../formats/opentimestamps/tree.js';
import { LOOKUP, LOOKUP_PAGE } from '../formats/rules/lookup.js';
import { readQuestion, type Where } from '../formats/rules/question.js';
import { type VerifiedCheckpoint, type VerifiedTlogProof, verifyCheckpoint, verifyTlogProof } from './c2sp.js';
import { unlessDisowned } from './evidence.js';
import {
  ENTRY_RUN,
  INDEX_EVIDENCE,
  type IndexEvidence,
  OMISSION_EVIDENCE,
  type OmissionEvidence,
  type VerifiedFalseIndex,
  verifyFalseIndex,
  verifyOmission,
} from './false-index.js';
import { type FileDigest, fileDigestOf } from './file.js';
import { type VerifiedFork, verifyFork } from './fork.js';
import {
  checkEntry,
  type VerifiedConsistency,
  type VerifiedHead,
  type VerifiedInclusion,
  verifyConsistency,
  verifyHead,
  verifyInclusion,
} from './hcs27.js';
import { entriesListedIn, type Following, ProofRecords, proofsListedIn } from './lists.js';
import { type VerifiedLookup, verifyLookup } from './lookup.js';
import { checkProvedNotice, rulesIn, signerIn, type VerifiedRules } from './notice.js';
import { type VerifiedTimestamp, verifyTimestamp } from './opentimestamps.js';
import { checkOwner, type OwnerKeys, readOwnerKeys, withCarriedSignature } from './owner.js';
import { type VerifiedConsistencyReceipt, type VerifiedInclusionReceipt, verifyReceipt } from './receipt.js';
import { ROLLBACK_EVIDENCE, type RollbackEvidence, type VerifiedRollback, verifyRollback } from './rollback.js';
import { type VerifiedSeal, verifySeal } from './seal.js';
import { type VerifiedStacProof, verifyStacProof } from './stac.js';
import { SUCCESSORS_EVIDENCE, type VerifiedSuccessors, verifySuccessors } from './successors.js';
import { type VerifiedBatchProof, verifyBatchProof } from './trackforge.js';
import type { Trust } from './trust.js';

/** What a proof showed. Later releases may add kinds. */
export type Verified =
  | VerifiedInclusion
  | VerifiedConsistency
  | VerifiedHead
  | VerifiedInclusionReceipt
  | VerifiedConsistencyReceipt
  | VerifiedTlogProof
  | VerifiedCheckpoint
  | VerifiedFork
  | VerifiedRollback
  | VerifiedSuccessors
  | VerifiedBatchProof
  | VerifiedStacProof
  | VerifiedSeal
  | VerifiedTimestamp
  | VerifiedLookup
  | VerifiedRules
  | VerifiedFalseIndex
  | VerifiedList;

/** Every inclusion proof or head in a list holds, such as those in the answer to a batch of entries. */
export interface VerifiedList {
  kind: 'list';
  items: (VerifiedInclusion | VerifiedHead)[];
}

/** The entry or file that a proof must be about, and the seal that it may need. */
export interface Subject {
  /** The entry that the proof must be of. For a list of proofs, all their entries: an array, or JSON Lines. */
  entry?: Entry | undefined;
  /** In place of `entry`, exact bytes: the leaf of a log that is not JSON, a file in a batch, or a timestamped file. */
  leaf?: Uint8Array | undefined;
  /** @internal In place of `leaf`, a file that was hashed as a stream. Give it only if `canBeOfFile` holds. */
  file?: FileDigest | undefined;
  /** For a batch or STAC proof, which has no signature: the seal, or its text, that ties the proof's root to a log. */
  seal?: object | string | Uint8Array | undefined;
  /** For the answer to a lookup: the conditions that it must answer, such as `{'/name': 'left-pad'}`. */
  where?: Where | undefined;
  /** The public key, or keys, of which one must have signed the entry, or each entry that a lookup shows. */
  owner?: OwnerKeys | undefined;
}

/** A proof may hold entries, a few levels down. */
export const PROOF_NESTING = LIMITS.nesting + 10;

/** Whether a text starts like one of the C2SP formats, which are not JSON. */
export function isC2sp(start: string): boolean {
  if (/^\s*[{["]/.test(start)) return false;
  const [first = '', second = ''] = trimmedLines(start);
  return first.startsWith(TLOG_PROOF_HEADER) || /^\d+$/.test(second);
}

/** Whether a proof can be of a file's own digest, with no entry between them: a batch's proof, or a timestamp. */
export function canBeOfFile(proof: unknown): boolean {
  return (proof instanceof Uint8Array && isOts(proof)) || (isJsonObject(proof) && 'leaf_hash' in proof);
}

/** Whether an input starts like one of the binary formats: an .ots file or a COSE receipt. */
export function isBinaryProof(start: Uint8Array): boolean {
  return isOts(start) || isReceipt(start);
}

/** Prepares a proof's text or bytes for `verifyAny`. JSON is parsed, C2SP stays text, and a binary proof stays bytes. */
export function readProof(input: string | Uint8Array): unknown {
  if (typeof input !== 'string' && isBinaryProof(input)) return input;
  const text = decodeUtf8(toUtf8(input));
  // Signed notes have no CR and end in one newline, but shells and editors change both.
  return isC2sp(text) ? `${text.replaceAll('\r\n', '\n').trimEnd()}\n` : parseJson(text, { nesting: PROOF_NESTING });
}

/**
 * Recognises the format of a proof, or of each proof in a list, by its shape, and verifies it. `following` gives the
 * records that come after `value` in its file.
 */
export async function verifyAny(
  value: unknown,
  trust: Trust,
  subject: Subject = {},
  following: Following = async () => undefined,
): Promise<Verified> {
  const proofs = proofsListedIn(value);
  if (!proofs) return verifyOne(value, trust, subject, following);
  const entries = subject.entry === undefined ? undefined : entriesListedIn(subject.entry);
  if (entries && entries.length !== proofs.length) {
    const counts = `the number of proofs is ${proofs.length}, and of entries ${entries.length}`;
    throw wrongCall(`${counts}; give one entry for each proof`);
  }
  const items: Verified[] = [];
  const records = new ProofRecords(proofs.values());
  for (let next = await records.next(); !next.done; next = await records.next()) {
    const verified = verifyOne(next.value, trust, { ...subject, entry: entries?.[items.length] }, records.following);
    items.push(await verified.catch((error) => Promise.reject(about(`proof ${items.length + 1}`, error))));
  }
  const isOneLongProof = items.length === 1 && proofs.length > 1;
  if (isOneLongProof) return items[0];
  // Evidence against a log, or a vacuous proof, must not pass as one more item that holds.
  if (items.every((item) => item.kind === 'inclusion' || item.kind === 'head')) return { kind: 'list', items };
  throw wrongCall('a list may hold only inclusion proofs and heads; verify any other proof by itself');
}

async function verifyOne(proof: unknown, trust: Trust, subject: Subject, following: Following): Promise<Verified> {
  const keys = subject.owner === undefined ? undefined : readOwnerKeys(subject.owner);
  const carried = isJsonObject(proof) && 'leafHash' in proof ? proof.entry : undefined;
  const given = subject.entry ?? (keys && !subject.leaf && isJsonObject(carried) ? JSON.stringify(carried) : undefined);
  const entry = given === undefined ? undefined : withCarriedSignature(given, carried);
  const verdict = await verifyByShape(proof, trust, { ...subject, entry }, following);
  if (!keys) return verdict;
  if (verdict.kind === 'lookup') {
    for (const shown of verdict.entries)
      shown.signedBy = await checkOwner(keys, shown.entry, `entry ${shown.leafIndex}`);
    return verdict;
  }
  if (
    (verdict.kind !== 'inclusion' && verdict.kind !== 'tlog-proof' && verdict.kind !== 'inclusion-receipt') ||
    entry === undefined
  )
    throw wrongCall('an owner can be checked only against a lookup, or an inclusion proof with its entry (--entry)');
  return { ...verdict, signedBy: await checkOwner(keys, readJson(canonicalEntry(entry)) as JsonObject, 'the entry') };
}

async function verifyByShape(
  proof: unknown,
  trust: Trust,
  { entry, leaf, file, seal, where }: Subject,
  following: Following,
): Promise<Verified> {
  if (entry !== undefined && leaf !== undefined) throw wrongCall('give an entry or a leaf, not both');
  const has = (...fields: string[]): boolean => isJsonObject(proof) && fields.some((field) => field in proof);
  const leafBytes = (): Uint8Array | undefined => (entry === undefined ? leaf : canonicalEntry(entry));
  const sealValue = typeof seal === 'string' || seal instanceof Uint8Array ? readJson(seal) : seal;
  const type = isJsonObject(proof) ? proof.type : undefined;
  if (type === LOOKUP_PAGE || type === ENTRY_RUN)
    throw wrongCall('this record continues an answer or a piece of evidence, and proves nothing without it');
  if (type === LOOKUP || where !== undefined) {
    if (type !== LOOKUP) throw wrongCall('conditions can be checked only against the answer to a lookup');
    if (where === undefined)
      throw wrongCall('an answer cannot vouch for its own question: give the conditions that were asked (--where)');
    if ((entry ?? leaf ?? seal) !== undefined) throw wrongCall('the answer to a lookup takes no entry, leaf or seal');
    return verifyLookup(proof, readQuestion(where), signerIn(trust), following);
  }
  if (proof instanceof Uint8Array && !isReceipt(proof)) return verifyOts(proof, trust, leaf, file);
  if (has('siblings', 'target_hash')) {
    if (leaf ?? file) throw wrongCall('this tree holds JSON objects, so give an entry and not a leaf');
    return verifyStacProof(proof, trust, entry, sealValue);
  }
  if (has('leaf_hash', 'proof_hashes'))
    return verifyBatchProof(proof, trust, { record: entry, file: leaf ? fileDigestOf(leaf) : file }, sealValue);
  if (seal !== undefined) throw wrongCall('this kind of proof takes no seal');
  if (proof instanceof Uint8Array) return verifyReceipt(proof, trust, leafBytes());
  const text = typeof proof === 'string' && isC2sp(proof) ? proof : undefined;
  if (text?.trimStart().startsWith(TLOG_PROOF_HEADER)) return verifyTlogProof(text, trust, leafBytes());
  if (has('leafHash', 'leafIndex', 'path') && !has('noticeProof')) {
    // The proof of a file may carry its entry, which a reader would take to be vouched for.
    const carried = (proof as { entry?: unknown }).entry;
    if (isJsonObject(carried)) checkEntry(canonicalEntry(JSON.stringify(carried)), readInclusionProof(proof).leafHash);
    return verifyInclusion(proof, trust, leafBytes());
  }
  if (has('proof') && has('duplicate')) return verifyInclusion((proof as Receipt).proof, trust, leafBytes());

  let verify: (() => Verified | Promise<Verified>) | undefined;
  if (text) verify = () => verifyCheckpoint(text, trust);
  else if (type === OMISSION_EVIDENCE || type === INDEX_EVIDENCE) {
    const evidence = proof as OmissionEvidence | IndexEvidence;
    const signer = signerIn(trust, evidence.keys);
    verify = () =>
      unlessDisowned(
        evidence.type === OMISSION_EVIDENCE
          ? verifyOmission(evidence, signer, following)
          : verifyFalseIndex(evidence, signer, following),
      );
  } else if (has('noticeProof') && !has('entries', 'leaf'))
    verify = async () => rulesIn(await checkProvedNotice(proof, signerIn(trust)));
  else if (has('entry') && has('proof')) verify = () => verifySeal(proof, trust);
  else if (isJsonObject(proof) && proof.type === ROLLBACK_EVIDENCE)
    verify = () => unlessDisowned(verifyRollback(proof as unknown as RollbackEvidence, trust));
  else if (type === SUCCESSORS_EVIDENCE) verify = () => verifySuccessors(proof, trust);
  else if (has('smaller', 'larger')) verify = () => unlessDisowned(verifyFork(proof, trust));
  else if (has('consistencyPath', 'oldRootHash')) verify = () => verifyConsistency(proof, trust);
  // A head with entries beside it is never taken for a head, which would seem to vouch for the entries.
  else if (has('rootHash', 'rootSignature') && !has('entries')) verify = () => verifyHead(proof, trust);
  if (!verify) throw wrongCall('this is not a proof, a head or a checkpoint in a format that Treering knows');
  if (entry !== undefined || leaf) throw wrongCall('an entry can be checked only against an inclusion proof');
  return verify();
}

function verifyOts(
  bytes: Uint8Array,
  trust: Trust,
  leaf: Uint8Array | undefined,
  file: FileDigest | undefined,
): Promise<VerifiedTimestamp> {
  const proof = readOts(bytes);
  const digest = leaf ? apply(proof.hash, leaf) : proof.hash === 'sha256' ? file?.sha256 : undefined;
  if (!digest) throw wrongCall('give the exact bytes of the timestamped file, as the leaf');
  return verifyTimestamp(proof, { digest, root: leaf ?? file?.content }, async () => trust.blockHeader());
}
