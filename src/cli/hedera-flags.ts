import { type Command, Option } from 'commander';
import { TreeringError } from '../errors.js';
import type { Anchorage } from '../hedera/topic.js';
import type { ConnectionFlags } from './options.js';

export interface AnchorageFlags {
  topic?: string;
  payer?: string;
  mirror?: string;
  stream?: string;
}

/** The options that say where on Hedera a log's checkpoints are. */
export function withAnchorage(command: Command, { hasPayer = true } = {}): Command {
  command.option('--topic <id>', "the Hedera topic with the log's checkpoints");
  if (hasPayer) command.addOption(new Option('--payer <id>', 'the account whose messages count'));
  return command
    .option('--mirror <url>', "a Hedera mirror node's REST API")
    .option('--stream <registry/log_id>', "the log's stream in the topic (default: its origin and raid)");
}

export async function anchorageOf(flags: AnchorageFlags & ConnectionFlags, signal?: AbortSignal): Promise<Anchorage> {
  const { MirrorNode, readEntityId } = await import('../hedera/mirror-node.js');
  const { topic, payer, mirror: url, timeout, retries } = flags;
  if (topic === undefined || payer === undefined || url === undefined) {
    throw new TreeringError('invalid_argument', 'give --topic, --mirror and the paying account');
  }
  const mirror = new MirrorNode({ url, timeoutMs: Math.round(timeout * 1000), retries, signal });
  return { mirror, topic: readEntityId(topic, 'a topic'), payer: readEntityId(payer, 'an account') };
}
