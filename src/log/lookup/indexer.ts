// Keeps this server's index at the log's latest index notice, and has the next notice written when one is due.
import { messageOf, TreeringError } from '../../errors.js';
import { toBase64 } from '../../formats/hcs27/encoding.js';
import { sameHash } from '../../formats/merkle/hash.js';
import { sameIndexes } from '../../formats/rules/indexes.js';
import { type Clock, repeat } from '../../io/clock.js';
import type { Logger } from '../../logger.js';
import { NOTICES_RECORD } from '../../store/store.js';
import type { RecordCache } from '../records/records.js';
import type { NoticedIndex, RulesInForce } from '../rules/notices.js';
import type { Safety } from '../safety/safety.js';
import type { Sequencer } from '../sequencer.js';
import { IndexFailure } from './handle.js';
import { LocalIndex, type LocalIndexParts } from './local-index.js';

/** The least time between two index notices. */
const SPACING_MS = 1000;
/** Entries that no lookup asks for get their notice after this long, */
const LAZY_MS = 15_000;
/** or once they are this many, since a lookup would have to wait until they are all in the trie. */
const BACKLOG = 20_000;
/** A lookup waits this long for the index. */
const WAIT_MS = 5000;
const TICK_MS = 1000;
/** While a lookup waits, the indexer looks this often for work, such as another server's notice. */
const POLL_MS = 25;
const MAX_PAUSE_MS = 60_000;

export interface IndexerParts extends LocalIndexParts {
  records: RecordCache;
  sequencer: Sequencer;
  clock: Clock;
  logger: Logger;
  /** `safety` is undefined when the log is read-only, and so can only follow the notices of others. */
  safety: Safety | undefined;
}

export interface IndexStatus {
  /** The size up to which lookups are complete, or undefined while none can be answered. */
  covers: number | undefined;
  /** The share of a long build that is done, while one is running. */
  built: number | undefined;
  /** Why the index is not advancing, if it is not. */
  problem: string | undefined;
  /** How often a damaged index was thrown away since the start. */
  rebuilds: number;
}

/** An index that can be read until the caller next awaits something. */
export type ReadyIndex = LocalIndex & { notice: NoticedIndex };

interface Waiter {
  covering: number;
  wake(): void;
}

export class Indexer {
  readonly #parts: IndexerParts;
  readonly #waiters = new Set<Waiter>();
  readonly #stopTimer: () => void;
  #index: LocalIndex | undefined;
  #running: Promise<void> | undefined;
  #isStopped = false;
  #built: number | undefined;
  #rebuilds = 0;
  /** The latest index notice, and when this server first saw it. That is never before it was written. */
  #seen = { leafIndex: -1, at: Number.NEGATIVE_INFINITY };
  #uncoveredSince: number | undefined;
  #lastRoundMs = 0;
  #failure: { reason: string; retryAt: number } | undefined;
  /** A failure that a lookup ran into. */
  #reported: IndexFailure | undefined;
  /** The last notice whose root this server could not reach, and how often it has tried. */
  #disputed: { notice: NoticedIndex; tries: number } | undefined;
  /** The rules without indexes for which the stored index has been deleted. */
  #removedFor: number | undefined;

  constructor(parts: IndexerParts) {
    this.#parts = parts;
    this.#stopTimer = repeat(parts.clock, TICK_MS, () => this.run());
  }

  get status(): IndexStatus {
    const covers = this.#index?.notice?.covers;
    return { covers, built: this.#built, problem: this.#failure?.reason, rebuilds: this.#rebuilds };
  }

  /** Works until nothing is due and no lookup waits. It never rejects. */
  run(): Promise<void> {
    this.#running ??= this.#run();
    return this.#running;
  }

  /**
   * Waits a few seconds for an index that covers `covering` entries, and passes it to `read`. If the time runs out,
   * an index that covers `atLeast` will do.
   */
  async read<T>(rules: RulesInForce, covering: number, atLeast: number, read: (index: ReadyIndex) => T): Promise<T> {
    const { clock } = this.#parts;
    const began = clock.monotonic();
    for (;;) {
      const index = this.#index;
      // While a round changes the trie, not even the older index can be read, so its end is worth a longer wait.
      const deadline = began + (index?.isChanging ? 2 : 1) * WAIT_MS;
      const notice = index && !this.#reported && sameIndexes(index.indexes, rules.indexes) ? index.notice : undefined;
      const isHopeless = !notice && (this.#built !== undefined || this.#isDisputed(rules));
      const isOver = this.#isStopped || isHopeless || clock.monotonic() >= deadline;
      if (notice && !index?.isChanging && (isOver ? notice.covers >= atLeast : this.#serves(notice, covering)))
        return read(index as ReadyIndex);
      if (isOver) throw this.#refusal(notice, covering);
      await this.#nextChange(covering, deadline);
    }
  }

  /** Tells the indexer that a lookup has found its index to be unusable. */
  report(index: LocalIndex, failure: IndexFailure): void {
    if (index !== this.#index) return;
    this.#reported = failure;
    this.run();
  }

  /** Abandons the round that is under way. The index that was kept last can still be read. */
  async stop(): Promise<void> {
    this.#isStopped = true;
    this.#stopTimer();
    await this.#running;
    this.#wakeWaiters();
  }

  async close(): Promise<void> {
    await this.stop();
    await this.#closeIndex();
    this.#parts.indexStorage.release();
  }

  /** After a key rotation, a writer replaces the notice, since a user may hold only the new key. */
  #serves({ covers, kid }: NoticedIndex, covering: number): boolean {
    const { history, safety } = this.#parts;
    return covers >= covering && (covering === 0 || !safety || kid === history.current.head.kid);
  }

  #isDisputed({ indexes }: RulesInForce): boolean {
    if (!this.#disputed || this.#disputed.tries < 2) return false;
    const { notice } = this.#disputed;
    return notice.leafIndex === this.#seen.leafIndex && sameIndexes(notice.indexes, indexes);
  }

  #nextChange(covering: number, deadline: number): Promise<void> {
    const { clock } = this.#parts;
    return new Promise((resolve) => {
      const wake = (): void => {
        this.#waiters.delete(waiter);
        cancel();
        resolve();
      };
      const waiter = { covering, wake };
      const cancel = clock.after(Math.ceil(deadline - clock.monotonic()), wake);
      this.#waiters.add(waiter);
      this.run();
    });
  }

  #wakeWaiters(): void {
    for (const { wake } of [...this.#waiters]) wake();
  }

  #refusal(notice: NoticedIndex | undefined, covering: number): TreeringError {
    if (this.#isStopped) return new TreeringError('closed', 'the log is shutting down; try again shortly');
    let state = "this server's index is not ready";
    if (notice) state = `this server's index covers ${notice.covers} entries, and has not reached ${covering}`;
    else if (this.#built !== undefined) state = `the index is being built, and ${Math.floor(this.#built * 100)}% done`;
    else if (this.#index && !this.#parts.safety) state = 'this server is read-only, and has seen no index notice yet';
    // The reason of a failure stays in the server's log, since it may name files.
    return new TreeringError(
      'unavailable',
      `${state}; ${this.#failure ? "the server's log says why" : 'try again shortly'}`,
    );
  }

  async #run(): Promise<void> {
    const { clock } = this.#parts;
    let hasWorked: boolean;
    do {
      const began = clock.monotonic();
      hasWorked = await this.#turn().catch((error) => this.#recover(error, clock.monotonic() - began));
      if (hasWorked) {
        // The lookups read the new trie before the next round can change it.
        this.#wakeWaiters();
        await clock.letOthersRun();
      } else if (this.#waiters.size > 0) {
        await clock.sleep(POLL_MS);
      }
    } while (!this.#isStopped && (hasWorked || this.#waiters.size > 0));
    this.#running = undefined;
  }

  /** Does the next piece of work, and returns whether there was any. */
  async #turn(): Promise<boolean> {
    const { records, notices, history, indexStorage, clock } = this.#parts;
    if (this.#reported) throw this.#reported;
    if (this.#isStopped || (this.#failure && clock.monotonic() < this.#failure.retryAt)) return false;
    const { texts, isFrozen } = await records.current();
    const record = texts.get(NOTICES_RECORD);
    const { tree } = history.current;
    const rules = await notices.rules(record, tree);
    const latest = rules && (await notices.index(record, tree));
    if (latest && latest.leafIndex !== this.#seen.leafIndex)
      this.#seen = { leafIndex: latest.leafIndex, at: clock.monotonic() };
    if (rules && this.#isDisputed(rules)) return false;

    const index = this.#index;
    if (index && (!sameIndexes(index.indexes, rules?.indexes ?? []) || index.isGone)) {
      await this.#closeIndex();
    } else if (!rules?.indexes.length) {
      if (rules && this.#removedFor !== rules.leafIndex) indexStorage.remove();
      this.#removedFor = rules?.leafIndex;
      this.#failure = undefined;
      return false;
    } else if (!index) {
      this.#index = await LocalIndex.open(this.#parts, rules.indexes);
    } else if (latest && latest.leafIndex > (index.notice?.leafIndex ?? -1) && latest.treeSize >= index.size) {
      await this.#follow(index, latest);
    } else if (!index.notice && index.size < rules.leafIndex) {
      // No later notice covers less than this, so the long build is of use whichever server writes the first one.
      await this.#grow(index, rules.leafIndex, async () => true);
    } else if (this.#isNoticeDue(index, rules, isFrozen)) {
      await this.#lead(index, rules, latest);
    } else {
      this.#failure = this.#built = undefined;
      return false;
    }
    return true;
  }

  #isNoticeDue({ notice }: LocalIndex, rules: RulesInForce, isFrozen: boolean): boolean {
    const { history, safety, clock } = this.#parts;
    const { size } = history.current.tree;
    if (!safety || (notice && this.#serves(notice, size))) {
      this.#uncoveredSince = undefined;
      return false;
    }
    const now = clock.monotonic();
    this.#uncoveredSince ??= now;
    const isAwaited =
      !notice || [...this.#waiters].some(({ covering }) => !this.#serves(notice, Math.min(covering, size)));
    // The round begins so early that it ends when its notice may be written.
    if (isAwaited) return now >= this.#seen.at + SPACING_MS - this.#lastRoundMs;
    // The commands that set rules and freeze a log wait for this notice.
    const isUrgent = isFrozen || notice.covers <= rules.leafIndex || size - notice.covers >= BACKLOG;
    return now >= this.#seen.at + SPACING_MS && (isUrgent || now >= this.#uncoveredSince + LAZY_MS);
  }

  /** Brings the trie to a notice that another server, or an earlier run of this one, has written. */
  #follow(index: LocalIndex, notice: NoticedIndex): Promise<void> {
    return this.#grow(index, notice.treeSize, async (root) => {
      if (sameHash(root, notice.root)) return notice;
      // The fault may be this machine's, so the trie is built once more. After that, no notice is added to a false one.
      const { leafIndex } = notice;
      this.#disputed = { notice, tries: leafIndex === this.#disputed?.notice.leafIndex ? this.#disputed.tries + 1 : 1 };
      throw new IndexFailure(`the log's entries do not give the root in the index notice at ${leafIndex}`, true);
    });
  }

  /** Brings the trie to the latest head, and has its notice written unless another notice gets there first. */
  #lead(index: LocalIndex, rules: RulesInForce, previous: NoticedIndex | undefined): Promise<void> {
    const { history, sequencer, notices, clock } = this.#parts;
    const { tree, head } = history.current;
    const began = clock.monotonic();
    return this.#grow(index, tree.size, async (root) => {
      this.#lastRoundMs = clock.monotonic() - began;
      const earlyMs = this.#seen.at + SPACING_MS - clock.monotonic();
      if (earlyMs > 0) await clock.sleep(Math.ceil(earlyMs));
      const fields = rules.json.indexes as string[][];
      const statement = { fields, treeSize: String(tree.size), root: toBase64(root), timestamp: head.timestamp };
      const leafIndex = await sequencer.writeNotice(async (record, current) => {
        const isFirst =
          (await notices.rules(record, current))?.leafIndex === rules.leafIndex &&
          (await notices.index(record, current))?.leafIndex === previous?.leafIndex;
        return isFirst ? { index: statement } : undefined;
      });
      if (leafIndex === undefined) return false;
      this.#seen = { leafIndex, at: clock.monotonic() };
      const notice = await notices.indexAt(leafIndex, history.current.tree);
      return notice && sameHash(notice.root, root) ? notice : false;
    });
  }

  async #grow(index: LocalIndex, size: number, settle: Parameters<LocalIndex['grow']>[2]): Promise<void> {
    const { clock, logger } = this.#parts;
    const began = clock.monotonic();
    const entries = size - index.size;
    let isLong = false;
    const onStep = (done: number): void => {
      if (this.#isStopped) throw new TreeringError('closed', 'the log is shutting down');
      if (index.notice || (entries <= BACKLOG && clock.monotonic() < began + WAIT_MS)) return;
      if (!isLong) logger.info({ entries }, 'building the lookup index');
      isLong = true;
      this.#built = done;
      this.#wakeWaiters();
    };
    await index.grow(size, onStep, settle);
    if (isLong) logger.info({ treeSize: String(size) }, 'built the lookup index');
    if (index.notice) this.#built = undefined;
    this.#uncoveredSince = this.#failure = undefined;
  }

  /** Returns whether to try again at once, which is so after the first sign of damage. */
  async #recover(error: unknown, wastedMs: number): Promise<boolean> {
    const { indexStorage, clock, logger } = this.#parts;
    const isDamage = error instanceof IndexFailure && error.isDamage;
    // Only a trie that has a notice was grown in a transaction, which leaves nothing behind when it is discarded.
    if (error instanceof IndexFailure || this.#index?.size === 0) await this.#closeIndex();
    this.#reported = this.#built = undefined;
    if (this.#isStopped) return false;
    let reason = messageOf(error);
    if (isDamage) {
      this.#rebuilds++;
      try {
        indexStorage.remove();
      } catch (cause) {
        reason += `, and it cannot be deleted: ${messageOf(cause)}`;
      }
    }
    if (reason !== this.#failure?.reason)
      logger.error({ reason }, isDamage ? 'discarded the lookup index' : 'the lookup index cannot advance');
    const isAtOnce = isDamage && !this.#failure;
    // A long build that keeps failing, as on a full disk, gets only a part of the time.
    const pauseMs = isAtOnce ? 0 : Math.min(TICK_MS + 2 * wastedMs, MAX_PAUSE_MS);
    this.#failure = { reason, retryAt: clock.monotonic() + pauseMs };
    return isAtOnce;
  }

  async #closeIndex(): Promise<void> {
    const index = this.#index;
    this.#index = undefined;
    await index?.handle.close();
  }
}
