// Sends transactions to Hedera. The caller picks each transaction's id, and the SDK is kept from ever making another.
import { randomInt } from 'node:crypto';
import { messageOf, quote, TreeringError } from '../errors.js';
import { TRANSACTION_MEMO } from '../formats/hcs27/ledger.js';
import { loadSdk, type Sdk, type SdkClient, type SdkKey, type SdkTransaction } from './sdk.js';

/** A transaction can reach consensus only this long after the start that its id names. */
export const VALID_MS = 120_000;
/** An id starts in the past, in case the network's clock is behind ours. */
const BACKDATE_MS = 8000;

export interface Account {
  /** "mainnet", "testnet", "previewnet", or a comma-separated list of nodes, each written as HOST:PORT=0.0.3. */
  network: string;
  id: string;
  key: string;
  keyType?: 'ecdsa' | 'ed25519';
}

export interface Receipt {
  /** SUCCESS, or why the transaction failed for good. */
  status: string;
  topic?: string;
  sequenceNumber?: number;
}

/** Returns the time, in milliseconds, from which a transaction id is valid. */
export function startOf(transactionId: string): number {
  return Number(transactionId.split('@')[1]) * 1000;
}

export class Ledger {
  readonly #sdk: Sdk;
  readonly #client: SdkClient;
  readonly #account: string;
  readonly #key: SdkKey;

  private constructor(sdk: Sdk, { network, id }: Account, key: SdkKey) {
    this.#sdk = sdk;
    this.#account = id;
    this.#key = key;
    // For a loopback node the SDK would try 1,000 times, and it would avoid a node that was down for up to an hour.
    this.#client = clientFor(sdk, network)
      .setOperator(id, key)
      .setMaxAttempts(5)
      .setMaxBackoff(1000)
      .setNodeMaxBackoff(30_000);
  }

  static async connect(account: Account, sdk = loadSdk()): Promise<Ledger> {
    return new Ledger(sdk, account, await readKey(sdk, account));
  }

  newTransactionId(): string {
    const seconds = Math.floor((Date.now() - BACKDATE_MS) / 1000);
    return `${this.#account}@${seconds}.${String(randomInt(1e9)).padStart(9, '0')}`;
  }

  /** Returns OK, a node's refusal, or the reason why no answer came. Only a receipt tells whether it reached consensus. */
  submit(transactionId: string, topicId: string, message: string): Promise<string> {
    // Without maxChunks, a message that is too long would silently become two.
    const transaction = new this.#sdk.TopicMessageSubmitTransaction({
      topicId,
      message: Buffer.from(message),
      maxChunks: 1,
    });
    return this.#send(transaction.setTransactionMemo(TRANSACTION_MEMO), transactionId);
  }

  /** Creates a topic that only this account's key may submit to. It has no admin key, so nobody can change or delete it. */
  async createTopic(topicMemo: string): Promise<string> {
    const id = this.newTransactionId();
    const answer = await this.#send(
      new this.#sdk.TopicCreateTransaction({ topicMemo, submitKey: this.#key.publicKey }),
      id,
    );
    const receipt = (await this.receipt(id)) ?? (answer === 'OK' ? await this.receipt(id) : undefined);
    if (receipt?.status === 'SUCCESS' && receipt.topic) return receipt.topic;
    throw new TreeringError(
      'unreachable',
      `no topic is confirmed: the transaction ${id} got ${explain(receipt?.status ?? answer)}`,
    );
  }

  /** Returns the final receipt, if a node has one. The SDK's getReceipt is avoided: it may submit again under a new id. */
  async receipt(id: string): Promise<Receipt | undefined> {
    const query = new this.#sdk.TransactionReceiptQuery({
      transactionId: this.#sdk.TransactionId.fromString(id),
      validateStatus: false,
    });
    const receipt = await query.execute(this.#client).catch(() => undefined);
    return (
      receipt && {
        status: String(receipt.status),
        topic: receipt.topicId?.toString(),
        sequenceNumber: Number(String(receipt.topicSequenceNumber)),
      }
    );
  }

  close(): void {
    this.#client.close();
  }

  async #send(transaction: SdkTransaction, id: string): Promise<string> {
    transaction
      .setTransactionId(this.#sdk.TransactionId.fromString(id))
      .setRegenerateTransactionId(false)
      .setTransactionValidDuration(VALID_MS / 1000);
    try {
      await transaction.execute(this.#client);
      return 'OK';
    } catch (error) {
      if ((error as Error).name === 'StatusError') return String((error as { status: object }).status);
      // The SDK gives this misleading message when it has marked every node as down.
      return messageOf(error).includes('must have been frozen') ? 'no answer, as no node is up' : messageOf(error);
    }
  }
}

/** Adds advice to a status from the network, if there is any for it. */
export function explain(status: string): string {
  const advice: Record<string, string> = {
    OK: 'no receipt yet',
    INSUFFICIENT_PAYER_BALANCE: 'the account needs more HBAR',
    INVALID_SIGNATURE: "the key is not the account's, or not the topic's submit key",
    INVALID_TOPIC_ID: 'this network has no such topic',
    TRANSACTION_EXPIRED: "check this machine's clock",
    INVALID_TRANSACTION_START: "check this machine's clock",
  };
  return Object.hasOwn(advice, status) ? `${status} (${advice[status]})` : status;
}

function clientFor({ Client }: Sdk, network: string): SdkClient {
  // Otherwise the SDK would contact a public mirror node of its own choosing.
  const options = { scheduleNetworkUpdate: false };
  if (['mainnet', 'testnet', 'previewnet'].includes(network)) return Client.forName(network, options);
  const nodes = network.split(',').map((node) => /^([\w.-]+:\d{1,5})=(\d+\.\d+\.\d+)$/.exec(node)?.slice(1));
  if (nodes.every((node) => node !== undefined)) return Client.forNetwork(Object.fromEntries(nodes), options);
  throw new TreeringError(
    'invalid_argument',
    `expected mainnet, testnet, previewnet or HOST:PORT=0.0.3 as the network, got ${quote(network)}`,
  );
}

async function readKey({ PrivateKey }: Sdk, { key, keyType }: Account): Promise<SdkKey> {
  const text = key.trim().replace(/^0x/, '');
  const isBare = /^[0-9a-f]{64}$/i.test(text);
  if (isBare && !keyType)
    throw new TreeringError('invalid_argument', 'a bare key of 32 bytes may be of either type; give --key-type');
  try {
    if (isBare) return keyType === 'ecdsa' ? PrivateKey.fromStringECDSA(text) : PrivateKey.fromStringED25519(text);
    return text.startsWith('-----') ? await PrivateKey.fromPem(text) : PrivateKey.fromStringDer(text);
  } catch {
    // The SDK's error is dropped, because it may quote the key.
    throw new TreeringError('invalid_argument', "the account's key is not a private key in hex, DER or PEM");
  }
}
