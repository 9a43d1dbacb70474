import type { Client } from '../client/client.js';
import { sleep } from '../client/transport.js';
import { isTransient, messageOf } from '../errors.js';
import { type LedgerRoot, readStream, type Stream, streamName } from '../formats/hcs27/ledger.js';
import { withStateFolder } from '../io/state-folder.js';
import { nextMessage, Publisher, type PublisherOptions, type Step } from './publisher.js';
import { keepPublishing, RETRY_MS, type Schedule } from './schedule.js';
import { defaultStream } from './stream.js';
import { findTopic } from './target.js';
import { type CheckpointTopic, checkMessages } from './topic.js';

export interface PublishOptions extends Omit<PublisherOptions, 'folder' | 'stream'> {
  /** The folder in which the publisher keeps its state. */
  state: string;
  /** The stream, written as "registry/log_id". By default it is made of the log's origin and raid. */
  stream?: string;
}

/** Publishes a log's checkpoints on a topic, as the schedule says. Returns the last step, if any was taken. */
export function publishCheckpoints(options: PublishOptions, schedule: Schedule): Promise<Step | undefined> {
  return withStateFolder(options.state, 'publisher', async (folder) => {
    const stream = await waitForStream(options, schedule);
    return stream && keepPublishing(new Publisher({ ...options, folder, stream }), schedule);
  });
}

/**
 * Returns the message that would be published next, or undefined if the log has not grown. Without a topic to read,
 * that is the first message of the stream.
 */
export async function previewMessage(
  client: Client,
  given: string | undefined,
  topic: CheckpointTopic | undefined,
): Promise<string | undefined> {
  const stream = await streamOf(client, given);
  if (topic) await findTopic(topic);
  let tip: LedgerRoot | undefined;
  for await (const message of topic ? checkMessages(topic) : []) {
    if (message.stream === streamName(stream)) tip = message.checkpoint ?? tip;
  }
  return (await nextMessage(client, stream, tip))?.message;
}

async function streamOf(client: Client, given: string | undefined): Promise<Stream> {
  return given === undefined ? defaultStream(await client.head()) : readStream(given);
}

/** A publisher that is started together with its log may be up first, and then waits. Returns undefined if stopped. */
async function waitForStream(
  { client, stream }: PublishOptions,
  { once, signal, report }: Schedule,
): Promise<Stream | undefined> {
  for (let isFirst = true; !signal.aborted; isFirst = false) {
    try {
      return await streamOf(client, stream);
    } catch (error) {
      if (signal.aborted) return;
      if (once || !isTransient(error)) throw error;
      if (isFirst) await report({ event: 'waiting', detail: messageOf(error) });
      await sleep(RETRY_MS, signal);
    }
  }
}
