// The write path: hash → queue → drop duplicates → extend the tree → recheck → sign → one durable commit → answer.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { messageOf, TreeringError } from '../errors.js';
import { toHex } from '../formats/hcs27/encoding.js';
import { hashLeaf } from '../formats/merkle/hash.js';
import type { CommitReport, Logger } from '../logger.js';
import { pack, type Store, type Turn } from '../store/store.js';
import type { History, Snapshot } from './history.js';
import type { Keyring } from './keys/keyring.js';
import type { LogParts } from './log.js';
import type { RecordCache } from './records/records.js';
import { recheck } from './safety/verify-commit.js';
import { MAX_ENTRIES } from './tree/leaf-index.js';
import type { Tree } from './tree/tree.js';

/** What may wait for the next commit. Each is several of the largest batch. */
export const QUEUE_LIMITS = { entries: 50_000, bytes: 96 * 1024 * 1024 };

/** A large commit lets reads in between its steps. */
const ENTRIES_PER_TURN = 1500;

/** Where an entry ended up. */
export interface Placement {
  leafHash: string;
  leafIndex: number;
  duplicate: boolean;
}

export interface Sequenced {
  snapshot: Snapshot;
  placements: Placement[];
}

interface Job {
  entries: readonly Uint8Array[];
  /** Made on arrival, while another commit or another server has the turn. */
  hashes: Uint8Array[];
  resolve(result: Sequenced): void;
  reject(error: TreeringError): void;
}

/** Gives entries their order. One commit runs at a time, and takes all that waited while the last one ran. */
export class Sequencer {
  readonly #store: Store;
  readonly #history: History;
  readonly #keyring: Keyring;
  readonly #records: RecordCache;
  readonly #logger: Logger;
  readonly #queue: Job[] = [];
  #queued = { entries: 0, bytes: 0 };
  #running: Promise<void> | undefined;
  /** Why the last commit failed. Until one succeeds, the store may hold more than `History` knows. */
  #failure: TreeringError | undefined;
  /** Why no more entries are taken, for good. */
  #stopped: TreeringError | undefined;
  /** Only for an import, which must reach the root of its source. */
  keepsDuplicates = false;
  readonly commitListeners = new Set<(report: CommitReport) => void>();

  constructor({
    store,
    history,
    keyring,
    records,
    logger,
  }: Pick<LogParts, 'store' | 'history' | 'keyring' | 'records' | 'logger'>) {
    this.#records = records;
    this.#store = store;
    this.#history = history;
    this.#keyring = keyring;
    this.#logger = logger;
  }

  get queuedEntries(): number {
    return this.#queued.entries;
  }

  get isHalted(): boolean {
    return this.#stopped?.code === 'halted';
  }

  /** What keeps the log from taking entries, as far as it knows. */
  get problem(): TreeringError | undefined {
    return this.#stopped ?? this.#failure;
  }

  /** Throws what `submit` would, so that a server need not read a request that it will refuse. */
  admit(entries: number, bytes: number): void {
    if (this.#stopped) throw this.#stopped;
    if (this.#queued.entries + entries > QUEUE_LIMITS.entries || this.#queued.bytes + bytes > QUEUE_LIMITS.bytes) {
      throw new TreeringError('overloaded', 'the write queue is full; try again shortly');
    }
  }

  /** Adds canonical entries, all or none. Given none, it signs the present tree afresh. */
  submit(entries: readonly Uint8Array[]): Promise<Sequenced> {
    return new Promise((resolve, reject) => {
      let bytes = 0;
      for (const entry of entries) bytes += entry.length;
      this.admit(entries.length, bytes);
      this.#queued.entries += entries.length;
      this.#queued.bytes += bytes;
      this.#queue.push({ entries, hashes: entries.map(hashLeaf), resolve, reject });
      this.#running ??= this.#run();
    });
  }

  /** Stops signing for good, also for the entries that are waiting. */
  halt(reason: TreeringError): void {
    if (!this.isHalted) this.#logger.error({ reason: reason.message }, 'halted');
    this.#stopped = reason;
  }

  /** Takes no more entries, and resolves when those already taken are answered. */
  async drain(): Promise<void> {
    this.#stopped ??= new TreeringError('closed', 'the log is shutting down; try again shortly');
    await this.#running;
  }

  async #run(): Promise<void> {
    do {
      // Not a timer: this only lets in the requests that have already arrived.
      await nextTurn();
      let jobs: Job[] | undefined;
      try {
        if (this.isHalted) throw this.#stopped;
        await this.#store.inTurn((turn) => {
          jobs = this.#takeQueue();
          return this.#sequence(jobs, turn);
        });
      } catch (error) {
        const refusal = this.#fail(error);
        for (const job of jobs ?? this.#takeQueue()) job.reject(refusal);
      }
    } while (this.#queue.length > 0);
    this.#running = undefined;
  }

  #takeQueue(): Job[] {
    this.#queued = { entries: 0, bytes: 0 };
    return this.#queue.splice(0);
  }

  async #sequence(jobs: Job[], turn: Turn): Promise<void> {
    const started = performance.now();
    const { isFrozen, halted, retired } = await this.#records.current();
    const stop = halted ?? retired;
    if (stop) throw new TreeringError('halted', `the log has stopped signing: ${stop.reason}`);
    if (isFrozen) throw new TreeringError('read_only', 'this log is frozen, and takes no entries');
    if (turn.latest || this.#failure) await this.#history.catchUp(turn.latest, this.#failure !== undefined);
    const previous = this.#history.current;
    const { placements, entries, leafHashes } = await this.#place(jobs, previous.tree);
    // After a failure, even duplicates wait for a commit: what the store shows may not be durable until one succeeds.
    if (entries.length > 0 || this.#failure || jobs.some((job) => job.entries.length === 0)) {
      await this.#commit(previous, entries, leafHashes, turn);
      if (this.#failure) this.#logger.info({}, 'commits succeed again');
      this.#failure = undefined;
    }
    const snapshot = this.#history.current;
    const duplicates = placements.reduce((sum, ofJob) => sum + ofJob.length, -entries.length);
    const report = { entries: entries.length, duplicates, seconds: (performance.now() - started) / 1000 };
    for (const listener of this.commitListeners) listener(report);
    for (const [i, job] of jobs.entries()) job.resolve({ snapshot, placements: placements[i] });
  }

  /** Finds each entry in the log or earlier in this commit, or else gives it the next index. */
  async #place(
    jobs: Job[],
    tree: Tree,
  ): Promise<{ placements: Placement[][]; entries: Uint8Array[]; leafHashes: Uint8Array[] }> {
    const entries: Uint8Array[] = [];
    const leafHashes: Uint8Array[] = [];
    const added = new Map<string, number>();
    const placements: Placement[][] = [];
    let placed = 0;
    for (const job of jobs) {
      const ofJob: Placement[] = [];
      placements.push(ofJob);
      for (let i = 0; i < job.entries.length; i++) {
        if (++placed % ENTRIES_PER_TURN === 0) await nextTurn();
        const hash = job.hashes[i];
        const leafHash = toHex(hash);
        let known = this.keepsDuplicates ? undefined : added.get(leafHash);
        if (!this.keepsDuplicates && this.#history.mayHold(hash)) known ??= await this.#history.find(hash, tree);
        const leafIndex = known ?? tree.size + entries.length;
        ofJob.push({ leafHash, leafIndex, duplicate: known !== undefined });
        if (known !== undefined) continue;
        added.set(leafHash, leafIndex);
        entries.push(job.entries[i]);
        leafHashes.push(hash);
      }
    }
    return { placements, entries, leafHashes };
  }

  async #commit(previous: Snapshot, newEntries: Uint8Array[], leafHashes: Uint8Array[], turn: Turn): Promise<void> {
    const { tree, tiles } = previous.tree.extend(leafHashes);
    if (tree.size > MAX_ENTRIES) throw new Error(`the log is at its limit of ${MAX_ENTRIES} entries; start a new one`);
    const entries = pack(newEntries);
    if (newEntries.length >= ENTRIES_PER_TURN) await nextTurn();
    recheck({ previous: previous.tree, previousRoot: previous.head.root, entries, tiles, root: tree.root });
    const head = await this.#keyring.sign(tree.size, tree.root, previous.head.timestamp);
    // Nobody sees this signature unless the commit is known to have happened.
    const signed = { treeSize: tree.size, signature: head.wire.rootSignature };
    await this.#store.commit({ previousSize: previous.tree.size, entries, tiles, head: signed }, turn);
    this.#history.advance({ tree, head }, leafHashes);
  }

  /** Only a conflict with what was signed is fatal. After any other error, the store says what happened. */
  #fail(error: unknown): TreeringError {
    if (error instanceof TreeringError && error.code === 'halted') {
      this.halt(error);
      return error;
    }
    if (error instanceof TreeringError && error.code === 'read_only') return error;
    const message = `the commit was not confirmed (${messageOf(error)}); sending the same entries again is safe`;
    if (this.#failure?.message !== message) this.#logger.error({ reason: messageOf(error) }, 'commit failed');
    this.#failure = new TreeringError('commit_failed', message, { cause: error });
    return this.#failure;
  }
}
