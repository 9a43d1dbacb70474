import { TreeringError } from '../errors.js';
import { TLOG_PROOF_HEADER } from '../formats/c2sp/messages.js';
import { canonicalEntry, type Entry } from '../formats/json/entry.js';
import { isJsonObject, parseJson, readJson } from '../formats/json/parse.js';
import { decodeUtf8, toUtf8 } from '../formats/json/text.js';
import { isOts, readOts } from '../formats/opentimestamps/codec.js';
import { apply } from '../formats/opentimestamps/tree.js';
import { type VerifiedCheckpoint, type VerifiedTlogProof, verifyCheckpoint, verifyTlogProof } from './c2sp.js';
import { type VerifiedFork, verifyFork } from './fork.js';
import {
  type VerifiedConsistency,
  type VerifiedHead,
  type VerifiedInclusion,
  verifyConsistency,
  verifyHead,
  verifyInclusion,
} from './hcs27.js';
import { type VerifiedTimestamp, verifyTimestamp } from './opentimestamps.js';
import { type VerifiedSeal, verifySeal } from './seal.js';
import { type VerifiedStacProof, verifyStacProof } from './stac.js';
import { type VerifiedBatchProof, verifyBatchProof } from './trackforge.js';
import type { Trust } from './trust.js';

/** What a proof showed. Later releases may add kinds. */
export type Verified =
  | VerifiedInclusion
  | VerifiedConsistency
  | VerifiedHead
  | VerifiedTlogProof
  | VerifiedCheckpoint
  | VerifiedFork
  | VerifiedBatchProof
  | VerifiedStacProof
  | VerifiedSeal
  | VerifiedTimestamp;

/** The entry or file that a proof must be about, and the seal that it may need. */
export interface Subject {
  /** The entry that the proof must be of. */
  entry?: Entry;
  /** In place of `entry`, exact bytes: the leaf of a log that is not JSON, or a timestamped file. */
  leaf?: Uint8Array;
  /** For a batch or STAC proof, which has no signature: the seal, or its text, that ties the proof's root to a log. */
  seal?: object | string | Uint8Array;
}

/** Whether a text starts like one of the C2SP formats, which are not JSON. */
export function isC2sp(start: string): boolean {
  return start.startsWith(TLOG_PROOF_HEADER) || /^[^\s{["].*\r?\n\d+\r?\n/.test(start);
}

/** Prepares a proof's text or bytes for `verifyAny`. JSON is parsed, C2SP stays text, and an .ots file stays bytes. */
export function readProof(input: string | Uint8Array): unknown {
  if (typeof input !== 'string' && isOts(input)) return input;
  const text = decodeUtf8(toUtf8(input));
  // Signed notes have no CR and end in one newline, but shells and editors change both.
  return isC2sp(text) ? `${text.replaceAll('\r\n', '\n').trimEnd()}\n` : parseJson(text);
}

/** Recognises a proof's format by its shape, and verifies the proof. */
export async function verifyAny(proof: unknown, trust: Trust, { entry, leaf, seal }: Subject = {}): Promise<Verified> {
  if (entry !== undefined && leaf !== undefined)
    throw new TreeringError('invalid_argument', 'give an entry or a leaf, not both');
  const has = (...fields: string[]): boolean => isJsonObject(proof) && fields.some((field) => field in proof);
  const leafBytes = (): Uint8Array | undefined => (entry === undefined ? leaf : canonicalEntry(entry));
  const sealValue = typeof seal === 'string' || seal instanceof Uint8Array ? readJson(seal) : seal;
  if (proof instanceof Uint8Array) return verifyOts(proof, trust, leaf);
  if (has('leaf_hash', 'proof_hashes', 'siblings', 'target_hash')) {
    if (leaf)
      throw new TreeringError('invalid_argument', 'this tree holds JSON objects, so give an entry and not a leaf');
    return (has('siblings', 'target_hash') ? verifyStacProof : verifyBatchProof)(proof, trust, entry, sealValue);
  }
  if (seal !== undefined) throw new TreeringError('invalid_argument', 'this kind of proof takes no seal');
  const text = typeof proof === 'string' && isC2sp(proof) ? proof : undefined;
  if (text?.startsWith(TLOG_PROOF_HEADER)) return verifyTlogProof(text, trust, leafBytes());
  if (has('leafHash', 'leafIndex', 'path')) return verifyInclusion(proof, trust, leafBytes());

  let verify: (() => Verified | Promise<Verified>) | undefined;
  if (text) verify = () => verifyCheckpoint(text, trust);
  else if (has('entry') && has('proof')) verify = () => verifySeal(proof, trust);
  else if (has('smaller', 'larger')) verify = () => verifyFork(proof, trust);
  else if (has('consistencyPath', 'oldRootHash')) verify = () => verifyConsistency(proof, trust);
  // A batch's answer has a head's fields, but verifying only those would seem to vouch for its entries.
  else if (has('rootHash', 'rootSignature') && !has('entries')) verify = () => verifyHead(proof, trust);
  if (!verify)
    throw new TreeringError(
      'invalid_argument',
      'this is not a proof, a head or a checkpoint in a format that Treering knows',
    );
  if (entry !== undefined || leaf)
    throw new TreeringError('invalid_argument', 'an entry can be checked only against an inclusion proof');
  return verify();
}

function verifyOts(bytes: Uint8Array, trust: Trust, file: Uint8Array | undefined): Promise<VerifiedTimestamp> {
  if (!file) throw new TreeringError('invalid_argument', 'give the exact bytes of the timestamped file, as the leaf');
  const proof = readOts(bytes);
  return verifyTimestamp(proof, { digest: apply(proof.hash, file), root: file }, async () => trust.blockHeader());
}
