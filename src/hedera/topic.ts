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
import { sameHash, sha256 } from '../formats/merkle/hash.js';
import { readHcs1File } from './hcs1.js';
import type { MirrorNode, TopicMessage } from './mirror-node.js';

/** Where a log's checkpoints are published. A message counts only if `payer` paid for it, whatever its fields say. */
export interface CheckpointTopic {
  mirror: MirrorNode;
  topic: string;
  payer: string;
}

/** A topic's message, with the result of applying HCS-27's rules to it. */
export interface CheckedMessage {
  sequenceNumber: number;
  consensusTimestamp: string;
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
  const lastMessages = new Map<string, Uint8Array>();
  for await (const message of mirror.messages(topic, after)) {
    const checked: CheckedMessage = {
      sequenceNumber: message.sequenceNumber,
      consensusTimestamp: message.consensusTimestamp,
    };
    try {
      const checkpoint = await checkpointIn(message, mirror, payer);
      checked.stream = streamName(checkpoint.stream);
      checked.claim = { treeSize: checkpoint.treeSize, root: checkpoint.root };
      checkLink(tips.get(checked.stream), checkpoint);
      // A checkpoint whose `prev` equals its own root would pass the chain rules each time that it is replayed.
      const digest = sha256(message.bytes as Uint8Array);
      if (sameHash(digest, lastMessages.get(checked.stream) ?? new Uint8Array(0))) {
        throw new VerificationError('consistency', 'it repeats the last accepted message');
      }
      lastMessages.set(checked.stream, digest);
      tips.set(checked.stream, checkpoint);
      checked.checkpoint = checkpoint;
    } catch (error) {
      if (!(error instanceof VerificationError)) throw error;
      checked.reason = error.message;
    }
    yield checked;
  }
}

async function checkpointIn(message: TopicMessage, mirror: MirrorNode, payer: string): Promise<LedgerCheckpoint> {
  if (message.payer !== payer)
    throw new VerificationError('key', `it was paid for by ${quote(message.payer)}, not by ${payer}`);
  if (!message.bytes) throw new VerificationError('format', 'its chunks are incomplete, repeated or too many');
  const content = readMessage(jsonIn(message.bytes));
  if (!('topic' in content)) return content;
  return readMetadata(jsonIn(await readHcs1File(mirror, content.topic, content.digest)));
}

function jsonIn(bytes: Uint8Array): unknown {
  try {
    return parseJson(decodeUtf8(bytes), { readNumber: Number });
  } catch (error) {
    throw error instanceof TreeringError ? new VerificationError('format', error.message) : error;
  }
}
