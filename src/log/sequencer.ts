// The write path: hash → queue → drop duplicates → extend the tree → verify → sign → one durable commit → answer.
import { messageOf, TreeringError } from '../errors.js';
import { toHex } from '../formats/hcs27/encoding.js';
import { hashLeaf } from '../formats/merkle/hash.js';
import type { Clock } from '../io/clock.js';
import type { Logger } from '../logger.js';
import { type CommitLock, pack, type Store } from '../store/store.js';
import type { History } from './history.js';
import type { Keyring } from './keys/keyring.js';
import type { RecordCache } from './records/records.js';
import { Unconfirmed } from './safety/database-check.js';
import { type Halt, stoppedSigning } from './safety/halt.js';
import type { Safety } from './safety/safety.js';
import type { SigningClock } from './safety/signing-clock.js';
import { verifyCommit } from './safety/verify-commit.js';
import { MAX_ENTRIES } from './tree/leaf-index.js';
import type { Snapshot } from './tree/snapshot.js';
import type { Tree } from './tree/tree.js';

/** This much may wait for the next commit. Each limit holds several of the largest batches. */
export const QUEUE_LIMITS = { entries: 50_000, bytes: 96 * 1024 * 1024 };

/** A large commit yields to the event loop after this many entries, so that reads are served meanwhile. */
const ENTRIES_PER_STEP = 1500;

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
  /** The entries are hashed on arrival, while the commit before theirs is still being written. */
  hashes: Uint8Array[];
  resolve(result: Sequenced): void;
  reject(error: TreeringError): void;
}

export interface CommitReport {
  entries: number;
  duplicates: number;
  seconds: number;
}

export interface SequencerParts {
  store: Store;
  history: History;
  keyring: Keyring;
  records: RecordCache;
  clock: Clock;
  signingClock: SigningClock;
  safety: Safety | undefined;
  halt: Halt;
  logger: Logger;
  /** An import keeps equal entries, since it must reach the root of its source. */
  keepsDuplicates: boolean;
}

/** Gives entries their order. One commit runs at a time, and takes all that waited while the last one ran. */
export class Sequencer {
  readonly #parts: SequencerParts;
  readonly #queue: Job[] = [];
  #queued = { entries: 0, bytes: 0 };
  #running: Promise<void> | undefined;
  /** Why the last commit failed. Until one succeeds, the store may hold more than `History` knows. */
  #failure: TreeringError | undefined;
  #closed: TreeringError | undefined;
  readonly commitListeners = new Set<(report: CommitReport) => void>();

  constructor(parts: SequencerParts) {
    this.#parts = parts;
  }

  get queuedEntries(): number {
    return this.#queued.entries;
  }

  /** What keeps the log from taking entries, as far as it knows. */
  get problem(): TreeringError | undefined {
    return this.#parts.halt.reason ?? this.#closed ?? this.#failure;
  }

  /** Throws what `submit` would, so that a server need not read a request that it will refuse. */
  admit(entries: number, bytes: number): void {
    const refusal = this.#parts.halt.reason ?? this.#closed;
    if (refusal) throw refusal;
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

  /** Takes no more entries, and resolves when those already taken are answered. */
  async drain(): Promise<void> {
    this.#closed ??= new TreeringError('closed', 'the log is shutting down; try again shortly');
    await this.#running;
  }

  async #run(): Promise<void> {
    const { store, halt } = this.#parts;
    do {
      // This is no batching timer. It only lets the requests that have already arrived join the commit.
      await this.#parts.clock.letOthersRun();
      let jobs: Job[] | undefined;
      try {
        if (halt.reason) throw halt.reason;
        await store.withCommitLock((lock) => {
          jobs = this.#takeQueue();
          return this.#sequence(jobs, lock);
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

  async #sequence(jobs: Job[], lock: CommitLock): Promise<void> {
    const { records, history, safety, clock, logger } = this.#parts;
    const started = clock.monotonic();
    const { isFrozen, halted, retired } = await records.current();
    const stop = halted ?? retired;
    if (stop) throw stoppedSigning(stop.reason);
    if (isFrozen) throw new TreeringError('read_only', 'this log is frozen, and takes no entries');
    await safety?.databaseCheck.approve(lock.instance);
    if (lock.latest || this.#failure) await history.catchUp(lock.latest, this.#failure !== undefined);
    const previous = history.current;
    const { placements, entries, leafHashes } = await this.#place(jobs, previous.tree);
    // After a failure, even duplicates wait for a commit: what the store shows may not be durable until one succeeds.
    if (entries.length > 0 || this.#failure || jobs.some((job) => job.entries.length === 0)) {
      await this.#commit(previous, entries, leafHashes, lock);
      if (this.#failure) logger.info({}, 'commits succeed again');
      this.#failure = undefined;
    }
    const snapshot = history.current;
    const duplicates = placements.reduce((sum, ofJob) => sum + ofJob.length, -entries.length);
    const report = { entries: entries.length, duplicates, seconds: (clock.monotonic() - started) / 1000 };
    for (const listener of this.commitListeners) listener(report);
    for (const [i, job] of jobs.entries()) job.resolve({ snapshot, placements: placements[i] });
  }

  /** Finds each entry in the log or earlier in this commit, or else gives it the next index. */
  async #place(
    jobs: Job[],
    tree: Tree,
  ): Promise<{ placements: Placement[][]; entries: Uint8Array[]; leafHashes: Uint8Array[] }> {
    const { history, keepsDuplicates } = this.#parts;
    const entries: Uint8Array[] = [];
    const leafHashes: Uint8Array[] = [];
    const added = new Map<string, number>();
    const placements: Placement[][] = [];
    let placed = 0;
    for (const job of jobs) {
      const ofJob: Placement[] = [];
      placements.push(ofJob);
      for (let i = 0; i < job.entries.length; i++) {
        if (++placed % ENTRIES_PER_STEP === 0) await this.#parts.clock.letOthersRun();
        const hash = job.hashes[i];
        const leafHash = toHex(hash);
        let known = keepsDuplicates ? undefined : added.get(leafHash);
        if (!keepsDuplicates && history.mayHold(hash)) known ??= await history.find(hash, tree);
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

  async #commit(
    previous: Snapshot,
    newEntries: Uint8Array[],
    leafHashes: Uint8Array[],
    lock: CommitLock,
  ): Promise<void> {
    const { store, keyring, history, records, signingClock } = this.#parts;
    const { tree, tiles } = previous.tree.extend(leafHashes);
    if (tree.size > MAX_ENTRIES) throw new Error(`the log is at its limit of ${MAX_ENTRIES} entries; start a new one`);
    const entries = pack(newEntries);
    if (newEntries.length >= ENTRIES_PER_STEP) await this.#parts.clock.letOthersRun();
    verifyCommit({ previous: previous.tree, previousRoot: previous.head.root, entries, tiles, root: tree.root });
    const timestamp = signingClock.timestampAfter(previous, (await records.current()).clockResets);
    const head = await keyring.sign(tree.size, tree.root, timestamp);
    // No client sees this signature unless the commit is known to have happened. docs/security.md says who else can.
    const signed = { treeSize: tree.size, signature: head.wire.rootSignature };
    await store.commit({ previousSize: previous.tree.size, entries, tiles, head: signed }, lock);
    history.advance({ tree, head }, leafHashes);
  }

  /** Only a conflict with a signed head is fatal. After any other error, the next commit asks the store what happened. */
  #fail(error: unknown): TreeringError {
    if (error instanceof Unconfirmed) {
      if (this.#failure?.message !== error.message) this.#parts.logger.error({ reason: error.message }, 'halted');
      this.#failure = error;
      return error;
    }
    if (error instanceof TreeringError && error.code === 'halted') {
      this.#parts.halt.raise(error);
      // If marking the database fails, the upkeep tries again and reports it.
      this.#parts.halt.record().catch(() => {});
      return error;
    }
    if (error instanceof TreeringError && error.code === 'read_only') return error;
    const message = `the commit was not confirmed (${messageOf(error)}); sending the same entries again is safe`;
    if (this.#failure?.message !== message) this.#parts.logger.error({ reason: messageOf(error) }, 'commit failed');
    this.#failure = new TreeringError('commit_failed', message, { cause: error });
    return this.#failure;
  }
}
