// Reads topics through a Hedera mirror node's REST API.
import { z } from 'zod';
import { Transport, type TransportOptions } from '../client/transport.js';
import { naming, quote, TreeringError } from '../errors.js';

const PAGE = 100;
/** The most chunks that one message may have. Hedera's SDKs send at most 20 by default. */
const MAX_CHUNKS = 64;
const MAX_INCOMPLETE_MESSAGES = 1000;
const Timestamp = z.string().regex(/^\d{1,12}\.\d{1,9}$/);

const Page = z.object({
  messages: z.array(
    z.object({
      message: z.string().max(8192),
      sequence_number: z.number().int(),
      consensus_timestamp: Timestamp,
      payer_account_id: z.string(),
      chunk_info: z.object({ initial_transaction_id: z.unknown(), number: z.number(), total: z.number() }).nullish(),
    }),
  ),
  links: z.object({ next: z.string().nullish() }).optional(),
});
const Topic = z.object({ memo: z.string(), admin_key: z.unknown().optional() });
const Blocks = z.object({ blocks: z.array(z.object({ timestamp: z.object({ to: Timestamp }) })).min(1) });

export interface TopicMessage {
  /** For a message sent in chunks, the sequence number and the timestamp are those of the chunk that completed it. */
  sequenceNumber: number;
  consensusTimestamp: string;
  payer: string;
  /** The content, which is absent if the message's chunks are wrong or incomplete. */
  bytes?: Uint8Array;
}

export function readEntityId(text: string, what: string): string {
  // A checksum such as "-vfmkw" may follow.
  const id = /^((?:(?:0|[1-9]\d{0,18})\.){2}(?:0|[1-9]\d{0,18}))(?:-[a-z]{5})?$/.exec(text.trim())?.[1];
  if (id) return id;
  throw new TreeringError('invalid_argument', `expected ${what} such as 0.0.1234, got ${quote(text)}`);
}

export function dateOf(consensusTimestamp: string): Date {
  return new Date(Math.floor(Number(consensusTimestamp) * 1000));
}

export class MirrorNode {
  readonly #transport: Transport;

  constructor({ url, ...options }: Omit<TransportOptions, 'token'>) {
    this.#transport = naming(
      'the mirror node',
      () => new Transport({ ...options, url: String(url).replace(/\/api\/v1\/?$/, '') }),
    );
  }

  /** Yields a topic's messages after a sequence number, in order, with chunks joined. Incomplete ones come last. */
  async *messages(topic: string, after = 0): AsyncGenerator<TopicMessage> {
    const open = new Map<string, { first: TopicMessage; chunks: Uint8Array[] }>();
    for (let last = after, hasMore = true; hasMore; ) {
      // The query is made here and not taken from links.next, which could lead anywhere.
      const page = await this.#get(`topics/${topic}/messages?limit=${PAGE}&order=asc&sequencenumber=gt:${last}`, Page);
      hasMore = page.messages.length > 0 && Boolean(page.links?.next);
      for (const { message, sequence_number, consensus_timestamp, payer_account_id, chunk_info } of page.messages) {
        if (sequence_number !== ++last)
          throw new TreeringError('unreachable', `the mirror node skips message ${last} of ${topic}; try another`);
        const position = { sequenceNumber: last, consensusTimestamp: consensus_timestamp, payer: payer_account_id };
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

  /** Returns a topic's memo, and whether the topic has an admin key, with which that memo could be changed. */
  async describe(topic: string): Promise<{ memo: string; isMutable: boolean }> {
    const { memo, admin_key } = await this.#get(`topics/${topic}`, Topic);
    return { memo, isMutable: Boolean(admin_key) };
  }

  /** Returns the consensus time, in milliseconds, up to which the node has every message, if the node reports it. */
  async completeUntil(): Promise<number | undefined> {
    try {
      return dateOf((await this.#get('blocks?limit=1&order=desc', Blocks)).blocks[0].timestamp.to).getTime();
    } catch (error) {
      if (!(error instanceof TreeringError) || error.code !== 'not_found') throw error;
    }
  }

  async #get<T>(path: string, schema: z.ZodType<T>): Promise<T> {
    const { body } = await this.#transport.request(`api/v1/${path}`);
    try {
      return schema.parse(JSON.parse(Buffer.from(body).toString()));
    } catch (cause) {
      throw new TreeringError('unreachable', `the answer to ${path} is not that of a mirror node`, { cause });
    }
  }
}
