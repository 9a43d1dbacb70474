import { TreeringError } from '../../errors.js';
import type { Logger } from '../../logger.js';
import type { Store } from '../../store/store.js';
import { RECORD_NAMES } from '../records/records.js';

export const RECOVERY_ADVICE =
  'Restore a newer copy of the database, or serve this one with --read-only and start a new log';

export function stoppedSigning(reason: string): TreeringError {
  return new TreeringError('halted', `the log has stopped signing: ${reason}`);
}

/** The database lacks something that the log has signed. Signing on top of that database would fork the log. */
export class Rollback extends TreeringError {
  readonly reason: string;
  /** A checkpoint from a witness that shows the rollback. */
  readonly evidence: string | undefined;

  constructor(reason: string, evidence?: string) {
    super('halted', stoppedSigning(reason).message);
    this.reason = reason;
    this.evidence = evidence;
  }
}

/** Holds the reason for which a log has stopped signing for good. */
export class Halt {
  readonly #store: Store;
  readonly #logger: Logger;
  #reason: TreeringError | undefined;
  #unrecorded: Rollback | undefined;

  constructor(store: Store, logger: Logger) {
    this.#store = store;
    this.#logger = logger;
  }

  get reason(): TreeringError | undefined {
    return this.#reason;
  }

  /** Stops this process from signing. Call `record` next. */
  raise(reason: TreeringError): void {
    if (this.#reason) return;
    this.#reason = reason;
    this.#logger.error({ reason: reason.message }, 'halted');
    // The only server of a SQLite file is stopped by its guard at the next start, unless just a witness knows.
    if (reason instanceof Rollback && (this.#store.isShared || reason.evidence)) this.#unrecorded = reason;
  }

  /** Marks the database after a rollback, so that servers which did not see the lost commits stop too. */
  async record(): Promise<void> {
    if (!this.#unrecorded) return;
    const { reason, evidence } = this.#unrecorded;
    await this.#store.swapRecord(RECORD_NAMES.halted, undefined, JSON.stringify({ reason, evidence }));
    this.#unrecorded = undefined;
  }
}
