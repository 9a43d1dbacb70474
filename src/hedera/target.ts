// Checks that a mirror node shows the topic that the user means. Each network counts its ids from the same start, so a
// typing mistake, or the mirror node of another network, may as well show a stranger's topic as none.
import { quote, TreeringError } from '../errors.js';
import { isTopicMemo } from '../formats/hcs27/ledger.js';
import type { TopicInfo } from './mirror-node.js';
import type { CheckpointTopic } from './topic.js';

/** An open topic without the memo of HCS-27 counts as the account's if the account wrote one of this many first messages. */
const MAX_MESSAGES_SEARCHED = 1000;

/** The mirror node has answered, and what it shows cannot be the topic that the user means. */
export class WrongTopicError extends TreeringError {
  constructor(finding: string, flags = '--topic') {
    super('invalid_argument', `${finding}; check ${flags}, and that --mirror is of the right network`);
  }
}

/** Throws if the topic does not exist. Its list of messages would not tell, for that is merely empty. */
export async function findTopic({ mirror, topic }: CheckpointTopic): Promise<TopicInfo> {
  const info = await mirror.topic(topic);
  if (!info) throw new WrongTopicError(`the mirror node has no topic ${topic}`);
  return info;
}

/**
 * Throws unless the holder of `publicKey` can write to the topic, on the mirror node's network. A key on the ledger may
 * be a list of keys in protobuf, so it only has to contain `publicKey`.
 */
export async function findWritableTopic(target: CheckpointTopic, publicKey: string): Promise<TopicInfo> {
  const { mirror, topic, payer } = target;
  const info = await findTopic(target);
  if (info.isDeleted) throw new WrongTopicError(`the topic ${topic} is deleted`);
  if (info.submitKey) {
    if (info.submitKey.includes(publicKey)) return info;
    throw new WrongTopicError(`the submit key of the topic ${topic} is not the given key`, '--topic and the key');
  }
  // Anyone can write to this topic, so only the account can show that the network is the right one.
  const account = await mirror.account(payer);
  if (!account) throw new WrongTopicError(`the mirror node has no account ${payer}`, '--account');
  if (account.key && !account.key.includes(publicKey))
    throw new WrongTopicError(`the account ${payer} has another key than the given one`, '--account and the key');
  return info;
}

/** Throws if the topic is open to all and is in use for something else, so that a stream does not start there by mistake. */
export async function refuseStrangersTopic(target: CheckpointTopic, { memo, submitKey }: TopicInfo): Promise<void> {
  if (submitKey || isTopicMemo(memo)) return;
  let strangers = 0;
  for await (const { payer } of target.mirror.messages(target.topic)) {
    if (payer === target.payer) return;
    if (++strangers >= MAX_MESSAGES_SEARCHED) break;
  }
  if (memo === '' && strangers === 0) return;
  throw new WrongTopicError(`${target.topic} is not an HCS-27 topic: its memo is ${quote(memo)}`);
}
