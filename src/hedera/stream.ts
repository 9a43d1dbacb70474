// Picks a log's stream among those that one payer has published on a topic.
import { quote, TreeringError } from '../errors.js';
import { decodeHead } from '../formats/hcs27/head.js';
import { isTopicMemo, readStream, type Stream, streamName } from '../formats/hcs27/ledger.js';
import type { Head } from '../formats/hcs27/proofs.js';
import { findTopic } from './target.js';
import { type CheckedMessage, type CheckpointTopic, checkMessages } from './topic.js';

/** Where a message is in its topic, and by when the ledger had fixed its content. */
export interface Position {
  sequenceNumber: number;
  consensusTimestamp: string;
  /** The topic of the HCS-1 file that holds the metadata, if the message points to one. */
  file?: string;
}

/** The stream that a log publishes to by default: its origin as the registry, and its raid as the log id. */
export function defaultStream({ rootSignature }: Head): Stream {
  const { origin, raid } = decodeHead(rootSignature);
  return { registry: origin ?? 'treering', logId: raid ?? 'default' };
}

/** Reads the topic, picks the log's stream, and returns every message that does not belong to another stream. */
export async function readStreamOf(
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
