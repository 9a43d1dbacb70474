// Checks a log against the checkpoints that its operator has published on Hedera.
import { isDeepStrictEqual } from 'node:util';
import type { Client } from '../client/client.js';
import { ForkError } from '../client/compare.js';
import { isFalse, notYet } from '../client/refusal.js';
import { isTransient, TreeringError, VerificationError } from '../errors.js';
import { toBase64 } from '../formats/hcs27/encoding.js';
import { type LedgerCheckpoint, ledgerSignatureOf } from '../formats/hcs27/ledger.js';
import { type Alarm, checkPublishedRoots } from './claims.js';
import { type Position, readStreamOf } from './stream.js';
import { dateOf } from './timestamp.js';
import type { CheckpointTopic } from './topic.js';

interface LedgerReport {
  stream?: string;
  /** The payer's other streams in the topic, which were not audited. */
  otherStreams: string[];
  /** `signed` says that a checkpoint has a `sig`, and `sigChecked` that this is the signature of the log's stored head. */
  accepted: (Position & { treeSize: string; rootHash: string; signed: boolean; sigChecked: boolean })[];
  rejected: (Position & { reason: string })[];
  /** How many further messages from other accounts are rejected, if there are too many to list. */
  unlisted?: number;
  /** The log has failed the audit if there is any alarm. */
  alarms: Alarm[];
  /** Set if nothing was verified, and the topic does not look like one that merely awaits its first checkpoint. */
  doubt?: string;
}

/** Applies HCS-27's rules to a topic, and checks each root that the payer has published against the log. */
export async function auditLedger(
  client: Client,
  checkpointTopic: CheckpointTopic,
  options: { stream?: string; maxAge?: number; grace?: number; onWait?(reason: string): void },
): Promise<LedgerReport> {
  const head = await client.head().catch((error) => {
    throw error instanceof VerificationError && !isFalse(error) ? notYet('the log gives no valid head', error) : error;
  });
  const { messages, ...streams } = await readStreamOf(checkpointTopic, head, options.stream);
  const report: LedgerReport = { ...streams, accepted: [], rejected: [], alarms: [] };
  // The log must agree with every root that the payer has published, even in a message that the chain rules reject.
  report.alarms = await checkPublishedRoots(client, messages, options);
  const signatureAt = storedSignatures(client);
  for (const { sequenceNumber, consensusTimestamp, file, checkpoint, reason } of messages) {
    const position = { sequenceNumber, consensusTimestamp, file };
    if (!checkpoint) {
      report.rejected.push({ ...position, reason: reason as string });
      continue;
    }
    const { treeSize, root, sig } = checkpoint;
    let sigChecked = false;
    try {
      // A log may sign several heads at one size and stores only the first, so another sig proves nothing.
      if (sig && report.alarms.length === 0) sigChecked = isDeepStrictEqual(sig, await signatureAt(treeSize));
    } catch (error) {
      if (!(error instanceof ForkError)) throw error;
      report.alarms.push({ kind: 'contradiction', sequenceNumber, reason: error.message });
    }
    const tree = { treeSize: String(treeSize), rootHash: toBase64(root) };
    report.accepted.push({ ...position, ...tree, signed: Boolean(sig), sigChecked });
  }
  const last = report.accepted.at(-1);
  const age = last
    ? Math.floor((Date.now() - dateOf(last.consensusTimestamp).getTime()) / 1000)
    : Number.POSITIVE_INFINITY;
  if (options.maxAge !== undefined && age > options.maxAge) {
    const reason = last
      ? `the last checkpoint is ${age} s old, and ${options.maxAge} s are allowed`
      : 'the topic has no checkpoint';
    report.alarms.push({ kind: 'stale', reason });
  }
  return report;
}

/**
 * Returns a function that gives the signature of the log's stored head at a size. It gives undefined if the log shows no
 * head there that the client can verify, and throws a ForkError if the head has another root than the log's tree.
 */
function storedSignatures(client: Client): (treeSize: bigint) => Promise<LedgerCheckpoint['sig']> {
  const signatures = new Map<bigint, LedgerCheckpoint['sig']>();
  // Each request to a log that has gone down would take all its retries.
  let isDown = false;
  return async (treeSize) => {
    if (isDown || signatures.has(treeSize)) return signatures.get(treeSize);
    const head = await client.head(treeSize).catch((error) => {
      if (!(error instanceof TreeringError) || error instanceof ForkError) throw error;
      isDown = isTransient(error);
    });
    signatures.set(treeSize, head ? ledgerSignatureOf(head.rootSignature) : undefined);
    return signatures.get(treeSize);
  };
}
