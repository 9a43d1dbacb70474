import { TreeringError } from '../errors.js';
import { Budget } from '../http/budget.js';
import type { Call, Reply } from '../http/exchange.js';
import type { ListenOptions } from '../http/listen.js';
import { problemReply, publicError } from '../http/problem.js';
import { RateLimit } from '../http/rate-limit.js';
import { bearerToken, type Operation } from '../http/route.js';
import { Traffic } from '../http/traffic.js';
import type { Log } from '../log/log.js';
import { type Caller, TokenChecker } from '../log/records/tokens.js';
import { SERVER_LIMITS } from './limits.js';
import { Metrics } from './metrics.js';

const ANYONE: Caller = { name: '' };

/** One route of a log's API. */
export interface Route extends Operation {
  /** The answer is about this process and not about the log, so it does not wait for the database. */
  isOfThisProcess?: boolean;
  /** On routes that need no token, `caller` has an empty name. A route that writes must check `caller.scope`. */
  handle(call: Call, service: Service, caller: Caller): Promise<Reply> | Reply;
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

/** What the routes of one log share. */
export class Service {
  readonly log: Log;
  readonly isPrivate: boolean;
  readonly metrics: Metrics;
  readonly rateLimit: RateLimit | undefined;
  readonly traffic: Traffic;
  readonly longPolls: Budget;
  readonly #tokens: TokenChecker;
  readonly #cacheControl: Record<NonNullable<ReplyOptions['cache']>, string>;

  /** The logs of one server share their budgets: `sibling` is the service whose budgets this one uses. */
  constructor(log: Log, options: AppOptions & Pick<ListenOptions, 'limits'>, sibling?: Service) {
    this.traffic = sibling?.traffic ?? new Traffic(options.limits);
    this.longPolls = sibling?.longPolls ?? new Budget('long polls', SERVER_LIMITS.longPolls);
    this.log = log;
    this.isPrivate = options.private ?? false;
    this.metrics = new Metrics(log);
    this.rateLimit = options.rateLimit === undefined ? undefined : new RateLimit(options.rateLimit);
    this.#tokens = new TokenChecker(options.token);
    this.#cacheControl = {
      immutable: `${this.isPrivate ? 'private' : 'public'}, max-age=31536000, immutable`,
      revalidate: this.isPrivate ? 'private, no-cache' : 'no-cache',
      never: 'no-store',
    };
  }

  /** Checks the token, if the route needs one, and runs the route. It never rejects. */
  async answer(route: Route, call: Call): Promise<Reply> {
    try {
      const needsToken = route.access === 'write' || (route.access === 'read' && this.isPrivate);
      const caller = needsToken ? this.#tokens.callerOf(bearerToken(call), await this.log.tokens()) : ANYONE;
      if (caller.readOnly && route.access === 'write')
        throw new TreeringError('out_of_scope', 'this token is read-only');
      const needsRefresh = this.log.isShared && route.access === 'read' && !route.isOfThisProcess;
      return await (needsRefresh ? this.#answerFresh(route, call, caller) : this.#run(route, call, caller));
    } catch (error) {
      return this.refuse(error);
    }
  }

  /** A server must be able to prove at once what another server of the same log has acknowledged. */
  async #answerFresh(route: Route, call: Call, caller: Caller): Promise<Reply> {
    const freshness = await this.log.refresh();
    if (freshness === 'silent')
      throw new TreeringError('unavailable', 'the database does not answer; try again shortly');
    try {
      return await this.#run(route, call, caller);
    } catch (error) {
      if (freshness === 'current' || (error as TreeringError).code !== 'not_found') throw error;
      throw new TreeringError(
        'unavailable',
        'this server is behind its database, and cannot tell yet; try again shortly',
      );
    }
  }

  #run(route: Route, call: Call, caller: Caller): Promise<Reply> | Reply {
    return this.traffic.run(route, call, () => route.handle(call, this, caller));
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
    const error = publicError(thrown, this.log.logger);
    this.metrics.countRefusal(error.code);
    return problemReply(error);
  }
}
