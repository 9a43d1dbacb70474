import { TreeringError } from '../errors.js';
import type { ClockReset } from '../formats/hcs27/clock-reset.js';
import { readLeaf, readSize, type Size } from '../formats/hcs27/encoding.js';
import type { Jwks } from '../formats/hcs27/keys.js';
import {
  type ConsistencyProof,
  type Head,
  type InclusionProof,
  inclusionProofUnder,
  type Receipt,
} from '../formats/hcs27/proofs.js';
import { canonicalBatch } from '../formats/json/batch.js';
import { canonicalEntry, type Entry } from '../formats/json/entry.js';
import type { LookupPage, LookupResult, RulesAnswer } from '../formats/rules/lookup.js';
import { readQuestion, type Where } from '../formats/rules/question.js';
import { type Rules, readRules } from '../formats/rules/rules.js';
import { expectUsableSchema } from '../io/schema-checker.js';
import type { Logger } from '../logger.js';
import { Receipts } from './keys/receipts.js';
import { Indexer, type IndexerParts, type IndexStatus } from './lookup/indexer.js';
import { Lookups, type Paged, type Schedule } from './lookup/lookups.js';
import type { Identity, StoredToken } from './records/records.js';
import { createFirstToken } from './records/tokens.js';
import { LogLink, type SnapshotUpdate } from './remote/log-link.js';
import { RulesRequests } from './rules/rules-request.js';
import type { Witnessing, WitnessStatus } from './safety/witnessing.js';
import { type CommitReport, type Sequenced, Sequencer, type SequencerParts } from './sequencer.js';
import { readEntries } from './tree/entries.js';
import { Prover } from './tree/prover.js';
import { TILE_HEIGHT } from './tree/tile.js';
import { type Freshness, Upkeep, type UpkeepParts } from './upkeep.js';

/** @internal */
export interface LogParts extends SequencerParts, Omit<UpkeepParts & IndexerParts, 'sequencer' | 'rulesRequests'> {
  identity: Identity;
  witnessing: Witnessing | undefined;
  /** Gives up the data folder. It is called last, when the log closes. */
  release(): void;
}

/** @internal What a log's metrics and its readiness check report. */
export interface LogStatus {
  /** The time in the latest head, in seconds since 1970. */
  signedAt: number;
  queuedEntries: number;
  /** Why the log is not doing its job, if it is not. */
  problem: TreeringError | undefined;
  witnesses: WitnessStatus | undefined;
  index: IndexStatus;
}

/** An open log; `openLog` makes one. Members marked internal serve the HTTP API and are not in the package's types. */
export class Log {
  /** @internal */
  readonly identity: Identity;
  /** @internal */
  readonly logger: Logger;
  /** @internal Whether other servers may commit to this log too. */
  readonly isShared: boolean;
  /** @internal */
  readonly lookups: Lookups;
  readonly #parts: LogParts;
  readonly #prover: Prover;
  readonly #sequencer: Sequencer;
  readonly #upkeep: Upkeep;
  readonly #indexer: Indexer;
  readonly #rulesRequests: RulesRequests;
  readonly #receipts: Receipts;
  #isStopping = false;
  #closing: Promise<void> | undefined;

  /** @internal */
  constructor(parts: LogParts) {
    this.identity = parts.identity;
    this.logger = parts.logger;
    this.isShared = parts.store.isShared;
    this.#parts = parts;
    this.#prover = new Prover(parts);
    this.#sequencer = new Sequencer(parts);
    const running = { ...parts, sequencer: this.#sequencer };
    this.#indexer = new Indexer(running);
    this.lookups = new Lookups(running, this.#indexer);
    this.#rulesRequests = new RulesRequests({ ...running, indexer: this.#indexer });
    this.#upkeep = new Upkeep({ ...running, rulesRequests: this.#rulesRequests });
    this.#receipts = new Receipts({ ...running, upkeep: this.#upkeep });
  }

  /**
   * Adds an entry, and resolves once it is durable. Appending it again is safe, and gives its first index.
   *
   * @example
   * const { proof } = await log.append({ name: 'left-pad', version: '1.3.0' });
   */
  async append(entry: Entry): Promise<Receipt> {
    const { snapshot, placements } = await this.submit([canonicalEntry(entry)]);
    const [{ leafHash, leafIndex, duplicate }] = placements;
    const { path } = await snapshot.tree.inclusion(leafIndex);
    return { proof: inclusionProofUnder(snapshot.head.wire, leafHash, String(leafIndex), path), duplicate };
  }

  /** Adds all the entries or none, and gives their receipts in the same order. */
  async appendBatch(entries: readonly Entry[]): Promise<Receipt[]> {
    const { snapshot, placements } = await this.submit(canonicalBatch(entries));
    const receipts: Receipt[] = [];
    for (const { leafHash, leafIndex, duplicate } of placements) {
      const { path } = await snapshot.tree.inclusion(leafIndex);
      receipts.push({ proof: inclusionProofUnder(snapshot.head.wire, leafHash, String(leafIndex), path), duplicate });
    }
    return receipts;
  }

  /** Returns the latest head or, given a size, the head first signed at that size. */
  async head(treeSize?: Size): Promise<Head> {
    return treeSize === undefined ? { ...this.#parts.history.current.head.wire } : this.#prover.headAt(treeSize);
  }

  /** Returns an entry's canonical bytes. */
  async entry(index: Size): Promise<Uint8Array> {
    const [entry] = await this.entries(await this.#prover.indexOf(readSize(index, 'the index')), 1, 1);
    return entry;
  }

  /** Proves a leaf, named by index or by hex hash, in the latest tree or at an earlier size. */
  inclusionProof(leaf: Size, treeSize?: Size): Promise<InclusionProof> {
    return this.#prover.inclusion(leaf, treeSize);
  }

  /** Proves that the latest tree, or the one of `newSize`, extends the tree of `oldSize`. */
  consistencyProof(oldSize: Size, newSize?: Size): Promise<ConsistencyProof> {
    return this.#prover.consistency(oldSize, newSize);
  }

  /** Returns a COSE receipt (RFC 9942) that a leaf, named by index or by hex hash, is in the latest tree. */
  async inclusionReceipt(leaf: Size): Promise<Uint8Array> {
    return this.#receipts.inclusion(await this.#prover.indexOf(readLeaf(leaf)));
  }

  /** Returns a COSE receipt that the latest tree extends the tree of `oldSize`, which must be at least 1. */
  async consistencyReceipt(oldSize: Size): Promise<Uint8Array> {
    return this.#receipts.consistency((await this.#prover.treeAt(oldSize, 'the old size')).size);
  }

  /**
   * Writes new rules into the log, unless it has them already, and returns whether it did. Indexes are then built in the
   * background. A release that does not know rules can no longer open the log.
   *
   * @example
   * await log.setRules({ indexes: [['/name'], ['/name', '/version']] });
   */
  async setRules(rules: Rules | string | Uint8Array): Promise<boolean> {
    const checked = readRules(rules);
    this.admit();
    if (checked.schema !== undefined) await expectUsableSchema(checked.schema);
    return this.#rulesRequests.set(checked);
  }

  /** Returns the notice of the rules in force with its proof, or undefined if the log has no rules. */
  rules(): Promise<RulesAnswer | undefined> {
    return this.lookups.rules();
  }

  /**
   * Returns the entries that meet the conditions, newest first, with the proof that there are no others. The fields must
   * be those of one index. It waits a few seconds for the index to cover the log, and then fails with `unavailable`.
   * A read-only log answers as of the latest index notice.
   *
   * @example
   * const { found, entries } = await log.lookup({ '/name': 'left-pad' }, { latest: true });
   */
  async lookup(where: Where, { latest = false }: { latest?: boolean | undefined } = {}): Promise<LookupResult> {
    const question = readQuestion(where);
    if (this.isShared) await this.refresh();
    return this.lookups.result(question, latest);
  }

  /** Returns every public key that the log has used, oldest first. */
  async keys(): Promise<Jwks> {
    const { history, records } = this.#parts;
    const { kid } = history.current.head;
    if (!this.isShared || (await records.withKey(kid)).keys.at(-1)?.kid === kid) await this.#upkeep.finishRotation();
    // Until the new key has signed a head, a restore or a failover can undo its rotation and no guard would notice. A
    // monitor that had seen the key would then take the next rotation for a second successor.
    const { kid: signer } = history.current.head;
    const { keys } = await records.withKey(signer);
    return structuredClone({ keys: keys.slice(0, keys.findIndex((key) => key.kid === signer) + 1) });
  }

  /** Finishes the appends already made, then releases the data folder. */
  close(): Promise<void> {
    this.#closing ??= this.#close();
    return this.#closing;
  }

  /** @internal Adds entries that are already canonical. */
  submit(entries: readonly Uint8Array[], leafHashes?: Uint8Array[]): Promise<Sequenced> {
    this.admit();
    return this.#sequencer.submit(entries, leafHashes);
  }

  /** @internal Makes this log's end of the link to a worker process. */
  link(sendUpdate: (update: SnapshotUpdate) => void): LogLink {
    const { store, history } = this.#parts;
    return new LogLink({ store, history, indexOf: (leaf) => this.#prover.indexOf(readLeaf(leaf)), sendUpdate });
  }

  /** @internal Throws if no entry would be taken now. */
  admit(): void {
    if (!this.#parts.safety) throw new TreeringError('read_only', 'this log is read-only, and takes no entries');
    this.#sequencer.admit(1, 0);
  }

  /** @internal Returns up to `limit` entries from `start`, each checked against the tree. It stops at `maxBytes`. */
  async entries(start: number, limit: number, maxBytes: number): Promise<Uint8Array[]> {
    const { tree } = this.#parts.history.current;
    const count = Math.min(limit, tree.size - start);
    if (count <= 0) return [];
    return readEntries(this.#parts.store, tree, start, count, maxBytes);
  }

  /** @internal Gives the newest page of a key's first `count` entries, with their paths in the tree of `treeSize`. */
  async olderPage<Result>(
    key: Uint8Array,
    count: number,
    treeSize: Size,
    schedule: Schedule<Paged<LookupPage>, Result>,
  ): Promise<Result> {
    return this.lookups.olderPage(key, count, await this.#prover.treeAt(treeSize, 'the tree size'), schedule);
  }

  /** @internal Returns the heads first signed at sizes up to `treeSize`, newest first. */
  async heads(treeSize: number, limit: number): Promise<Head[]> {
    const { store, keyring, history } = this.#parts;
    const stored = await store.heads(Math.min(treeSize, history.current.tree.size), limit);
    return Promise.all(stored.map(async (head) => (await keyring.verify(head)).wire));
  }

  /** @internal Returns `count` nodes of one level of the tree, which must have them all. The level is a multiple of 4. */
  nodes(level: number, start: number, count: number): Promise<Uint8Array[]> {
    return this.#parts.history.current.tree.hashes(level / TILE_HEIGHT, start, count);
  }

  /** @internal Returns the published C2SP checkpoint, as a signed note. */
  async checkpoint(): Promise<string> {
    return (await this.#parts.checkpoints.published()).note;
  }

  /** @internal */
  get size(): number {
    return this.#parts.history.current.tree.size;
  }

  /** @internal */
  get status(): LogStatus {
    return {
      signedAt: this.#parts.history.current.head.timestamp,
      queuedEntries: this.#sequencer.queuedEntries,
      problem: this.#sequencer.problem ?? this.#upkeep.problem,
      witnesses: this.#parts.witnessing?.status,
      index: this.#indexer.status,
    };
  }

  /** @internal Whether the log refuses all entries, because it was opened read-only or has been frozen. */
  async isReadOnly(): Promise<boolean> {
    return !this.#parts.safety || (await this.#parts.records.current()).isFrozen;
  }

  /** @internal */
  async clockResets(): Promise<ClockReset[]> {
    return (await this.#parts.records.current()).clockResets;
  }

  /** @internal Returns the stored tokens by name. It is the same Map for as long as no record changes. */
  async tokens(): Promise<Map<string, StoredToken>> {
    return (await this.#parts.records.current()).tokens;
  }

  /** @internal Makes a token and returns it, if the log has never had a token or an entry. */
  async createFirstToken(): Promise<string | undefined> {
    return !this.#parts.safety || this.size > 0 ? undefined : createFirstToken(this.#parts.store);
  }

  /** @internal */
  onCommit(listener: (report: CommitReport) => void): void {
    this.#sequencer.commitListeners.add(listener);
  }

  /** @internal Resolves once the tree is larger than `size`, the signal aborts or the log is stopping. */
  waitForGrowth(size: number, signal: AbortSignal): Promise<void> {
    return new Promise((resolve) => {
      const check = (): void => {
        if (this.size <= size && !signal.aborted && !this.#isStopping) return;
        unwatch();
        signal.removeEventListener('abort', check);
        resolve();
      };
      const unwatch = this.#parts.history.watch(check);
      signal.addEventListener('abort', check);
      check();
    });
  }

  /** @internal Takes in all that other servers had committed when it was called. It never rejects. */
  refresh(): Promise<Freshness> {
    return this.#upkeep.refresh();
  }

  /** @internal Runs the upkeep now, without waiting for its timer. */
  async keepUp(): Promise<void> {
    await this.#upkeep.run();
    // This may begin a long build, which nothing waits for.
    this.#indexer.run();
  }

  /** @internal Takes no more entries, answers those in the queue, and ends every `waitForGrowth`. Reads go on. */
  async stop(): Promise<void> {
    const stopped = [this.#upkeep.stop(), this.#indexer.stop(), this.#sequencer.drain()];
    this.#parts.witnessing?.stop();
    this.#isStopping = true;
    this.#parts.history.wakeWatchers();
    await Promise.all(stopped);
  }

  async #close(): Promise<void> {
    const { store, history, checkpoints, safety, release } = this.#parts;
    try {
      await this.stop();
      await this.#indexer.close();
      await history.close();
      // If this fails, the stored checkpoint is a second older, and no less true.
      if (!this.#upkeep.problem) await checkpoints.save(store).catch(() => {});
      await store.close();
      safety?.guards.close();
    } finally {
      release();
    }
  }
}
