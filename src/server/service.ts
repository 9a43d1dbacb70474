import type { Context } from 'hono';
import { messageOf, TreeringError } from '../formats/errors.js';
import type { Log } from '../log/log.js';
import { TokenChecker } from '../log/tokens.js';
import { header, nodeBindings } from './body.js';
import { Budget, Loan } from './budget.js';
import { SERVER_LIMITS } from './limits.js';
import { Metrics } from './metrics.js';
import { problemResponse, statusOf } from './problem.js';
import { RateLimit } from './rate-limit.js';

export interface AppOptions {
  /** A write token to accept besides those stored in the log. */
  token?: string;
  /** Reads need a token too. */
  private?: boolean;
  /** Entries a second that each token may write. Default: no limit. */
  rateLimit?: number;
}

export interface Reply {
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
  readonly requestBytes = new Budget('writes under way', SERVER_LIMITS.requestBytes);
  readonly longPolls = new Budget('long polls', SERVER_LIMITS.longPolls);
  readonly #responseBytes = new Budget('large answers waiting to be read', SERVER_LIMITS.responseBytes);
  readonly #tokens: TokenChecker;
  readonly #cacheControl: Record<NonNullable<Reply['cache']>, string>;

  constructor(log: Log, options: AppOptions) {
    this.log = log;
    this.isPrivate = options.private ?? false;
    this.metrics = new Metrics(log);
    this.rateLimit = options.rateLimit === undefined ? undefined : new RateLimit(options.rateLimit);
    this.#tokens = new TokenChecker(log.parts.records, options.token);
    this.#cacheControl = {
      immutable: `${this.isPrivate ? 'private' : 'public'}, max-age=31536000, immutable`,
      revalidate: this.isPrivate ? 'private, no-cache' : 'no-cache',
      never: 'no-store',
    };
  }

  /** The name of the request's token. */
  async authenticate(c: Context): Promise<string> {
    const token = /^Bearer +(\S+)$/i.exec(header(c, 'authorization') ?? '')?.[1];
    if (token === undefined) throw new TreeringError('unauthorized', 'send a token as "Authorization: Bearer <token>"');
    const name = await this.#tokens.nameOf(token);
    if (name !== undefined) return name;
    throw new TreeringError(
      'unauthorized',
      'the token is unknown or revoked; "treering tokens create" makes a new one',
    );
  }

  reply(body: string | Uint8Array | null, { status = 200, type, cache = 'revalidate', headers }: Reply = {}): Response {
    // A plain object of headers keeps @hono/node-server on its fast path.
    const all: Record<string, string> = {
      'content-type': type ?? 'application/json',
      'cache-control': this.#cacheControl[cache],
      'access-control-allow-origin': '*',
    };
    if (headers) Object.assign(all, headers);
    return new Response(body, { status, headers: all });
  }

  json(value: unknown, reply?: Reply): Response {
    return this.reply(`${JSON.stringify(value)}\n`, reply);
  }

  /** Counts a large answer against the server's memory until it has been sent, or refuses it. */
  holdUntilSent(c: Context, bytes: number): void {
    const { incoming, outgoing } = nodeBindings(c);
    if (!incoming || !outgoing || incoming.socket.destroyed) return;
    const loan = new Loan(this.#responseBytes);
    loan.take(bytes);
    // The answer to a pipelined request has no socket yet, and so would not hear of the connection's end.
    const { socket } = incoming;
    const repay = (): void => {
      loan.repay();
      socket.off('close', repay);
    };
    socket.setMaxListeners(0).once('close', repay);
    outgoing.once('close', repay);
  }

  refuse(thrown: unknown): Response {
    const error =
      thrown instanceof TreeringError ? thrown : new TreeringError('internal', 'the server failed; its log says why');
    if (statusOf(error) === 500)
      this.log.parts.logger.error({ code: error.code, reason: messageOf(thrown) }, 'request failed');
    this.metrics.countRefusal(error.code);
    return problemResponse(error);
  }
}
