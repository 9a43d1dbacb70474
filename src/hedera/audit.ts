// Checks a log against the checkpoints that its operator has published on Hedera.
import { isDeepStrictEqual } from 'node:util';
import type { Client } from '../client/client.js';
import { ForkError } from '../client/compare.js';
import { isFalse, isTransient, notYet } from '../client/refusal.js';
import { quote, TreeringError, VerificationError } from '../errors.js';
import { type Size, toBase64 } from '../formats/hcs27/encoding.js';
import { decodeHead } from '../formats/hcs27/head.js';
import {
  isTopicMemo,
  type LedgerCheckpoint,
  ledgerSignatureOf,
  readStream,
  type Stream,
  streamName,
} from '../formats/hcs27/ledger.js';
import type { Head, InclusionProof } from '../formats/hcs27/proofs.js';
import { type Alarm, checkAgainstLog, checkPublishedRoots } from './claims.js';
import { findTopic } from './target.js';
import { dateOf, isBefore } from './timestamp.js';
import { type CheckedMessage, type CheckpointTopic, checkMessages } from './topic.js';

/** Where a message is in its topic, and by when the ledger had fixed its content. */
interface Position {
  sequenceNumber: number;
  consensusTimestamp: string;
  /** The topic of the HCS-1 file that holds the metadata, if the message points to one. */
  file?: string;
}

export interface LedgerReport {
  stream?: string;
  /** The payer's other streams in the topic, which were not audited. */
  otherStreams: string[];
  /** `signed` says that a checkpoint has a `sig`, and `sigChecked` that this is the signature of the log's stored head. */
  accepted: (Position & { treeSize: string; rootHash: string; signed: boolean; sigChecked: boolean })[];
  rejected: (Position & { reason: string })[];
  /** The log has failed the audit if there is any alarm. */
  alarms: Alarm[];
  /** Set if nothing was verified, and the topic does not look like one that merely awaits its first checkpoint. */
  doubt?: string;
}

/** The stream that a log publishes to by default: its origin as the registry, and its raid as the log id. */
export function defaultStream({ rootSignature }: Head): Stream {
  const { origin, raid } = decodeHead(rootSignature);
  return { registry: origin ?? 'treering', logId: raid ?? 'default' };
}

/** Reads the topic, picks the log's stream, and returns every message that does not belong to another stream. */
async function readStreamOf(
  checkpointTopic: CheckpointTopic,
  head: Head,
  given: string | undefined,
): Promise<{ stream?: string; otherStreams: string[]; messages: CheckedMessage[]; doubt?: string }> {
  const wanted = given === undefined ? undefined : streamName(readStream(given));
  const { memo } = await findTopic(checkpointTopic);
  const all: CheckedMessage[] = [];
  for await (const checked of checkMessages(checkpointTopic)) all.push(checked);
  const streams = [...new Set(all.flatMap(({ checkpoint, stream }) => (checkpoint ? (stream as string) : [])))];
  const stream =
    wanted ?? (streams.length > 1 ? streams.find((name) => name === streamName(defaultStream(head))) : streams[0]);
  if (streams.length > 0 && !streams.includes(stream as string)) {
    throw new TreeringError(
      'invalid_argument',
      `pick one of the topic's streams with --stream: ${streams.slice(0, 20).map(quote).join(', ')}`,
    );
  }
  return {
    stream,
    otherStreams: streams.filter((name) => name !== stream),
    messages: all.filter((checked) => (checked.stream ?? stream) === stream),
    doubt: streams.length > 0 ? undefined : doubtAbout(checkpointTopic, memo, all),
  };
}

/** Says why a topic without an accepted checkpoint may be the wrong one, or be read with the wrong payer. */
function doubtAbout({ topic, payer }: CheckpointTopic, memo: string, messages: CheckedMessage[]): string | undefined {
  if (messages.some((message) => message.payer === payer)) return `every message from ${payer} is rejected`;
  if (!isTopicMemo(memo))
    return `the memo of ${topic} is ${quote(memo)}, not that of HCS-27; check --topic, and that --mirror is of the right network`;
  if (messages.length === 0) return;
  return `the messages of ${topic} are from other accounts, such as ${quote(messages[0].payer)}; check --payer and --topic`;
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

export interface AnchoredProof extends InclusionProof {
  anchor: Position & { topic: string; payer: string; stream: string; time: string };
}

/** Returns a function that proves a leaf against the earliest checkpoint on the ledger that includes it. */
export async function anchoredProver(
  client: Client,
  checkpointTopic: CheckpointTopic,
  given?: string,
): Promise<(leaf: Size) => Promise<AnchoredProof>> {
  const { stream = '', messages, doubt } = await readStreamOf(checkpointTopic, await client.head(), given);
  return async (leaf) => {
    const { leafIndex } = await client.inclusionProof(leaf);
    // An HCS-1 file that came late can make a checkpoint younger than those that follow it in the topic.
    let first: CheckedMessage | undefined;
    for (const message of messages) {
      if (!message.checkpoint || message.checkpoint.treeSize <= BigInt(leafIndex)) continue;
      if (!first || isBefore(message.consensusTimestamp, first.consensusTimestamp)) first = message;
    }
    if (!first?.checkpoint) {
      const advice = doubt ? `: ${doubt}` : '';
      throw new TreeringError('pending', `no checkpoint on the ledger covers entry ${leafIndex} yet${advice}`);
    }
    const { sequenceNumber, consensusTimestamp, file, checkpoint } = first;
    await checkAgainstLog(client, checkpoint);
    const { topic, payer } = checkpointTopic;
    const anchor = {
      topic,
      payer,
      stream,
      sequenceNumber,
      consensusTimestamp,
      file,
      time: dateOf(consensusTimestamp).toISOString(),
    };
    return { ...(await client.inclusionProof(leafIndex, checkpoint.treeSize)), anchor };
  };
}
