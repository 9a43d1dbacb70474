// Puts each checkpoint on the ledger exactly once. A message and its transaction id are stored before they are sent,
// only one is ever in flight, and an id is given up only when it is certain that it can never reach consensus.
import { z } from 'zod';
import type { Client } from '../client/client.js';
import { TreeringError, VerificationError } from '../errors.js';
import { BASE64_HASH, DECIMAL, fromBase64, toBase64 } from '../formats/hcs27/encoding.js';
import { type LedgerRoot, ledgerSignatureOf, type Stream, streamName, writeMessage } from '../formats/hcs27/ledger.js';
import { readHead } from '../formats/hcs27/proofs.js';
import type { StateFolder } from '../io/state-folder.js';
import { expiryOf, explain, isRefusal, type Ledger, type TransactionReceipt } from './ledger.js';
import { findWritableTopic, refuseStrangersTopic, WrongTopicError } from './target.js';
import { type CheckpointTopic, checkMessages } from './topic.js';

const STATE_FILE = 'hedera.json';

const Root = z.object({ treeSize: z.string().regex(DECIMAL), rootHash: z.string().regex(BASE64_HASH) });
const PublishedRoot = Root.extend({ sequenceNumber: z.number().int() });
const State = z.object({
  version: z.literal(1),
  /** The topic, the payer and the stream that this state belongs to. */
  target: z.string(),
  /** Set in a new state. Until the mirror node has passed this time, a message sent under a lost state may still appear. */
  unsettledUntil: z.number().optional(),
  /** How far the mirror node has been read, and the stream's last accepted root there. */
  mirrored: z.object({ sequenceNumber: z.number().int(), tip: PublishedRoot.optional() }),
  /** The publisher's last message that a receipt confirmed, which the mirror node may not have yet. */
  confirmed: PublishedRoot.optional(),
  pending: z.object({ transactionId: z.string(), message: z.string(), root: Root }).optional(),
});
type Root = z.infer<typeof Root>;
type State = z.infer<typeof State>;
type Pending = NonNullable<State['pending']>;

export interface PublisherOptions extends CheckpointTopic {
  client: Client;
  ledger: Pick<Ledger, 'publicKey' | 'newTransactionId' | 'submit' | 'receipt'>;
  folder: Pick<StateFolder, 'read' | 'write' | 'path'>;
  stream: Stream;
  /** Seconds that a message sent before the state was lost is given to reach consensus. */
  settle: number;
}

export type Step =
  | ({ event: 'published'; sequenceNumber: number } & Root)
  | ({ event: 'unchanged' } & Partial<Root>)
  /** `isRefusal` means that the network refused the transaction, so trying again at once is unlikely to help. */
  | { event: 'waiting'; detail: string; isRefusal?: boolean };

/** Checks that the log extends `tip`, and returns the message that follows it, or undefined if the log has not grown. */
export async function nextMessage(
  client: Client,
  stream: Stream,
  tip: LedgerRoot | undefined,
): Promise<{ message: string; root: Root } | undefined> {
  const size = BigInt((await client.head()).treeSize);
  if (tip && size < tip.treeSize) {
    throw new TreeringError(
      'pending',
      `the log shows size ${size}, but the ledger has ${tip.treeSize}; it lags, or was rolled back`,
    );
  }
  if (tip && (await client.consistencyProof(tip.treeSize, size)).oldRootHash !== toBase64(tip.root)) {
    throw new VerificationError(
      'consistency',
      `the log does not extend the checkpoint of size ${tip.treeSize} on the ledger`,
    );
  }
  if (size === (tip?.treeSize ?? 0n)) return;
  // The signature is taken from the first head of this size, because the log keeps that head and auditors can fetch it.
  const head = await client.head(size);
  const message = writeMessage({ stream, ...readHead(head), prev: tip, sig: ledgerSignatureOf(head.rootSignature) });
  return { message, root: { treeSize: head.treeSize, rootHash: head.rootHash } };
}

export class Publisher {
  readonly #options: PublisherOptions;
  readonly #state: State;

  constructor(options: PublisherOptions) {
    this.#options = options;
    const { topic, payer, stream, folder, settle } = options;
    const target = `${topic} ${payer} ${streamName(stream)}`;
    const fresh: State = {
      version: 1,
      target,
      unsettledUntil: Date.now() + settle * 1000,
      mirrored: { sequenceNumber: 0 },
    };
    this.#state = folder.read(STATE_FILE, State) ?? fresh;
    if (this.#state.target !== target) {
      throw new TreeringError(
        'invalid_argument',
        `${folder.path} is for "${this.#state.target}", not "${target}"; use another folder`,
      );
    }
  }

  /** Resolves the pending message if there is one, and then sends a new checkpoint if the log has grown. */
  async step(): Promise<Step> {
    const state = this.#state;
    if (state.pending) {
      const outcome = await this.#resume(state.pending);
      if (outcome) return outcome;
    }
    if (state.unsettledUntil !== undefined) {
      // Until then a new topic may be missing too, so the topic is not looked at earlier.
      if ((await this.#options.mirror.completeUntil()) < state.unsettledUntil)
        return {
          event: 'waiting',
          detail: 'there is no earlier state, so the mirror node must first catch up with the present',
        };
      await this.#readMirror();
      state.unsettledUntil = undefined;
    } else {
      // The state knows the tip, so a mirror node that is down need not stop the publishing.
      await this.#readMirror().catch(ignoreOutage);
    }
    this.#save();

    const { mirrored, confirmed } = state;
    const tip = confirmed && confirmed.sequenceNumber > mirrored.sequenceNumber ? confirmed : mirrored.tip;
    const next = await nextMessage(this.#options.client, this.#options.stream, tip && ledgerRootOf(tip));
    if (!next) return { event: 'unchanged', ...tip };
    state.pending = { ...next, transactionId: this.#options.ledger.newTransactionId() };
    this.#save();
    return this.#send(state.pending);
  }

  /** Finds out what became of a message that was sent before. Returns undefined if it is certain to have failed. */
  async #resume(pending: Pending): Promise<Step | undefined> {
    const { ledger, mirror } = this.#options;
    const expiry = expiryOf(pending.transactionId);
    const receipt = await ledger.receipt(pending.transactionId);
    let step = receipt && this.#applyReceipt(pending, receipt);
    if (receipt?.isFinal) return step?.event === 'published' ? step : undefined;
    // The network drops a second copy of one id, so sending it again is safe.
    if (!receipt && Date.now() < expiry) step = await this.#send(pending);
    if (!this.#state.pending) return step;

    // Without a final receipt, the mirror node decides: it shows the message, or it has passed the expiry without it.
    let hasPassed = false;
    try {
      const completeUntil = await mirror.completeUntil();
      await this.#readMirror();
      hasPassed = completeUntil >= expiry;
    } catch (error) {
      if (Date.now() >= expiry) throw error;
      ignoreOutage(error);
    }
    const { tip } = this.#state.mirrored;
    const isPublished = tip?.treeSize === pending.root.treeSize && tip.rootHash === pending.root.rootHash;
    if (!isPublished && !hasPassed) {
      const detail = `the mirror node must catch up, to tell whether ${pending.transactionId} landed`;
      return step ?? { event: 'waiting', detail };
    }
    this.#state.pending = undefined;
    this.#save();
    return isPublished ? { event: 'published', ...tip } : undefined;
  }

  /** A node's refusal leaves the message pending, because the SDK reports only the last of its attempts. */
  async #send(pending: Pending): Promise<Step> {
    const { ledger, topic } = this.#options;
    const answer = await ledger.submit(pending.transactionId, topic, pending.message);
    const receipt = await ledger.receipt(pending.transactionId);
    if (receipt) return this.#applyReceipt(pending, receipt);
    const detail = `the transaction ${pending.transactionId} got ${explain(answer)}`;
    return { event: 'waiting', detail, isRefusal: isRefusal(answer) };
  }

  /** A final receipt clears the pending message, whether it reports success or failure. */
  #applyReceipt({ transactionId, root }: Pending, { status, isFinal, sequenceNumber = 0 }: TransactionReceipt): Step {
    if (!isFinal) {
      const detail = `the transaction ${transactionId} got ${explain(status)}, so the mirror node must tell whether it landed`;
      return { event: 'waiting', detail };
    }
    if (status === 'SUCCESS') this.#state.confirmed = { sequenceNumber, ...root };
    this.#state.pending = undefined;
    this.#save();
    if (status === 'SUCCESS') return { event: 'published', sequenceNumber, ...root };
    return {
      event: 'waiting',
      detail: `the transaction ${transactionId} failed with ${explain(status)}`,
      isRefusal: status !== 'THROTTLED_AT_CONSENSUS',
    };
  }

  /** Reads the topic's new messages. Those of another network would give a wrong tip, so the topic is checked first. */
  async #readMirror(): Promise<void> {
    const info = await findWritableTopic(this.#options, this.#options.ledger.publicKey);
    if (this.#state.unsettledUntil !== undefined) await refuseStrangersTopic(this.#options, info);
    const name = streamName(this.#options.stream);
    const { mirrored } = this.#state;
    const tips = new Map(mirrored.tip ? [[name, ledgerRootOf(mirrored.tip)]] : []);
    for await (const { sequenceNumber, stream, checkpoint } of checkMessages(
      this.#options,
      mirrored.sequenceNumber,
      tips,
    )) {
      mirrored.sequenceNumber = Math.max(mirrored.sequenceNumber, sequenceNumber);
      if (!checkpoint || stream !== name) continue;
      mirrored.tip = { sequenceNumber, treeSize: String(checkpoint.treeSize), rootHash: toBase64(checkpoint.root) };
    }
  }

  #save(): void {
    this.#options.folder.write(STATE_FILE, this.#state);
  }
}

/** Throws any error again, unless it means that the mirror node gave no usable answer. */
function ignoreOutage(error: unknown): void {
  if (!(error instanceof TreeringError) || error instanceof WrongTopicError) throw error;
}

function ledgerRootOf({ treeSize, rootHash }: Root): LedgerRoot {
  return { treeSize: BigInt(treeSize), root: fromBase64(rootHash) as Uint8Array };
}
