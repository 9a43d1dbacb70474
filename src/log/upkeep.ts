import { messageOf, TreeringError } from '../errors.js';
import type { Logger } from '../logger.js';
import type { Store } from '../store/store.js';
import type { History } from './history.js';
import type { Checkpoints } from './keys/checkpoints.js';
import { type Keyring, unixTime } from './keys/keyring.js';
import type { RecordCache } from './records/records.js';
import type { GuardFile } from './safety/guard-file.js';
import { type Halt, Rollback } from './safety/halt.js';
import type { Sequencer } from './sequencer.js';

/** An idle log signs its head again at this age, which leaves time for retries within the promised minute. */
const REFRESH_SECONDS = 30;
const INTERVAL_MS = 1000;

export interface UpkeepParts {
  store: Store;
  records: RecordCache;
  keyring: Keyring;
  history: History;
  sequencer: Sequencer;
  checkpoints: Checkpoints;
  guards: GuardFile[];
  halt: Halt;
  logger: Logger;
  isReadOnly: boolean;
}

/** Does a log's work that no request asks for: it follows other servers' commits, and keeps the head fresh. */
export class Upkeep {
  readonly #parts: UpkeepParts;
  readonly #timer: NodeJS.Timeout;
  readonly #unlisten: () => void;
  #running: Promise<void> | undefined;
  #problem: TreeringError | undefined;
  #refreshing: Promise<void> = Promise.resolve();
  #nextRefresh: Promise<void> | undefined;

  constructor(parts: UpkeepParts) {
    this.#parts = parts;
    this.#unlisten = parts.store.onCommit(() => this.refresh());
    this.#timer = setInterval(() => this.run(), INTERVAL_MS).unref();
  }

  /** Why the last run failed, if it did. */
  get problem(): TreeringError | undefined {
    return this.#problem;
  }

  /**
   * Runs each second: syncs the guards, signs a stale head again and stores the checkpoint. It never rejects. A
   * failure shows in `problem` until a later run succeeds.
   */
  run(): Promise<void> {
    this.#running ??= this.#run().finally(() => {
      this.#running = undefined;
    });
    return this.#running;
  }

  /**
   * Takes in all that other servers had committed when it was called. Callers that wait at the same time share one
   * query. It never rejects: while the database is down, reads go on from what is known.
   */
  refresh(): Promise<void> {
    this.#nextRefresh ??= this.#refreshing.then(() => {
      this.#nextRefresh = undefined;
      this.#refreshing = this.#catchUp().catch(() => {});
      return this.#refreshing;
    });
    return this.#nextRefresh;
  }

  async stop(): Promise<void> {
    clearInterval(this.#timer);
    this.#unlisten();
    await Promise.all([this.#running, this.#refreshing]);
  }

  async #catchUp(): Promise<void> {
    const { history, halt, isReadOnly } = this.#parts;
    try {
      await history.catchUp();
    } catch (error) {
      if (error instanceof Rollback && !isReadOnly) {
        halt.raise(error);
        await halt.record();
      }
      throw error;
    }
  }

  async #run(): Promise<void> {
    const { store, guards, checkpoints, sequencer, halt, isReadOnly, logger } = this.#parts;
    try {
      await halt.record();
      for (const guard of guards) await guard.sync();
      if (isReadOnly || store.isShared) await this.#catchUp();
      if (!isReadOnly && (await this.#needsFreshHead())) await sequencer.submit([]);
      await checkpoints.save(store);
      this.#problem = undefined;
    } catch (error) {
      const isNews = error !== sequencer.problem && messageOf(error) !== this.#problem?.message;
      if (isNews) logger.error({ reason: messageOf(error) }, 'upkeep failed');
      this.#problem = new TreeringError('unavailable', messageOf(error));
    }
  }

  async #needsFreshHead(): Promise<boolean> {
    const { records, history, keyring, sequencer } = this.#parts;
    const { isFrozen, halted, retired } = await records.current();
    if (isFrozen) return false;
    // The attempt to sign is also how an idle log finds out that it must stop, or that its store works again.
    if (halted || retired || sequencer.problem) return true;
    const { kid, timestamp } = history.current.head;
    return unixTime() - timestamp >= REFRESH_SECONDS || (await keyring.signingKey()).kid !== kid;
  }
}
