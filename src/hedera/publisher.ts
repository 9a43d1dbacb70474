// Puts each checkpoint on the ledger exactly once. A message and its transaction id are stored before they are sent,
// only one is ever in flight, and an id is given up only when it is certain that it can never reach consensus.
import { z } from 'zod';
import type { Client } from '../client/client.js';
import { TreeringError, VerificationError } from '../errors.js';
import { BASE64_HASH, DECIMAL, fromBase64, toBase64 } from '../formats/hcs27/encoding.js';
import { type LedgerRoot, ledgerSignatureOf, type Stream, streamName, writeMessage } from '../formats/hcs27/ledger.js';
import { readHead } from '../formats/hcs27/proofs.js';
import type { StateFolder } from '../io/state-folder.js';
import { explain, type Ledger, startOf, VALID_MS } from './ledger.js';
import { type CheckpointTopic, checkMessages } from './topic.js';

const STATE_FILE = 'hedera.json';
/** The lag assumed for a mirror node that does not report its latest block. Lags of 5 to 15 seconds are usual. */
const ASSUMED_LAG_MS = 20_000;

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

export interface PublisherOptions extends CheckpointTopic {
  client: Client;
  ledger: Pick<Ledger, 'newTransactionId' | 'submit' | 'receipt'>;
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
      const hasPassed = await this.#readMirrorPast(state.unsettledUntil);
      if (!hasPassed)
        return {
          event: 'waiting',
          detail: 'there is no earlier state, so the mirror node must first catch up with the present',
        };
      state.unsettledUntil = undefined;
    } else {
      // The state knows the tip, so a mirror node that is down need not stop the publishing.
      await this.#readMirror().catch((error) => {
        if (!(error instanceof TreeringError)) throw error;
      });
    }
    this.#save();

    const { mirrored, confirmed } = state;
    const tip = confirmed && confirmed.sequenceNumber > mirrored.sequenceNumber ? confirmed : mirrored.tip;
    const next = await nextMessage(this.#options.client, this.#options.stream, tip && ledgerRootOf(tip));
    if (!next) return { event: 'unchanged', ...tip };
    state.pending = { ...next, transactionId: this.#options.ledger.newTransactionId() };
    this.#save();
    return this.#send(state.pending, true);
  }

  /** Finds out what became of a message that was sent before. Returns undefined if it is certain to have failed. */
  async #resume(pending: NonNullable<State['pending']>): Promise<Step | undefined> {
    const settled = await this.#askForReceipt(pending);
    if (settled) return settled.event === 'published' ? settled : undefined;
    const expiry = startOf(pending.transactionId) + VALID_MS;
    // The network drops a second copy of one id, so sending it again is safe.
    if (Date.now() < expiry) return this.#send(pending, false);

    // A receipt is kept for three minutes only. After that, only a mirror node that has passed the expiry can tell.
    const hasPassed = await this.#readMirrorPast(expiry);
    const { tip } = this.#state.mirrored;
    const isPublished = tip?.treeSize === pending.root.treeSize && tip.rootHash === pending.root.rootHash;
    if (!isPublished && !hasPassed)
      return {
        event: 'waiting',
        detail: `the mirror node must catch up, to tell whether ${pending.transactionId} landed`,
      };
    this.#state.pending = undefined;
    this.#save();
    return isPublished ? { event: 'published', ...tip } : undefined;
  }

  async #send(pending: NonNullable<State['pending']>, isFirstTime: boolean): Promise<Step> {
    const answer = await this.#options.ledger.submit(pending.transactionId, this.#options.topic, pending.message);
    const settled = await this.#askForReceipt(pending);
    if (settled) return settled;
    // An id that has expired by the time it is first sent was never valid.
    const wasNeverValid = isFirstTime && answer === 'TRANSACTION_EXPIRED';
    if (wasNeverValid) {
      this.#state.pending = undefined;
      this.#save();
    }
    const isRefusal = /^(INSUFFICIENT|INVALID|PAYER)_/.test(answer);
    return { event: 'waiting', detail: `the transaction ${pending.transactionId} got ${explain(answer)}`, isRefusal };
  }

  /** A receipt is final, whether it reports success or failure, so getting one clears the pending message. */
  async #askForReceipt({ transactionId, root }: NonNullable<State['pending']>): Promise<Step | undefined> {
    const receipt = await this.#options.ledger.receipt(transactionId);
    if (!receipt) return;
    const { status, sequenceNumber = 0 } = receipt;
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

  /** Reads the topic, and returns whether the mirror node already had every message up to `time`. */
  async #readMirrorPast(time: number): Promise<boolean> {
    const completeUntil = (await this.#options.mirror.completeUntil()) ?? Date.now() - ASSUMED_LAG_MS;
    await this.#readMirror();
    return completeUntil >= time;
  }

  async #readMirror(): Promise<void> {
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

function ledgerRootOf({ treeSize, rootHash }: Root): LedgerRoot {
  return { treeSize: BigInt(treeSize), root: fromBase64(rootHash) as Uint8Array };
}
