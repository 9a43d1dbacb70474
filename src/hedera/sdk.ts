// @hiero-ledger/sdk is large, so it is an optional peer, and the few parts that Treering uses are typed here.
// The interop tests run those parts against the real package.
import { createRequire } from 'node:module';
import { TreeringError } from '../errors.js';

const PACKAGE = '@hiero-ledger/sdk';

export interface SdkKey {
  publicKey: object;
}

export interface SdkClient {
  setOperator(account: string, key: SdkKey): this;
  setMaxAttempts(attempts: number): this;
  setMaxBackoff(ms: number): this;
  setNodeMaxBackoff(ms: number): this;
  close(): void;
}

export interface SdkTransaction {
  setTransactionId(id: object): this;
  setTransactionValidDuration(seconds: number): this;
  setRegenerateTransactionId(shouldRegenerate: boolean): this;
  setTransactionMemo(memo: string): this;
  execute(client: SdkClient): Promise<unknown>;
}

export interface SdkReceipt {
  status: object;
  topicId: object | null;
  topicSequenceNumber: object | null;
}

export interface Sdk {
  Client: {
    forName(name: string, options: object): SdkClient;
    forNetwork(nodes: Record<string, string>, options: object): SdkClient;
  };
  PrivateKey: Record<'fromStringECDSA' | 'fromStringED25519', (text: string) => SdkKey>;
  TransactionId: { fromString(text: string): object };
  TopicCreateTransaction: new (options: {
    topicMemo: string;
    submitKey: object;
    autoRenewAccountId: string;
  }) => SdkTransaction;
  TopicMessageSubmitTransaction: new (options: {
    topicId: string;
    message: Uint8Array;
    maxChunks: number;
  }) => SdkTransaction;
  TransactionReceiptQuery: new (options: {
    transactionId: object;
    validateStatus: boolean;
  }) => {
    execute(client: SdkClient): Promise<SdkReceipt>;
  };
}

export function loadSdk(): Sdk {
  const require = createRequire(import.meta.url);
  try {
    require.resolve(PACKAGE);
  } catch {
    throw new TreeringError(
      'invalid_argument',
      `this command needs Hedera's SDK; install it beside Treering with "npm install ${PACKAGE}"`,
    );
  }
  return require(PACKAGE);
}
