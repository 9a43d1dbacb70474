import { messageOf } from '../../errors.js';
import type { Clock } from '../../io/clock.js';
import type { Logger } from '../../logger.js';
import { endOf } from './find-runs.js';
import { type Key, newSecret } from './key.js';
import { Layout } from './layout.js';
import { merge } from './merge.js';
import { DamagedRun, Run } from './run.js';
import type { DraftFile, RunFile, RunStorage } from './run-file.js';

/** Four runs of one size become one. With more, lookups would test more filters, and with fewer, merges would cost more. */
const RUNS_PER_MERGE = 4;
/** Runs of this size are not merged further, since the numbers in a run must fit in 31 bits. */
const MAX_RUN_LEAVES = 2 ** 30;
const FILTERS_PER_READ = 16;
/** Loading filters would slow a start down, so it waits this long, or until the first lookup. */
const LOAD_DELAY_MS = 1000;
const RETRY_MS = 30_000;

export interface IndexSizes {
  /** The table becomes a run when it has this many leaves. It must be a power of 4, and below 2^20. */
  tableLeaves: number;
  /** The most memory that the filters of stored runs may take. */
  filterBytes: number;
}

export interface RunsParts {
  /** Without storage, the runs stay in memory and are never merged. */
  storage: RunStorage | undefined;
  sizes: IndexSizes;
  clock: Clock;
  logger: Logger;
  rootOf(layout: Layout): Promise<Uint8Array>;
  /** Is called when damage has made the runs cover fewer leaves. */
  onLoss(): void;
}

/** A kind of background work. A number stands for the merges of runs that have so many parts. */
type Lane = 'save' | 'load' | number;

/**
 * The runs that cover the log's first leaves, oldest first and without a gap. In the background, it saves new runs,
 * merges them and loads their filters. Each lane does one job at a time, so a long merge holds up no shorter one.
 */
export class Runs {
  readonly secret: Int32Array;
  readonly #parts: RunsParts;
  readonly #runs: Run[];
  readonly #jobs = new Map<Lane, Promise<void>>();
  /** The lanes whose last job failed. One that is waiting to try again has the function that cancels its timer. */
  readonly #failed = new Map<Lane, (() => void) | undefined>();
  #discarding: Promise<unknown> = Promise.resolve();
  /** This is undefined once filters may be loaded. */
  #cancelLoadDelay: (() => void) | undefined;
  #isClosing = false;

  constructor(found: Run[], parts: RunsParts) {
    this.secret = found[0]?.layout.secret ?? newSecret();
    this.#parts = parts;
    this.#runs = found;
    if (found.length > 0) this.#cancelLoadDelay = parts.clock.after(LOAD_DELAY_MS, () => this.#endLoadDelay());
    this.#startJobs();
  }

  /** How many leaves the runs cover. */
  get end(): number {
    return endOf(this.#runs);
  }

  /** Adds a run with the records of a full table. */
  add(records: Int32Array): void {
    this.#runs.push(Run.ofTable(new Layout(this.#parts.sizes.tableLeaves, this.end, 1, this.secret), records));
    this.#startJobs();
  }

  /** Returns the indexes of the leaves with this key in ascending order, of those that the runs cover afterwards. */
  candidates(key: Key): number[] | undefined {
    this.#endLoadDelay();
    let found: number[] | undefined;
    // Cache misses are most of a lookup's time. Started together, they overlap.
    for (const run of this.#runs) run.prefetch(key);
    try {
      for (const run of this.#runs) {
        if (!run.mayHold(key)) continue;
        found ??= [];
        run.collect(key, found);
      }
    } catch (error) {
      if (!(error instanceof DamagedRun)) throw error;
      this.#dropFrom(error);
    }
    return found?.length ? found : undefined;
  }

  /** Resolves when the new runs are on disk, or have failed to get there. */
  async saved(): Promise<void> {
    while (this.#jobs.has('save')) await this.#jobs.get('save');
  }

  /** Resolves when no background work is left that could be done now. */
  async idle(): Promise<void> {
    this.#endLoadDelay();
    while (this.#jobs.size > 0) await Promise.all(this.#jobs.values());
    await this.#discarding;
  }

  /** Saves the new runs, and gives up any merge. The next start begins that again. */
  async close(): Promise<void> {
    this.#isClosing = true;
    await this.idle();
    for (const cancel of this.#failed.values()) cancel?.();
    await Promise.all(this.#runs.splice(0).map(({ file }) => file.close()));
    this.#parts.storage?.release();
  }

  #endLoadDelay(): void {
    if (!this.#cancelLoadDelay) return;
    this.#cancelLoadDelay();
    this.#cancelLoadDelay = undefined;
    this.#startJobs();
  }

  #startJobs(): void {
    const { storage } = this.#parts;
    if (!storage) return;
    const unsaved = this.#runs.find((run) => run.unsaved);
    if (unsaved) this.#start('save', () => this.#save(storage, unsaved));
    if (this.#isClosing) return;
    for (const [i, { layout }] of this.#runs.entries()) {
      const inputs = this.#runs.slice(i, i + RUNS_PER_MERGE);
      if (canMerge(inputs)) this.#start(layout.parts, () => this.#merge(storage, inputs));
    }
    const lacking = this.#shareFilterMemory();
    if (lacking && !this.#cancelLoadDelay) this.#start('load', () => this.#loadFilters(lacking.run, lacking.count));
  }

  #start(lane: Lane, job: () => Promise<void>): void {
    if (this.#jobs.has(lane) || this.#failed.get(lane)) return;
    const running = job().then(
      () => void this.#failed.delete(lane),
      (error) => (error instanceof DamagedRun ? this.#dropFrom(error) : this.#retryLater(lane, error)),
    );
    this.#jobs.set(
      lane,
      running.finally(() => {
        this.#jobs.delete(lane);
        this.#startJobs();
      }),
    );
  }

  /** Lookups stay exact meanwhile. A run that is not saved stays in memory, and runs that are not merged stay apart. */
  #retryLater(lane: Lane, error: unknown): void {
    const { clock, logger } = this.#parts;
    const cost = lane === 'save' ? 'takes more memory' : 'is slower';
    if (!this.#failed.has(lane))
      logger.warn({ reason: messageOf(error) }, `the index of leaf hashes cannot be written, and ${cost} until it can`);
    const retry = (): void => {
      this.#failed.set(lane, undefined);
      this.#startJobs();
    };
    this.#failed.set(lane, clock.after(RETRY_MS, retry));
  }

  async #save(storage: RunStorage, run: Run): Promise<void> {
    const content = run.unsaved as Int32Array;
    const isWanted = (): boolean => this.#runs.includes(run);
    const file = await this.#write(storage, run.layout, isWanted, (draft) => draft.write(content, 0));
    if (isWanted()) run.moveTo(file);
    else await file.discard();
  }

  async #merge(storage: RunStorage, inputs: Run[]): Promise<void> {
    const { tableLeaves, start, parts } = inputs[0].layout;
    const layout = new Layout(tableLeaves, start, parts * inputs.length, this.secret);
    const isWanted = (): boolean => !this.#isClosing && inputs.every((run) => this.#runs.includes(run));
    const file = await this.#write(storage, layout, isWanted, (draft) => merge(inputs, layout, draft, isWanted));
    if (!isWanted()) return file.discard();
    this.#discard(this.#runs.splice(this.#runs.indexOf(inputs[0]), inputs.length, new Run(layout, file)));
  }

  /** Returns the new file. It is whole and published if `isWanted`, which never turns true again, still holds. */
  async #write(
    storage: RunStorage,
    layout: Layout,
    isWanted: () => boolean,
    writeBody: (draft: DraftFile) => Promise<void>,
  ): Promise<RunFile> {
    const header = layout.header(await this.#parts.rootOf(layout));
    const draft = await storage.create(layout.start, layout.end, layout.recordAt(layout.end - layout.start));
    try {
      await writeBody(draft);
      if (isWanted()) {
        await draft.write(header, 0);
        await draft.publish();
      }
      return draft;
    } catch (error) {
      await draft.discard();
      throw error;
    }
  }

  /**
   * Drops the filters that no longer fit in memory, and returns a run that has room for more. The newest runs come first,
   * because they are the smallest: each run's filters save a lookup the same read, whatever memory they take.
   */
  #shareFilterMemory(): { run: Run; count: number } | undefined {
    let room = this.#parts.sizes.filterBytes;
    let lacking: { run: Run; count: number } | undefined;
    for (const run of this.#runs.toReversed()) {
      if (run.unsaved) continue;
      const { parts, filterWords } = run.layout;
      const share = Math.min(parts, Math.floor(room / (4 * filterWords)));
      room -= share * 4 * filterWords;
      run.filters.splice(share);
      if (run.filters.length < share) lacking ??= { run, count: share - run.filters.length };
    }
    return lacking;
  }

  async #loadFilters(run: Run, count: number): Promise<void> {
    const first = run.filters.length;
    const reading = Array.from({ length: Math.min(count, FILTERS_PER_READ) }, (_, i) => run.readFilter(first + i));
    const filters = await Promise.all(reading);
    if (run.filters.length === first) run.filters.push(...filters);
  }

  /** The runs after a damaged one go too, so that there is never a gap. They are no larger than it is. */
  #dropFrom({ run, message }: DamagedRun): void {
    const position = this.#runs.indexOf(run);
    // A read also fails if its run has been merged or dropped meanwhile.
    if (position < 0) return;
    const fields = { file: run.file.path, reason: message };
    this.#parts.logger.warn(fields, 'the index of leaf hashes is damaged, and is built again from there');
    this.#discard(this.#runs.splice(position));
    this.#parts.onLoss();
  }

  #discard(runs: Run[]): void {
    this.#discarding = Promise.all([this.#discarding, ...runs.map(({ file }) => file.discard())]).then(() => {});
  }
}

/** A merged run must be a complete subtree too, so that one node of the tree vouches for it. */
function canMerge(runs: Run[]): boolean {
  const { start, end, parts } = runs[0].layout;
  const leaves = RUNS_PER_MERGE * (end - start);
  if (runs.length < RUNS_PER_MERGE || leaves > MAX_RUN_LEAVES || start % leaves !== 0) return false;
  return runs.every((run) => run.layout.parts === parts && !run.unsaved);
}
