// Sends transactions to Hedera. The caller picks each transaction's id, and the SDK is kept from ever making another.
import { randomInt } from 'node:crypto';
import { messageOf, quote, TreeringError } from '../errors.js';
import { TRANSACTION_MEMO } from '../formats/hcs27/ledger.js';
import { type AccountKey, type KeyType, readAccountKey } from './account-key.js';
import { loadSdk, type Sdk, type SdkClient, type SdkKey, type SdkTransaction } from './sdk.js';

/** A transaction can reach consensus only this long after the start that its id names. */
const VALID_MS = 120_000;
/** An id starts in the past, in case the network's clock is behind ours. */
const BACKDATE_MS = 8000;

/**
 * The statuses in a receipt that show what became of a transaction. Any other leaves it in doubt: FAIL_INVALID has been
 * reported for transactions that took effect, and INVALID_NODE_ACCOUNT gives way to the receipt of a later copy.
 */
const FINAL_STATUSES = [
  'SUCCESS',
  'THROTTLED_AT_CONSENSUS',
  'INSUFFICIENT_PAYER_BALANCE',
  'INSUFFICIENT_ACCOUNT_BALANCE',
  'INSUFFICIENT_TX_FEE',
  'INVALID_SIGNATURE',
  'INVALID_TOPIC_ID',
  'TOPIC_EXPIRED',
];

export interface Account {
  /** "mainnet", "testnet", "previewnet", or a comma-separated list of nodes, each written as HOST:PORT=0.0.3. */
  network: string;
  id: string;
  key: string;
  keyType?: KeyType;
}

export interface TransactionReceipt {
  status: string;
  /** Whether the status is SUCCESS, or shows that the transaction has failed for good. */
  isFinal: boolean;
  topic?: string;
  sequenceNumber?: number;
}

/** Returns the time, in milliseconds, after which a transaction id can no longer reach consensus. */
export function expiryOf(transactionId: string): number {
  return Number(transactionId.split('@')[1]) * 1000 + VALID_MS;
}

/** Tells whether a node's answer to a transaction is one that trying again at once is unlikely to change. */
export function isRefusal(answer: string): boolean {
  return /^(INSUFFICIENT|INVALID|PAYER)_|^TRANSACTION_EXPIRED$/.test(answer);
}

export class Ledger {
  /** The account's public key, in hex. */
  readonly publicKey: string;
  readonly #sdk: Sdk;
  readonly #client: SdkClient;
  readonly #account: string;
  readonly #key: SdkKey;

  private constructor(sdk: Sdk, { network, id }: Account, { type, secret, publicKey }: AccountKey) {
    this.#sdk = sdk;
    this.#account = id;
    this.publicKey = publicKey;
    this.#key = type === 'ecdsa' ? sdk.PrivateKey.fromStringECDSA(secret) : sdk.PrivateKey.fromStringED25519(secret);
    // For a loopback node the SDK would try 1,000 times, and it would avoid a node that was down for up to an hour.
    this.#client = clientFor(sdk, network)
      .setOperator(id, this.#key)
      .setMaxAttempts(5)
      .setMaxBackoff(1000)
      .setNodeMaxBackoff(30_000);
  }

  static async connect(account: Account, sdk = loadSdk()): Promise<Ledger> {
    return new Ledger(sdk, account, readAccountKey(account.key, account.keyType));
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

  /**
   * Asks for a topic that only this account's key may submit to, and answers as `submit` does. The topic has no admin key,
   * so nobody can change or delete it. Some versions of the SDK name no account for its renewal unless they are told to.
   */
  submitNewTopic(transactionId: string, topicMemo: string): Promise<string> {
    const options = { topicMemo, submitKey: this.#key.publicKey, autoRenewAccountId: this.#account };
    return this.#send(new this.#sdk.TopicCreateTransaction(options), transactionId);
  }

  /** Returns the receipt, if a node has one. The SDK's getReceipt is avoided: it may submit again under a new id. */
  async receipt(id: string): Promise<TransactionReceipt | undefined> {
    const query = new this.#sdk.TransactionReceiptQuery({
      transactionId: this.#sdk.TransactionId.fromString(id),
      validateStatus: false,
    });
    const receipt = await query.execute(this.#client).catch(() => undefined);
    return (
      receipt && {
        status: String(receipt.status),
        isFinal: FINAL_STATUSES.includes(String(receipt.status)),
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
    PAYER_ACCOUNT_NOT_FOUND: 'this network has no such account',
    TOPIC_EXPIRED: "the topic was not renewed; extend its expiry with Hedera's own tools",
    FAIL_INVALID: 'an error inside the network, after which the transaction may still have taken effect',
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
