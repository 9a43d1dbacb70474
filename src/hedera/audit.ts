// Checks a log against the checkpoints that its operator has published on Hedera.
import type { Client } from '../client/client.js';
import { isFalse } from '../client/refusal.js';
import { sleep } from '../client/transport.js';
import { quote, TreeringError, VerificationError } from '../errors.js';
import { type Size, toBase64 } from '../formats/hcs27/encoding.js';
import { decodeHead } from '../formats/hcs27/head.js';
import {
  type LedgerCheckpoint,
  ledgerSignatureOf,
  readStream,
  type Stream,
  streamName,
} from '../formats/hcs27/ledger.js';
import type { Head, InclusionProof } from '../formats/hcs27/proofs.js';
import { dateOf } from './mirror-node.js';
import { type CheckedMessage, type CheckpointTopic, checkMessages } from './topic.js';

const RETRY_MS = 2000;

/** A root that the payer has published, with which the log must agree. */
interface Claim {
  sequenceNumber: number;
  checkpoint: Omit<LedgerCheckpoint, 'stream'>;
}

/** Where a message is in its topic. */
interface Position {
  sequenceNumber: number;
  consensusTimestamp: string;
}

export interface LedgerReport {
  stream?: string;
  /** The payer's other streams in the topic, which were not audited. */
  otherStreams: string[];
  accepted: (Position & { treeSize: string; rootHash: string; signed: boolean })[];
  rejected: (Position & { reason: string })[];
  /** The log has failed the audit if there is any alarm. */
  alarms: { kind: 'contradiction' | 'withheld' | 'stale'; sequenceNumber?: number; reason: string }[];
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
): Promise<{ stream?: string; otherStreams: string[]; messages: CheckedMessage[] }> {
  const wanted = given === undefined ? undefined : streamName(readStream(given));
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
  };
}

/** Applies HCS-27's rules to a topic, and checks each root that the payer has published against the log. */
export async function auditLedger(
  client: Client,
  checkpointTopic: CheckpointTopic,
  options: { stream?: string; maxAge?: number; grace?: number; onWait?(reason: string): void },
): Promise<LedgerReport> {
  const { messages, ...streams } = await readStreamOf(checkpointTopic, await client.head(), options.stream);
  const report: LedgerReport = { ...streams, accepted: [], rejected: [], alarms: [] };
  const claims: Claim[] = [];
  for (const { sequenceNumber, consensusTimestamp, claim, checkpoint, reason } of messages) {
    const position = { sequenceNumber, consensusTimestamp };
    if (checkpoint) {
      const { treeSize, root, sig } = checkpoint;
      report.accepted.push({ ...position, treeSize: String(treeSize), rootHash: toBase64(root), signed: Boolean(sig) });
    } else report.rejected.push({ ...position, reason: reason as string });
    // The log must agree with every root that the payer has published, even in a message that the chain rules reject.
    const binding = checkpoint ?? claim;
    if (binding) claims.push({ sequenceNumber, checkpoint: binding });
  }
  report.alarms = await checkClaims(client, claims, options);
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

/** A proof that fails to come may be a proxy's fault or a replica's lag, so it is asked for again for `grace` seconds. */
async function checkClaims(
  client: Client,
  claims: Claim[],
  { grace = 0, onWait }: { grace?: number; onWait?(reason: string): void },
): Promise<LedgerReport['alarms']> {
  const contradictions: LedgerReport['alarms'] = [];
  let deadline: number | undefined;
  for (let open = claims; ; await sleep(RETRY_MS)) {
    const owed: (Claim & { reason: string })[] = [];
    for (const { sequenceNumber, checkpoint } of open) {
      try {
        await checkAgainstLog(client, checkpoint);
      } catch (error) {
        if (!(error instanceof TreeringError)) throw error;
        if (isFalse(error)) contradictions.push({ kind: 'contradiction', sequenceNumber, reason: error.message });
        else owed.push({ sequenceNumber, checkpoint, reason: error.message });
        // A log that is down is not withholding a proof. Unless it has been shown false, the audit ends without a verdict.
        if (contradictions.length === 0) await client.transport.request('v1/head');
      }
    }
    if (owed.length === 0 || contradictions.length > 0) return contradictions;
    if (deadline === undefined && grace > 0) onWait?.(owed[0].reason);
    deadline ??= performance.now() + grace * 1000;
    if (performance.now() >= deadline)
      return owed.map(({ sequenceNumber, reason }) => ({ kind: 'withheld', sequenceNumber, reason }));
    open = owed;
  }
}

async function checkAgainstLog(client: Client, { treeSize, root, prev, sig }: Claim['checkpoint']): Promise<void> {
  // The client ties this proof to a head that the log has signed.
  const proof = await client.consistencyProof(prev?.treeSize ?? 0, treeSize);
  const differs = (size: bigint): VerificationError =>
    new VerificationError('root', `the log has another root at size ${size} than the ledger`);
  if (proof.newRootHash !== toBase64(root)) throw differs(treeSize);
  if (prev && proof.oldRootHash !== toBase64(prev.root)) throw differs(prev.treeSize);
  if (!sig) return;
  const { alg, kid, b64u } = ledgerSignatureOf((await client.head(treeSize)).rootSignature);
  if (sig.alg !== alg || sig.kid !== kid || sig.b64u !== b64u) {
    throw new VerificationError('signature', `the ledger's sig is not that of the log's head at size ${treeSize}`);
  }
}

export interface AnchoredProof extends InclusionProof {
  anchor: Position & { topic: string; payer: string; stream: string; time: string };
}

/** Returns a function that proves a leaf against the first checkpoint on the ledger that includes it. */
export async function anchoredProver(
  client: Client,
  checkpointTopic: CheckpointTopic,
  given?: string,
): Promise<(leaf: Size) => Promise<AnchoredProof>> {
  const { stream = '', messages } = await readStreamOf(checkpointTopic, await client.head(), given);
  return async (leaf) => {
    const { leafIndex } = await client.inclusionProof(leaf);
    const first = messages.find(({ checkpoint }) => checkpoint && checkpoint.treeSize > BigInt(leafIndex));
    if (!first?.checkpoint)
      throw new TreeringError('pending', `no checkpoint on the ledger covers entry ${leafIndex} yet`);
    const { sequenceNumber, consensusTimestamp, checkpoint } = first;
    await checkAgainstLog(client, checkpoint);
    const { topic, payer } = checkpointTopic;
    const anchor = {
      topic,
      payer,
      stream,
      sequenceNumber,
      consensusTimestamp,
      time: dateOf(consensusTimestamp).toISOString(),
    };
    return { ...(await client.inclusionProof(leafIndex, checkpoint.treeSize)), anchor };
  };
}
