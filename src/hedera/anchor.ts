// Proves an entry against a checkpoint on Hedera, whose consensus time shows by when the entry was in the log.
import type { Client } from '../client/client.js';
import { TreeringError } from '../errors.js';
import type { Size } from '../formats/hcs27/encoding.js';
import type { InclusionProof } from '../formats/hcs27/proofs.js';
import { checkAgainstLog } from './claims.js';
import { type Position, readStreamOf } from './stream.js';
import { dateOf, isBefore } from './timestamp.js';
import type { CheckedMessage, CheckpointTopic } from './topic.js';

interface AnchoredProof extends InclusionProof {
  anchor: Position & { topic: string; payer: string; stream: string; time: string };
}

/** Returns a function that proves a leaf against the earliest checkpoint on the ledger that includes it. */
export async function anchoredProver(
  client: Client,
  checkpointTopic: CheckpointTopic,
  given?: string,
): Promise<(leaf: Size) => Promise<AnchoredProof>> {
  const { stream = '', messages, doubt } = await readStreamOf(checkpointTopic, await client.head(), given);
  return async (leaf) => {
    const { leafIndex } = await client.inclusionProof(leaf);
    // An HCS-1 file that came late can make a checkpoint younger than those that follow it in the topic.
    let first: CheckedMessage | undefined;
    for (const message of messages) {
      if (!message.checkpoint || message.checkpoint.treeSize <= BigInt(leafIndex)) continue;
      if (!first || isBefore(message.consensusTimestamp, first.consensusTimestamp)) first = message;
    }
    if (!first?.checkpoint) {
      const advice = doubt ? `: ${doubt}` : '';
      throw new TreeringError('pending', `no checkpoint on the ledger covers entry ${leafIndex} yet${advice}`);
    }
    const { sequenceNumber, consensusTimestamp, file, checkpoint } = first;
    await checkAgainstLog(client, checkpoint);
    const { topic, payer } = checkpointTopic;
    const anchor = {
      topic,
      payer,
      stream,
      sequenceNumber,
      consensusTimestamp,
      file,
      time: dateOf(consensusTimestamp).toISOString(),
    };
    return { ...(await client.inclusionProof(leafIndex, checkpoint.treeSize)), anchor };
  };
}
