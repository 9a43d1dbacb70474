// Picks a log's stream among those that one payer has published on a topic.
import { count, quote, TreeringError } from '../errors.js';
import { decodeHead } from '../formats/hcs27/head.js';
import { isTopicMemo, readStream, type Stream, streamName } from '../formats/hcs27/ledger.js';
import type { Head } from '../formats/hcs27/proofs.js';
import { findTopic } from './target.js';
import { type CheckedMessage, type CheckpointTopic, checkMessages } from './topic.js';

/** Anyone may be able to write to a topic, so strangers' messages past this many are only counted. */
const MAX_STRANGERS_MESSAGES = 1000;
/** Any of the payer's messages may contradict the log, so all of them are held in memory. */
const MAX_PAYERS_MESSAGES = 1_000_000;

interface StreamMessages {
  stream?: string;
  otherStreams: string[];
  messages: CheckedMessage[];
  /** How many messages from other accounts are left out of `messages`, if any are. */
  unlisted?: number;
  doubt?: string;
}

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

/** Reads the topic, picks the log's stream, and returns the messages that do not belong to another stream. */
export async function readStreamOf(
  checkpointTopic: CheckpointTopic,
  head: Head,
  given: string | undefined,
  maxFromPayer = MAX_PAYERS_MESSAGES,
): Promise<StreamMessages> {
  const wanted = given === undefined ? undefined : streamName(readStream(given));
  const { memo } = await findTopic(checkpointTopic);
  const { all, unlisted } = await readTopic(checkpointTopic, maxFromPayer);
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
    ...(unlisted > 0 && { unlisted }),
  };
}

/** Returns all of the payer's messages and the first of the strangers', with the number of those left out. */
async function readTopic(
  checkpointTopic: CheckpointTopic,
  maxFromPayer: number,
): Promise<{ all: CheckedMessage[]; unlisted: number }> {
  const { topic, payer } = checkpointTopic;
  const all: CheckedMessage[] = [];
  let [fromPayer, fromStrangers] = [0, 0];
  for await (const checked of checkMessages(checkpointTopic)) {
    if (checked.payer === payer && ++fromPayer > maxFromPayer) {
      const limit = `the limit of ${count(maxFromPayer, 'message')} from ${payer}`;
      throw new TreeringError('invalid_argument', `the topic ${topic} passes ${limit}`);
    }
    if (checked.payer === payer || ++fromStrangers <= MAX_STRANGERS_MESSAGES) all.push(checked);
  }
  return { all, unlisted: Math.max(0, fromStrangers - MAX_STRANGERS_MESSAGES) };
}

/** Says why a topic without an accepted checkpoint may be the wrong one, or be read with the wrong payer. */
function doubtAbout({ topic, payer }: CheckpointTopic, memo: string, messages: CheckedMessage[]): string | undefined {
  if (messages.some((message) => message.payer === payer)) return `every message from ${payer} is rejected`;
  if (!isTopicMemo(memo))
    return `the memo of ${topic} is ${quote(memo)}, not that of HCS-27; check --topic, and that --mirror is of the right network`;
  if (messages.length === 0) return;
  return `the messages of ${topic} are from other accounts, such as ${quote(messages[0].payer)}; check --payer and --topic`;
}
