import { messageOf, TreeringError } from '../errors.js';
import { type Clock, repeat, within } from '../io/clock.js';
import type { Logger } from '../logger.js';
import type { Store } from '../store/store.js';
import type { History } from './history.js';
import type { Checkpoints } from './keys/checkpoints.js';
import type { Keyring } from './keys/keyring.js';
import { lacksRetirement, writeRetirement } from './keys/retire.js';
import type { RecordCache } from './records/records.js';
import type { RulesRequests } from './rules/rules-request.js';
import { saveConfirmedHead } from './safety/durable-head.js';
import { type Halt, Rollback } from './safety/halt.js';
import type { Safety } from './safety/safety.js';
import type { SigningClock } from './safety/signing-clock.js';
import type { Sequencer } from './sequencer.js';

const INTERVAL_MS = 1000;
/** A read waits this long for a database that does not answer. */
const REFRESH_MS = 3000;

export interface UpkeepParts {
  store: Store;
  clock: Clock;
  signingClock: SigningClock;
  records: RecordCache;
  keyring: Keyring;
  history: History;
  sequencer: Sequencer;
  rulesRequests: RulesRequests;
  checkpoints: Checkpoints;
  /** `safety` is undefined when the log is read-only. */
  safety: Safety | undefined;
  halt: Halt;
  logger: Logger;
}

/** `behind` means that the database gave an error, and `silent` that it gave no answer in time. */
export type Freshness = 'current' | 'behind' | 'silent';

/** Does a log's work that no request asks for: it follows other servers' commits, and keeps the head fresh. */
export class Upkeep {
  readonly #parts: UpkeepParts;
  readonly #stopTimers: (() => void)[];
  #running: Promise<void> | undefined;
  #problem: TreeringError | undefined;
  #isStopped = false;
  #warnings: string[] = [];
  #refreshing: Promise<unknown> = Promise.resolve();
  #nextRefresh: Promise<Freshness> | undefined;

  constructor(parts: UpkeepParts) {
    this.#parts = parts;
    this.#stopTimers = [parts.store.onCommit(() => this.refresh()), repeat(parts.clock, INTERVAL_MS, () => this.run())];
  }

  /** Why the last run failed, if it did. */
  get problem(): TreeringError | undefined {
    return this.#problem;
  }

  /**
   * Runs each second: compares the database with the guards, signs a stale head again, retires a replaced key, takes up
   * new rules and stores the checkpoint. It never rejects. A failure shows in `problem` until a later run succeeds.
   */
  run(): Promise<void> {
    this.#running ??= this.#run().finally(() => {
      this.#running = undefined;
    });
    return this.#running;
  }

  /** Takes in all that other servers had committed when it was called. Callers that wait together share one query. */
  refresh(): Promise<Freshness> {
    if (this.#nextRefresh) return this.#nextRefresh;
    const refreshing = this.#refreshing.then(async (): Promise<Freshness> => {
      this.#nextRefresh = undefined;
      return this.#haltOnRollback(this.#parts.history.catchUp()).then(
        () => 'current',
        () => 'behind',
      );
    });
    this.#refreshing = refreshing;
    this.#nextRefresh = within(this.#parts.clock, REFRESH_MS, refreshing).then((freshness) => freshness ?? 'silent');
    return this.#nextRefresh;
  }

  /**
   * Does now what the next run would do about a rotation, so that a client which follows the new key also learns the bound
   * of the old one. It gives up quietly if the log cannot sign.
   */
  async finishRotation(): Promise<void> {
    const { records, safety, halt, clock } = this.#parts;
    // A run that is under way may have begun before the rotation.
    for (let runs = 0; runs < 2 && safety && !halt.reason && !this.#problem && !this.#isStopped; runs++) {
      const current = await records.current();
      if (!lacksRetirement(current) || current.isFrozen) return;
      await within(clock, REFRESH_MS, this.run());
    }
  }

  async stop(): Promise<void> {
    this.#isStopped = true;
    for (const stop of this.#stopTimers) stop();
    await Promise.all([this.#running, this.#refreshing]);
  }

  async #haltOnRollback(work: Promise<unknown>): Promise<void> {
    const { halt, safety } = this.#parts;
    try {
      await work;
    } catch (error) {
      if (error instanceof Rollback && safety) {
        halt.raise(error);
        await halt.record();
      }
      throw error;
    }
  }

  async #run(): Promise<void> {
    const { store, history, safety, sequencer, halt, logger } = this.#parts;
    try {
      await safety?.guards.sync();
      await halt.record();
      if (safety && !halt.reason) await this.#haltOnRollback(this.#keepSigning(safety));
      if (!safety) {
        this.#warn(store.warnings);
        await history.catchUp();
      }
      this.#problem = undefined;
    } catch (error) {
      const isNews = ![sequencer.problem, this.#problem].some((known) => known?.message === messageOf(error));
      if (isNews) logger.error({ reason: messageOf(error) }, 'upkeep failed');
      const isHalt = error instanceof TreeringError && error.code === 'halted';
      this.#problem = isHalt ? error : new TreeringError('unavailable', messageOf(error));
    }
  }

  async #keepSigning({ databaseCheck, rollbackCheck }: Safety): Promise<void> {
    const { store, records, history, sequencer, checkpoints } = this.#parts;
    const instance = await store.instance();
    this.#warn(store.warnings);
    await databaseCheck.approve(instance);
    if (store.isShared) await history.catchUp();
    await rollbackCheck.run(history.current);
    if (instance.isSynchronous) await saveConfirmedHead(store, records, history.current);
    if (await this.#needsFreshHead()) await sequencer.submit([]);
    await this.#retireReplacedKeys();
    await this.#parts.rulesRequests.answer();
    await checkpoints.save(store);
  }

  async #retireReplacedKeys(): Promise<void> {
    const { tree, head } = this.#parts.history.current;
    const records = await this.#parts.records.current();
    if (lacksRetirement(records) && records.keys.at(-1)?.kid === head.kid)
      await writeRetirement(this.#parts, { treeSize: tree.size, signature: head.wire.rootSignature });
  }

  async #needsFreshHead(): Promise<boolean> {
    const { records, history, keyring, sequencer, signingClock } = this.#parts;
    const { isFrozen, halted, retired, clockResets } = await records.current();
    if (isFrozen) return false;
    // The attempt to sign is also how an idle log finds out that it must stop, or that its store works again.
    if (halted || retired || sequencer.problem) return true;
    const { current } = history;
    return signingClock.isStale(current, clockResets) || (await keyring.signingKey()).kid !== current.head.kid;
  }

  /** Logs each warning once, and again only if it has gone away in between. */
  #warn(warnings: string[]): void {
    for (const warning of warnings) if (!this.#warnings.includes(warning)) this.#parts.logger.warn({}, warning);
    this.#warnings = warnings;
  }
}
