// The write path: hash → rules → queue → drop duplicates → extend the tree → verify → sign → one durable commit → answer.
import { messageOf, TreeringError } from '../errors.js';
import { toHex } from '../formats/hcs27/encoding.js';
import { hashLeaf } from '../formats/merkle/hash.js';
import type { Clock } from '../io/clock.js';
import type { Logger } from '../logger.js';
import { type CommitLock, pack, type Store } from '../store/store.js';
import type { History } from './history.js';
import type { Keyring, NoticeContent, SigningKey } from './keys/keyring.js';
import type { RecordCache } from './records/records.js';
import { Admission, needsVerdict, type Submission } from './rules/admission.js';
import { withNotice } from './rules/notice-list.js';
import type { Notices, RulesInForce } from './rules/notices.js';
import { Unconfirmed } from './safety/database-check.js';
import { type Halt, stoppedSigning } from './safety/halt.js';
import type { Safety } from './safety/safety.js';
import type { SigningClock } from './safety/signing-clock.js';
import { verifyCommit } from './safety/verify-commit.js';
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

/** The entries are hashed on arrival, while the commit before theirs is still being written. */
interface Job extends Submission {
  bytes: number;
  resolve(result: Sequenced): void;
  reject(error: TreeringError): void;
}

/**
 * Decides, under the commit lock, what a notice says, or returns undefined if none is to be written after all.
 * `record` is the list of notices and `tree` the log, both exactly as the notice will find them.
 */
export type DraftNotice = (record: string | undefined, tree: Tree) => Promise<NoticeContent | undefined>;

interface NoticeJob {
  draft: DraftNotice;
  resolve(leafIndex: number | undefined): void;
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
  notices: Notices;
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
  readonly #noticeQueue: NoticeJob[] = [];
  readonly #admission: Admission;
  /** The work on the jobs that are being judged by owners and a schema, and have yet to join the queue. */
  readonly #judging = new Set<Promise<void>>();
  /** The rules that the last commit found. They are only a guess at those that the next one will find. */
  #lastRules: RulesInForce | undefined;
  /** What is in the queue or is being judged. */
  readonly #queued = { entries: 0, bytes: 0 };
  #running: Promise<void> | undefined;
  /** Why the last commit failed. Until one succeeds, the store may hold more than `History` knows. */
  #failure: TreeringError | undefined;
  #closed: TreeringError | undefined;
  readonly commitListeners = new Set<(report: CommitReport) => void>();

  constructor(parts: SequencerParts) {
    this.#parts = parts;
    this.#admission = new Admission(parts.history, parts.clock);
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
  submit(entries: readonly Uint8Array[], leafHashes?: Uint8Array[]): Promise<Sequenced> {
    return new Promise((resolve, reject) => {
      let bytes = 0;
      for (const entry of entries) bytes += entry.length;
      this.admit(entries.length, bytes);
      const job = { entries, hashes: leafHashes ?? entries.map(hashLeaf), bytes, verdict: undefined, resolve, reject };
      if (needsVerdict(this.#lastRules, job)) this.#judge(job, this.#lastRules as RulesInForce);
      else this.#enqueue(job);
    });
  }

  /**
   * Writes a notice, and gives its leaf index. It has a commit of its own, so all the entries of a commit are under the
   * same rules. It is never taken for a duplicate, since it names its own index.
   */
  writeNotice(draft: DraftNotice): Promise<number | undefined> {
    return new Promise((resolve, reject) => {
      this.admit(0, 0);
      this.#noticeQueue.push({ draft, resolve, reject });
      this.#running ??= this.#run();
    });
  }

  /** Takes no more entries, and resolves when those already taken are answered. */
  async drain(): Promise<void> {
    this.#closed ??= new TreeringError('closed', 'the log is shutting down; try again shortly');
    while (this.#running || this.#judging.size > 0) await Promise.all([this.#running, ...this.#judging]);
    await this.#admission.close();
  }

  #count({ entries, bytes }: Job, sign: 1 | -1): void {
    this.#queued.entries += sign * entries.length;
    this.#queued.bytes += sign * bytes;
  }

  #enqueue(job: Job): void {
    this.#count(job, 1);
    this.#queue.push(job);
    this.#running ??= this.#run();
  }

  /** Even a job that is refused joins the queue, because the rules that refuse it may no longer hold. */
  #judge(job: Job, rules: RulesInForce): void {
    this.#count(job, 1);
    const judging = this.#admission.judge(rules, job).then((verdict) => {
      this.#judging.delete(judging);
      this.#count(job, -1);
      job.verdict = verdict;
      this.#enqueue(job);
    });
    this.#judging.add(judging);
  }

  async #run(): Promise<void> {
    const { store, halt } = this.#parts;
    do {
      // This is no batching timer. It only lets the requests that have already arrived join the commit.
      await this.#parts.clock.letOthersRun();
      const notice = this.#noticeQueue.shift();
      let jobs: Job[] | undefined;
      try {
        if (halt.reason) throw halt.reason;
        await store.withCommitLock((lock) => {
          if (notice) return this.#sequenceNotice(notice, lock);
          jobs = this.#takeQueue();
          return this.#sequence(jobs, lock);
        });
      } catch (error) {
        const refusal = this.#fail(error);
        for (const job of notice ? [notice] : (jobs ?? this.#takeQueue())) job.reject(refusal);
      }
    } while (this.#queue.length + this.#noticeQueue.length > 0);
    this.#running = undefined;
  }

  #takeQueue(): Job[] {
    for (const job of this.#queue) this.#count(job, -1);
    return this.#queue.splice(0);
  }

  /** Throws if the log may not sign, and otherwise returns the snapshot that the commit will extend. */
  async #prepare(lock: CommitLock): Promise<Snapshot> {
    const { records, history, safety } = this.#parts;
    const { halted, retired } = await records.current();
    const stop = halted ?? retired;
    if (stop) throw stoppedSigning(stop.reason);
    await safety?.databaseCheck.approve(lock.instance);
    if (lock.latest || this.#failure) await history.catchUp(lock.latest, this.#failure !== undefined);
    return history.current;
  }

  async #refuseIfFrozen(): Promise<void> {
    if ((await this.#parts.records.current()).isFrozen)
      throw new TreeringError('read_only', 'this log is frozen, and takes no entries');
  }

  async #sequenceNotice({ draft, resolve }: NoticeJob, lock: CommitLock): Promise<void> {
    const { keyring, records } = this.#parts;
    const previous = await this.#prepare(lock);
    const leafIndex = previous.tree.size;
    const content = await draft(lock.notices, previous.tree);
    if (content) {
      // A frozen log still gets the index notice that covers its last entries.
      if ('rules' in content) await this.#refuseIfFrozen();
      // If a rotation came between the notice and its head, the notice would lie beyond its own key's bound.
      const key = await keyring.signingKey();
      const entry = await keyring.signNotice(content, leafIndex, key);
      const notices = withNotice(lock.notices, 'rules' in content ? 'rules' : 'index', leafIndex);
      await this.#commit(previous, [entry], [hashLeaf(entry)], lock, { notices, key });
    } else if (this.#failure) {
      // What made the notice needless may be a failed commit, which is not known to be durable until one succeeds.
      await this.#commit(previous, [], [], lock);
    }
    records.expire();
    resolve(content && leafIndex);
  }

  /** Leaves in `jobs` those that keep to the rules in force. Each other one is rejected, or is sent to be judged by them. */
  async #applyRules(jobs: Job[], lock: CommitLock, tree: Tree): Promise<void> {
    const rules = await this.#parts.notices.rules(lock.notices, tree);
    this.#lastRules = rules;
    if (!rules) return;
    const outcomes = await this.#admission.decide(rules, tree, jobs);
    for (const [i, job] of jobs.splice(0).entries()) {
      const outcome = outcomes[i];
      if (outcome === 'admitted') jobs.push(job);
      else if (outcome === 'unjudged') this.#judge(job, rules);
      else job.reject(outcome);
    }
  }

  async #sequence(jobs: Job[], lock: CommitLock): Promise<void> {
    const { history, clock } = this.#parts;
    const started = clock.monotonic();
    await this.#refuseIfFrozen();
    const previous = await this.#prepare(lock);
    await this.#applyRules(jobs, lock, previous.tree);
    const { placements, entries, leafHashes } = await this.#place(jobs, previous.tree);
    // After a failure, even duplicates wait for a commit: what the store shows may not be durable until one succeeds.
    if (entries.length > 0 || this.#failure || jobs.some((job) => job.entries.length === 0))
      await this.#commit(previous, entries, leafHashes, lock);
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
    { notices, key }: { notices?: string; key?: SigningKey } = {},
  ): Promise<void> {
    const { store, keyring, history, records, signingClock, logger } = this.#parts;
    const { tree, tiles } = previous.tree.extend(leafHashes);
    const entries = pack(newEntries);
    if (newEntries.length >= ENTRIES_PER_STEP) await this.#parts.clock.letOthersRun();
    verifyCommit({ previous: previous.tree, previousRoot: previous.head.root, entries, tiles, root: tree.root });
    const timestamp = signingClock.timestampAfter(previous, (await records.current()).clockResets);
    const head = await keyring.sign(tree.size, tree.root, timestamp, key);
    // No client sees this signature unless the commit is known to have happened. docs/security.md says who else can.
    const signed = { treeSize: tree.size, signature: head.wire.rootSignature };
    await store.commit({ previousSize: previous.tree.size, entries, tiles, head: signed, notices }, lock);
    history.advance({ tree, head }, leafHashes);
    if (this.#failure) logger.info({}, 'commits succeed again');
    this.#failure = undefined;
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
