import { type ErrorCode, TreeringError } from '../errors.js';
import type { InclusionProof } from '../formats/hcs27/proofs.js';
import type { Call, Reply } from '../http/exchange.js';
import { problemReply, publicError } from '../http/problem.js';
import { bearerToken, type Operation } from '../http/route.js';
import type { Traffic } from '../http/traffic.js';
import type { StoredToken } from '../log/records/records.js';
import { type Caller, TokenChecker } from '../log/records/tokens.js';
import type { Sequenced } from '../log/sequencer.js';
import type { Logger } from '../logger.js';

const ANYONE: Caller = { name: '' };

/** One route of a log's API. A route that needs only a `BaseService` can run in a worker. */
export interface RouteOf<Needs extends BaseService> extends Operation {
  /** The answer is about this process and not about the log, so it does not wait for the database. */
  isOfThisProcess?: boolean;
  /** Every answer but an error is plain ASCII. */
  isAscii?: boolean;
  /** On routes that need no token, `caller` has an empty name. A route that writes must check `caller.scope`. */
  handle: (call: Call, service: Needs, caller: Caller) => Promise<Reply> | Reply;
}

export interface AppOptions {
  /** A write token to accept besides those stored in the log. */
  token?: string | undefined;
  /** Reads need a token too. */
  private?: boolean | undefined;
  /** Entries a second that each token may write. Default: no limit. */
  rateLimit?: number | undefined;
}

interface ReplyOptions {
  status?: number;
  /** Default: application/json */
  type?: string;
  /** Default: `revalidate` */
  cache?: 'immutable' | 'revalidate' | 'never';
  headers?: Record<string, string>;
}

/** What the routes of one log share, in the main process and in a worker alike. */
export abstract class BaseService {
  readonly options: AppOptions;
  readonly isPrivate: boolean;
  readonly traffic: Traffic;
  readonly #logger: Logger;
  readonly #tokens: TokenChecker;
  readonly #cacheControl: Record<NonNullable<ReplyOptions['cache']>, string>;

  constructor({ token, private: isPrivate = false }: AppOptions, traffic: Traffic, logger: Logger) {
    this.options = { token, private: isPrivate };
    this.isPrivate = isPrivate;
    this.traffic = traffic;
    this.#logger = logger;
    this.#tokens = new TokenChecker(token);
    this.#cacheControl = {
      immutable: `${isPrivate ? 'private' : 'public'}, max-age=31536000, immutable`,
      revalidate: isPrivate ? 'private, no-cache' : 'no-cache',
      never: 'no-store',
    };
  }

  /** Refuses a write before its body is read, if it would be refused after. `token` is the name of the writer's token. */
  abstract admitWrite(token: string): void;
  /** Adds the canonical entries of a write that was admitted. */
  abstract submit(token: string, entries: readonly Uint8Array[]): Promise<Sequenced>;
  /** Proves a leaf, named by index or by hex hash, in the latest tree. */
  abstract inclusionProof(leaf: string): Promise<InclusionProof>;
  abstract countRefusal(code: ErrorCode): void;
  protected abstract tokens(): Promise<Map<string, StoredToken>>;

  /** Runs work that reads the log. */
  read<T>(work: () => Promise<T> | T): Promise<T> | T {
    return work();
  }

  /** Checks the token, if the route needs one, and runs the route. It never rejects. */
  async answer(route: RouteOf<this>, call: Call): Promise<Reply> {
    try {
      const needsToken = route.access === 'write' || (route.access === 'read' && this.isPrivate);
      const caller = needsToken ? this.#tokens.callerOf(bearerToken(call), await this.tokens()) : ANYONE;
      if (caller.readOnly && route.access === 'write')
        throw new TreeringError('out_of_scope', 'this token is read-only');
      const run = (): Promise<Reply> | Reply => this.traffic.run(route, call, () => route.handle(call, this, caller));
      return await (route.access === 'read' && !route.isOfThisProcess ? this.read(run) : run());
    } catch (error) {
      return this.refuse(error);
    }
  }

  reply(
    body: string | Uint8Array | null,
    { status = 200, type, cache = 'revalidate', headers }: ReplyOptions = {},
  ): Reply {
    const all: Record<string, string> = {
      'content-type': type ?? 'application/json',
      'cache-control': this.#cacheControl[cache],
      'access-control-allow-origin': '*',
    };
    if (headers) Object.assign(all, headers);
    return { status, headers: all, body };
  }

  json(value: unknown, options?: ReplyOptions): Reply {
    return this.reply(`${JSON.stringify(value)}\n`, options);
  }

  refuse(thrown: unknown): Reply {
    const error = publicError(thrown, this.#logger);
    this.countRefusal(error.code);
    return problemReply(error);
  }
}
