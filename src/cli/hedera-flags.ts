import { type Command, Option } from 'commander';
import { TreeringError } from '../errors.js';
import type { MirrorNode } from '../hedera/mirror-node.js';
import type { CheckpointTopic } from '../hedera/topic.js';
import type { ConnectionFlags } from './connection-flags.js';

export interface TopicFlags {
  topic?: string;
  payer?: string;
  mirror?: string;
  stream?: string;
}

/** Adds the flags that say where on Hedera a log's checkpoints are. */
export function addTopicFlags(command: Command, { hasPayer = true } = {}): Command {
  command.option('--topic <id>', "the Hedera topic with the log's checkpoints");
  if (hasPayer) command.addOption(new Option('--payer <id>', 'the account whose messages count'));
  return command
    .option('--mirror <url>', "a Hedera mirror node's REST API")
    .option('--stream <registry/log_id>', "the log's stream in the topic (default: its origin and raid)");
}

export async function mirrorNodeOf(
  url: string,
  { timeout, retries }: Pick<ConnectionFlags, 'timeout' | 'retries'>,
  signal?: AbortSignal,
): Promise<MirrorNode> {
  const { MirrorNode } = await import('../hedera/mirror-node.js');
  return new MirrorNode({ url, timeoutMs: Math.round(timeout * 1000), retries, signal });
}

export async function checkpointTopicOf(
  flags: TopicFlags & ConnectionFlags,
  signal?: AbortSignal,
): Promise<CheckpointTopic> {
  const { readEntityId } = await import('../hedera/mirror-node.js');
  const { topic, payer, mirror: url } = flags;
  if (topic === undefined || payer === undefined || url === undefined) {
    throw new TreeringError('invalid_argument', 'give --topic, --mirror and the paying account');
  }
  const mirror = await mirrorNodeOf(url, flags, signal);
  return { mirror, topic: readEntityId(topic, 'a topic'), payer: readEntityId(payer, 'an account') };
}
