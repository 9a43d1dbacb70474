import { quote, TreeringError, VerificationError } from '../errors.js';
import {
  checkLink,
  type LedgerCheckpoint,
  type LedgerRoot,
  readMessage,
  readMetadata,
  streamName,
} from '../formats/hcs27/ledger.js';
import { parseJson } from '../formats/json/parse.js';
import { decodeUtf8 } from '../formats/json/text.js';
import { readHcs1File } from './hcs1.js';
import type { MirrorNode, TopicMessage } from './mirror-node.js';
import { isBefore } from './timestamp.js';

/** Where a log's checkpoints are published. A message counts only if `payer` paid for it, whatever its fields say. */
export interface CheckpointTopic {
  mirror: MirrorNode;
  topic: string;
  payer: string;
}

/** A topic's message, with the result of applying HCS-27's rules to it. */
export interface CheckedMessage {
  sequenceNumber: number;
  /** The consensus time by which the ledger had fixed the message's content. An HCS-1 file can make it later than the message. */
  consensusTimestamp: string;
  payer?: string;
  /** The topic of the HCS-1 file that holds the metadata, if the message points to one. */
  file?: string;
  /** The stream's name, if the message is from the payer and is well formed. */
  stream?: string;
  /** The size and root that such a message states, whether or not the chain rules accept it. */
  claim?: LedgerRoot;
  /** The checkpoint, if the message is accepted. */
  checkpoint?: LedgerCheckpoint;
  /** Why the message is rejected, if it is. */
  reason?: string;
}

/**
 * Applies the message and chain rules to a topic's messages after a sequence number. Rejecting a message does not
 * affect later ones. `tips` holds the last accepted root of each stream, by name, and is updated in place.
 */
export async function* checkMessages(
  { mirror, topic, payer }: CheckpointTopic,
  after = 0,
  tips = new Map<string, LedgerRoot>(),
): AsyncGenerator<CheckedMessage> {
  for await (const message of mirror.messages(topic, after)) {
    const { sequenceNumber, consensusTimestamp } = message;
    const checked: CheckedMessage = { sequenceNumber, consensusTimestamp, payer: message.payer };
    try {
      const { checkpoint, defect, ...source } = await contentOf(message, mirror, payer);
      Object.assign(checked, source);
      checked.stream = streamName(checkpoint.stream);
      checked.claim = { treeSize: checkpoint.treeSize, root: checkpoint.root };
      if (defect) throw defect;
      checkLink(tips.get(checked.stream), checkpoint);
      tips.set(checked.stream, checkpoint);
      checked.checkpoint = checkpoint;
    } catch (error) {
      if (!(error instanceof VerificationError)) throw error;
      checked.reason = error.message;
    }
    yield checked;
  }
}

interface Content extends Pick<CheckedMessage, 'consensusTimestamp' | 'file'> {
  checkpoint: LedgerCheckpoint;
  /** Why the message must be rejected, although the payer has committed to this checkpoint. */
  defect?: VerificationError;
}

async function contentOf(message: TopicMessage, mirror: MirrorNode, payer: string): Promise<Content> {
  if (message.payer !== payer) {
    const name = message.payer === undefined ? 'an unknown account' : quote(message.payer);
    throw new VerificationError('key', `it was paid for by ${name}, not by ${payer}`);
  }
  if (!message.bytes) throw new VerificationError('format', 'its chunks are incomplete, repeated or too many');
  const content = readMessage(jsonIn(message.bytes));
  if (!('topic' in content)) return { checkpoint: content, consensusTimestamp: message.consensusTimestamp };
  const { bytes, completedAt, defect } = await readHcs1File(mirror, content.topic, content.digest);
  // Topic ids are predictable, so a pointer can be posted before its file exists. Only a digest fixes the content then.
  const isFixedByFile = !content.digest && isBefore(message.consensusTimestamp, completedAt);
  return {
    checkpoint: readMetadata(jsonIn(bytes)),
    consensusTimestamp: isFixedByFile ? completedAt : message.consensusTimestamp,
    file: content.topic,
    defect,
  };
}

function jsonIn(bytes: Uint8Array): unknown {
  try {
    return parseJson(decodeUtf8(bytes), { readNumber: Number });
  } catch (error) {
    throw error instanceof TreeringError ? new VerificationError('format', error.message) : error;
  }
}
