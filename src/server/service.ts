import { type ErrorCode, TreeringError } from '../errors.js';
import type { InclusionProof } from '../formats/hcs27/proofs.js';
import { Budget } from '../http/budget.js';
import type { ListenOptions } from '../http/listen.js';
import { RateLimit } from '../http/rate-limit.js';
import { Traffic } from '../http/traffic.js';
import type { Log } from '../log/log.js';
import type { StoredToken } from '../log/records/records.js';
import type { Sequenced } from '../log/sequencer.js';
import { type AppOptions, BaseService, type RouteOf } from './base-service.js';
import { SERVER_LIMITS } from './limits.js';
import { Metrics } from './metrics.js';

export type Route = RouteOf<Service>;

/** Runs the routes of one log in the process that has the log open. */
export class Service extends BaseService {
  readonly log: Log;
  readonly metrics: Metrics;
  readonly longPolls: Budget;
  /** The names of the logs that are served below this one. Only a server's default log has any. */
  namedLogs: () => string[] = () => [];
  readonly #rateLimit: RateLimit | undefined;

  /** The logs of one server share their budgets: `sibling` is the service whose budgets this one uses. */
  constructor(log: Log, options: AppOptions & Pick<ListenOptions, 'limits'>, sibling?: Service) {
    super(options, sibling?.traffic ?? new Traffic(options.limits), log.logger);
    this.longPolls = sibling?.longPolls ?? new Budget('long polls', SERVER_LIMITS.longPolls);
    this.log = log;
    this.metrics = new Metrics(log);
    this.#rateLimit = options.rateLimit === undefined ? undefined : new RateLimit(options.rateLimit);
  }

  admitWrite(token: string): void {
    this.log.admit();
    this.#rateLimit?.admit(token);
  }

  submit(token: string, entries: readonly Uint8Array[], leafHashes?: Uint8Array[]): Promise<Sequenced> {
    const sequenced = this.log.submit(entries, leafHashes);
    this.#rateLimit?.charge(token, entries.length - 1);
    return sequenced;
  }

  inclusionProof(leaf: string): Promise<InclusionProof> {
    return this.log.inclusionProof(leaf);
  }

  countRefusal(code: ErrorCode): void {
    this.metrics.countRefusal(code);
  }

  protected tokens(): Promise<Map<string, StoredToken>> {
    return this.log.tokens();
  }

  override read<T>(work: () => Promise<T> | T): Promise<T> | T {
    return this.log.isShared ? this.#readFresh(work) : work();
  }

  /** A server must be able to prove at once what another server of the same log has acknowledged. */
  async #readFresh<T>(work: () => Promise<T> | T): Promise<T> {
    const freshness = await this.log.refresh();
    if (freshness === 'silent')
      throw new TreeringError('unavailable', 'the database does not answer; try again shortly');
    try {
      return await work();
    } catch (error) {
      if (freshness === 'current' || (error as TreeringError).code !== 'not_found') throw error;
      throw new TreeringError(
        'unavailable',
        'this server is behind its database, and cannot tell yet; try again shortly',
      );
    }
  }
}
