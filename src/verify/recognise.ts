import { TLOG_PROOF_HEADER } from '../formats/c2sp/messages.js';
import { TreeringError } from '../formats/errors.js';
import { canonicalEntry, type Entry } from '../formats/json/entry.js';
import { isJsonObject, parseJson } from '../formats/json/parse.js';
import { decodeUtf8, toUtf8 } from '../formats/json/text.js';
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
import type { Trust } from './trust.js';

/** What a proof showed. Later releases may add kinds. */
export type Verified =
  VerifiedInclusion | VerifiedConsistency | VerifiedHead | VerifiedTlogProof | VerifiedCheckpoint | VerifiedFork;

/** What a proof is to be checked against, besides what is trusted. */
export interface Subject {
  /** The entry that the proof must be of. */
  entry?: Entry;
  /** For a log whose leaves are not JSON: the exact bytes, in place of `entry`. */
  leaf?: Uint8Array;
}

/** Whether a text starts like one of the C2SP formats, which are not JSON. */
export function isC2sp(start: string): boolean {
  return start.startsWith(TLOG_PROOF_HEADER) || /^[^\s{["].*\r?\n\d+\r?\n/.test(start);
}

/** A proof's text as `verifyAny` takes it: parsed if it is JSON. */
export function readProof(input: string | Uint8Array): unknown {
  const text = decodeUtf8(toUtf8(input));
  // Signed notes have no CR and end in one newline, but shells and editors change both.
  return isC2sp(text) ? `${text.replaceAll('\r\n', '\n').trimEnd()}\n` : parseJson(text);
}

/** Tells a proof's format by its shape, and verifies it. */
export async function verifyAny(proof: unknown, trust: Trust, { entry, leaf }: Subject = {}): Promise<Verified> {
  if (entry !== undefined && leaf !== undefined)
    throw new TreeringError('invalid_argument', 'give an entry or a leaf, not both');
  const has = (...fields: string[]): boolean => isJsonObject(proof) && fields.some((field) => field in proof);
  const leafBytes = (): Uint8Array | undefined => (entry === undefined ? leaf : canonicalEntry(entry));
  const text = typeof proof === 'string' && isC2sp(proof) ? proof : undefined;
  if (text?.startsWith(TLOG_PROOF_HEADER)) return verifyTlogProof(text, trust, leafBytes());
  if (has('leafHash', 'leafIndex', 'path')) return verifyInclusion(proof, trust, leafBytes());

  let verify: (() => Verified | Promise<Verified>) | undefined;
  if (text) verify = () => verifyCheckpoint(text, trust);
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
