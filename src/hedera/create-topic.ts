// Creates a topic under one transaction id, and waits for as long as that id may still reach consensus.
import { sleep } from '../client/transport.js';
import { TreeringError } from '../errors.js';
import { expiryOf, explain, isRefusal, type Ledger } from './ledger.js';
import { type MirrorNode, transactionPath } from './mirror-node.js';
import { RETRY_MS } from './schedule.js';

/** How long after the id's expiry a receipt or a mirror node is still asked. Either may lag, and so may our clock. */
const LATE_ANSWER_MS = 30_000;

export interface CreateTopicOptions {
  memo: string;
  /** The mirror node is asked what became of the transaction if no receipt tells. */
  mirror?: MirrorNode;
  signal: AbortSignal;
  /** Is called once, if the first attempt settles nothing. */
  onWait(detail: string): void;
}

/** Returns the new topic's id. An error says whether a topic may have been created all the same. */
export async function createTopic(
  ledger: Ledger,
  { memo, mirror, signal, onWait }: CreateTopicOptions,
): Promise<string> {
  const id = ledger.newTransactionId();
  const expiry = expiryOf(id);
  let status = await ledger.submitNewTopic(id, memo);
  const detail = (): string => `the transaction ${id} got ${explain(status)}`;
  const notCreated = (): TreeringError => new TreeringError('unreachable', `no topic was created: ${detail()}`);

  for (let isFirst = true; !signal.aborted; isFirst = false) {
    const isLast = Date.now() > expiry + LATE_ANSWER_MS;
    const receipt = await ledger.receipt(id);
    status = receipt?.status ?? status;
    if (receipt?.status === 'SUCCESS' && receipt.topic) return receipt.topic;
    // A refusal of a later attempt says nothing about an earlier one.
    if (receipt ? receipt.isFinal : isFirst && isRefusal(status)) throw notCreated();
    const mirrored = mirror && (await askMirror(mirror, id));
    if (mirrored?.topic) return mirrored.topic;
    if (mirrored && mirrored.completeUntil >= expiry) throw notCreated();
    if (isLast) break;
    if (isFirst) onWait(detail());
    await sleep(RETRY_MS, signal);
    // The network drops a second copy of one id, so sending it again cannot make a second topic.
    const wasAccepted = receipt || status === 'OK' || status === 'DUPLICATE_TRANSACTION';
    if (!wasAccepted && !signal.aborted && Date.now() < expiry) status = await ledger.submitNewTopic(id, memo);
  }
  throw new TreeringError(
    'pending',
    `${detail()}, and may have created a topic; if so, it is the entity_id at a mirror node's /api/v1/${transactionPath(id)}`,
  );
}

/** Returns undefined if the mirror node fails, since a receipt may still come. */
async function askMirror(
  mirror: MirrorNode,
  id: string,
): Promise<{ topic?: string; completeUntil: number } | undefined> {
  try {
    const completeUntil = await mirror.completeUntil();
    return { topic: await mirror.entityCreatedBy(id), completeUntil };
  } catch (error) {
    if (!(error instanceof TreeringError)) throw error;
  }
}
