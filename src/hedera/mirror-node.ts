// Reads topics through a Hedera mirror node's REST API.
import { z } from 'zod';
import { Transport, type TransportOptions } from '../client/transport.js';
import { naming, quote, TreeringError, VerificationError } from '../errors.js';
import { dateOf, TIMESTAMP } from './timestamp.js';

const PAGE = 100;
/** The most chunks that one message may have. Hedera's SDKs send at most 20 by default. */
const MAX_CHUNKS = 64;
const MAX_INCOMPLETE_MESSAGES = 1000;
/** A full page of the longest messages that are read is below 1 MiB. */
const MAX_ANSWER_BYTES = 2 * 1024 * 1024;
/** The lag assumed for a mirror node that does not report its latest block. Lags of 5 to 15 seconds are usual. */
const ASSUMED_LAG_MS = 20_000;
/** A key is removed by setting it to an empty list, which a mirror node may show in protobuf instead of as null. */
const EMPTY_KEY_LIST = '3200';

const Timestamp = z.string().regex(TIMESTAMP);
const Key = z
  .object({ key: z.string() })
  .nullish()
  .transform((given) => (given && given.key !== EMPTY_KEY_LIST ? given.key.toLowerCase() : undefined));

const Page = z.object({
  messages: z.array(
    z.object({
      message: z.string().max(8192),
      sequence_number: z.number().int(),
      consensus_timestamp: Timestamp,
      payer_account_id: z.string().nullish(),
      chunk_info: z.object({ initial_transaction_id: z.unknown(), number: z.number(), total: z.number() }).nullish(),
    }),
  ),
  links: z.object({ next: z.string().nullish() }).optional(),
});
const Topic = z.object({ memo: z.string().nullish(), admin_key: Key, submit_key: Key, deleted: z.boolean().nullish() });
const Account = z.object({ key: Key });
const Blocks = z.object({ blocks: z.array(z.object({ timestamp: z.object({ to: Timestamp }) })) });
const Transactions = z.object({
  transactions: z.array(z.object({ result: z.string(), entity_id: z.string().nullish() })),
});

/** A key is in hex: a public key, or a list of keys in protobuf. */
export interface TopicInfo {
  memo: string;
  /** The holder of this key can change the memo and the keys, and delete the topic. */
  adminKey?: string;
  /** Without this key, anyone can write to the topic. */
  submitKey?: string;
  isDeleted: boolean;
}

export interface TopicMessage {
  /** For a message sent in chunks, the sequence number and the timestamp are those of the chunk that completed it. */
  sequenceNumber: number;
  consensusTimestamp: string;
  /** The paying account, which is absent if the mirror node does not know it. */
  payer?: string;
  /** The content, which is absent if the message's chunks are wrong or incomplete. */
  bytes?: Uint8Array;
}

export function readEntityId(text: string, what: string): string {
  // A checksum such as "-vfmkw" may follow.
  const id = /^((?:(?:0|[1-9]\d{0,18})\.){2}(?:0|[1-9]\d{0,18}))(?:-[a-z]{5})?$/.exec(text.trim())?.[1];
  if (id) return id;
  throw new TreeringError('invalid_argument', `expected ${what} such as 0.0.1234, got ${quote(text)}`);
}

/** A mirror node writes the transaction id 0.0.2@1700000000.000000001 as 0.0.2-1700000000-000000001. */
export function transactionPath(id: string): string {
  return `transactions/${id.replace(/@(\d+)\./, '-$1-')}`;
}

export class MirrorNode {
  readonly #transport: Transport;

  constructor({ url, ...options }: Omit<TransportOptions, 'token'>) {
    this.#transport = naming(
      'the mirror node',
      () => new Transport({ ...options, url: String(url).replace(/\/api\/v1\/?$/, '') }),
    );
  }

  /**
   * Yields a topic's messages after a sequence number, in order, with chunks joined. Incomplete ones come last. A topic
   * that does not exist has no messages.
   */
  async *messages(topic: string, after = 0): AsyncGenerator<TopicMessage> {
    const open = new Map<string, { first: TopicMessage; chunks: Uint8Array[] }>();
    for (let last = after, hasMore = true; hasMore; ) {
      // The query is made here and not taken from links.next, which could lead anywhere. A mirror node refuses "gt:0".
      const path = `topics/${topic}/messages?limit=${PAGE}&order=asc&sequencenumber=gte:${last + 1}`;
      const page = await this.#get(path, Page);
      if (!page) throw new TreeringError('unreachable', `the mirror node does not list the messages of ${topic}`);
      hasMore = page.messages.length > 0 && Boolean(page.links?.next);
      for (const { message, sequence_number, consensus_timestamp, payer_account_id, chunk_info } of page.messages) {
        if (sequence_number !== ++last)
          throw new TreeringError('unreachable', `the mirror node skips message ${last} of ${topic}; try another`);
        const position = {
          sequenceNumber: last,
          consensusTimestamp: consensus_timestamp,
          payer: payer_account_id ?? undefined,
        };
        const bytes = Buffer.from(message, 'base64');
        if (!chunk_info || chunk_info.total === 1) {
          yield { ...position, bytes };
          continue;
        }
        // With the payer in the key, a stranger cannot add a chunk to someone else's message.
        const { number, total, initial_transaction_id } = chunk_info;
        const key = JSON.stringify([position.payer, initial_transaction_id, total]);
        const group = open.get(key) ?? { first: position, chunks: [] };
        if (
          !Number.isInteger(number) ||
          number < 1 ||
          number > total ||
          total > MAX_CHUNKS ||
          group.chunks[number - 1]
        ) {
          yield position;
          continue;
        }
        group.chunks[number - 1] = bytes;
        open.set(key, group);
        if (Object.keys(group.chunks).length === total && open.delete(key))
          yield { ...position, bytes: Buffer.concat(group.chunks) };
        if (open.size <= MAX_INCOMPLETE_MESSAGES) continue;
        const [[oldestKey, oldest]] = open;
        open.delete(oldestKey);
        yield oldest.first;
      }
    }
    for (const { first } of open.values()) yield first;
  }

  async topic(id: string): Promise<TopicInfo | undefined> {
    const found = await this.#get(`topics/${id}`, Topic);
    if (!found) return;
    const { memo, admin_key, submit_key, deleted } = found;
    return { memo: memo ?? '', adminKey: admin_key, submitKey: submit_key, isDeleted: deleted === true };
  }

  account(id: string): Promise<{ key?: string } | undefined> {
    return this.#get(`accounts/${id}?transactions=false`, Account);
  }

  /** Returns the id of what a transaction created, if the node knows of its success. Failed copies are listed too. */
  async entityCreatedBy(transactionId: string): Promise<string | undefined> {
    const found = await this.#get(transactionPath(transactionId), Transactions);
    return found?.transactions.find(({ result }) => result === 'SUCCESS')?.entity_id ?? undefined;
  }

  /** Returns the consensus time, in milliseconds, up to which the node has every transaction. */
  async completeUntil(): Promise<number> {
    const latest = (await this.#get('blocks?limit=1&order=desc', Blocks))?.blocks.at(0);
    return latest ? dateOf(latest.timestamp.to).getTime() : Date.now() - ASSUMED_LAG_MS;
  }

  /** Returns undefined for a 404. It never throws a VerificationError, which would blame a message or the log. */
  async #get<T>(path: string, schema: z.ZodType<T>): Promise<T | undefined> {
    const { status, body } = await this.#transport
      .request(`api/v1/${path}`, { accept: [404], maxBytes: MAX_ANSWER_BYTES })
      .catch((error) => {
        if (!(error instanceof VerificationError)) throw error;
        throw new TreeringError('unreachable', `the mirror node failed at ${path}: ${error.message}`);
      });
    if (status === 404) return;
    try {
      return schema.parse(JSON.parse(Buffer.from(body).toString()));
    } catch (cause) {
      throw new TreeringError('unreachable', `the answer to ${path} is not that of a mirror node`, { cause });
    }
  }
}
