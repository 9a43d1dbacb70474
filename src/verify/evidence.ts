// What all evidence against a log has in common: two trees, both of which that one log signed.
import { TreeringError, VerificationError } from '../errors.js';
import { checkCheckpoint, type Policy, type TrustedCheckpoint } from '../formats/c2sp/policy.js';
import { followEndorsements } from '../formats/hcs27/endorsement.js';
import { checkHead, decodeHead, type Signature } from '../formats/hcs27/head.js';
import { type Jwks, MAX_KEYS } from '../formats/hcs27/keys.js';
import { type Head, readHead } from '../formats/hcs27/proofs.js';
import { RetiredKeyError } from '../formats/hcs27/retirement.js';
import type { Trust } from './trust.js';

/** A head, or the text of a C2SP checkpoint. */
export type Signed = Head | string;

export interface Evidence {
  smaller: Signed;
  larger: Signed;
  /** Keys that the log rotated to. One counts only if its endorsements lead back to a trusted key. */
  keys?: Jwks;
}

interface Checked {
  treeSize: bigint;
  root: Uint8Array;
  origin?: string;
  /** Present for a head */
  signature?: Signature;
}

/** Adds the endorsed keys that a verifier with only the log's first key would need. A caught log may not serve them. */
export function withEndorsedKeys<T extends Pick<Evidence, 'keys'>>(evidence: T, known: Jwks | undefined): T {
  const { keys } = endorsedKeysIn(evidence.keys, known);
  return keys.length === 0 ? evidence : { ...evidence, keys: { keys } };
}

/** The endorsed keys of some key sets, each once and in their order. */
export function endorsedKeysIn(...sets: (Jwks | undefined)[]): Jwks {
  const endorsed = sets.flatMap((set) => set?.keys ?? []).filter(({ endorsement }) => endorsement !== undefined);
  return { keys: [...new Map(endorsed.map((key) => [key.x, key])).values()].slice(0, MAX_KEYS) };
}

/**
 * Waits for the verdict on some evidence. If it rests on a key that the trusted keys disown, a thief may have made it.
 * But a log that has lied can retire its key too, so the evidence is not shown to be false either.
 */
export function unlessDisowned<T>(verdict: Promise<T>): Promise<T> {
  return verdict.catch((error) => {
    if (!(error instanceof RetiredKeyError)) throw error;
    const doubt = 'this evidence may be the work of the log or of a thief, since the log has disowned one of its heads';
    throw new TreeringError(
      'pending',
      `${doubt} (${error.reason}). The keys from before that can check the signatures`,
    );
  });
}

/** Checks that a log of the policy signed a checkpoint. That binds the log, whether or not any witness cosigned. */
export function checkLogSignature(note: string, policy: Policy): TrustedCheckpoint {
  return checkCheckpoint(note, { ...policy, witnesses: [], hasQuorum: () => true });
}

/** The origin of a Treering log's checkpoints is that of its heads or, for a named log, a path below that. */
export function isCheckpointOf(checkpointOrigin: string, headOrigin: string | undefined): boolean {
  return headOrigin === undefined || `${checkpointOrigin}/`.startsWith(`${headOrigin}/`);
}

export async function checkSigners(
  evidence: Evidence,
  trust: Trust,
): Promise<{ smaller: Checked; larger: Checked; signatures: Signature[]; origin?: string }> {
  const smaller = await check(evidence.smaller, evidence.keys, trust);
  const larger = await check(evidence.larger, evidence.keys, trust);
  const signatures = [smaller.signature, larger.signature].filter((signature) => signature !== undefined);
  let isOneLog = smaller.origin === larger.origin && smaller.signature?.raid === larger.signature?.raid;
  if (signatures.length === 1) {
    // Nothing signed ties a log's two kinds of key together. The user does, by giving the keys of just one log.
    if (new Set(trust.signers.policy?.logs.map(({ key }) => key.name)).size > 1)
      throw new TreeringError(
        'invalid_argument',
        'to compare a head with a checkpoint, the policy must name only their log',
      );
    isOneLog = isCheckpointOf((smaller.signature ? larger : smaller).origin as string, signatures[0].origin);
  }
  if (!isOneLog) throw new VerificationError('origin', 'the two heads are of different logs');
  return { smaller, larger, signatures, origin: smaller.origin ?? larger.origin };
}

async function check(signed: unknown, endorsed: unknown, trust: Trust): Promise<Checked> {
  const { keys, policy, origin } = trust.signers;
  const lacking = (what: string): TreeringError => new TreeringError('invalid_argument', `this evidence holds ${what}`);
  let checked: Checked;
  if (typeof signed === 'string') {
    if (!policy)
      throw lacking("a checkpoint, which can be checked only with the log's verifier key (--vkey or --policy)");
    checked = checkLogSignature(signed, policy);
  } else {
    const claim = readHead(signed);
    if (!keys) throw lacking("a head, which can be checked only with the log's keys (--keys)");
    const raid = claim.signature === undefined ? undefined : decodeHead(claim.signature).raid;
    const all = endorsed === undefined ? keys : await followEndorsements(keys, endorsed, raid);
    const signature = await checkHead(claim, all, origin);
    checked = { treeSize: claim.treeSize, root: claim.root, origin: signature.origin, signature };
  }
  trust.checkRoot(checked);
  return checked;
}
