import { messageOf, TreeringError } from '../errors.js';
import { readLeaf, readSize, type Size, toBase64, toHex } from '../formats/hcs27/encoding.js';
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
import { hashLeaf, sameHash } from '../formats/merkle/hash.js';
import type { Logger } from '../logger.js';
import { damaged } from '../store/damage.js';
import type { Store } from '../store/store.js';
import type { History } from './history.js';
import type { Checkpoints } from './keys/checkpoints.js';
import { type Keyring, unixTime } from './keys/keyring.js';
import { type Identity, RECORD_NAMES, type RecordCache } from './records/records.js';
import type { Guard } from './safety/guard-file.js';
import { type Sequenced, Sequencer } from './sequencer.js';
import type { Tree } from './tree/tree.js';

/** An idle log signs afresh at this age, which leaves room for failures within the promised minute. */
const REFRESH_SECONDS = 30;
const UPKEEP_MS = 1000;

/** @internal */
export interface LogParts {
  identity: Identity;
  store: Store;
  records: RecordCache;
  keyring: Keyring;
  history: History;
  checkpoints: Checkpoints;
  guards: Guard[];
  logger: Logger;
  readOnly: boolean;
  /** Called last, on closing. */
  release(): void;
}

/** An open log; `openLog` makes one. Members marked internal serve the HTTP API and are not in the package's types. */
export class Log {
  /** @internal */
  readonly parts: LogParts;
  /** @internal */
  readonly sequencer: Sequencer;
  /** @internal */
  readonly identity: Identity;
  /** @internal */
  isStopping = false;
  readonly #timer: NodeJS.Timeout;
  readonly #unlisten: () => void;
  #refreshing: Promise<void> = Promise.resolve();
  #nextRefresh: Promise<void> | undefined;
  #upkeep: Promise<void> | undefined;
  #upkeepProblem: TreeringError | undefined;
  #closing: Promise<void> | undefined;

  /** @internal */
  constructor(parts: LogParts) {
    this.parts = parts;
    this.identity = parts.identity;
    this.sequencer = new Sequencer(parts);
    this.#unlisten = parts.store.onCommit(() => this.refresh());
    this.#timer = setInterval(() => this.keepUp(), UPKEEP_MS).unref();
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

  /** The latest head or, given a size, the head first signed at that size. */
  async head(treeSize?: Size): Promise<Head> {
    if (treeSize === undefined) return { ...this.parts.history.current.head.wire };
    const tree = await this.#treeAt(treeSize, 'the tree size');
    const head = await this.#firstHeadOf(tree);
    if (!head) throw new TreeringError('not_found', `no head was signed at size ${tree.size}`);
    return head;
  }

  /** An entry's canonical bytes. */
  async entry(index: Size): Promise<Uint8Array> {
    const { tree } = this.parts.history.current;
    const [entry] = await this.entries(indexIn(tree, readSize(index, 'the index')), 1, 1);
    return entry;
  }

  /** Proves a leaf, named by index or by hex hash, in the latest tree or at an earlier size. */
  async inclusionProof(leaf: Size, treeSize?: Size): Promise<InclusionProof> {
    const { history } = this.parts;
    const wanted = readLeaf(leaf);
    const latest = history.current;
    const tree = treeSize === undefined ? latest.tree : await this.#treeAt(treeSize, 'the tree size');
    const index = typeof wanted === 'bigint' ? indexIn(tree, wanted) : await history.find(wanted, tree);
    if (index === undefined)
      throw new TreeringError('not_found', `no leaf has that hash in the tree of size ${tree.size}`);
    const { leafHash, path } = await tree.inclusion(index);
    const head = treeSize === undefined ? latest.head.wire : await this.#firstHeadOf(tree);
    const under = head ?? { treeSize: String(tree.size), rootHash: toBase64(tree.root) };
    return inclusionProofUnder(under, toHex(leafHash), String(index), path);
  }

  /** Proves that the latest tree, or the one of `newSize`, extends the tree of `oldSize`. */
  async consistencyProof(oldSize: Size, newSize?: Size): Promise<ConsistencyProof> {
    if (newSize !== undefined && readSize(oldSize, 'the old size') > readSize(newSize, 'the new size')) {
      throw new TreeringError('invalid_argument', `the old size ${oldSize} is larger than the new size ${newSize}`);
    }
    const old = await this.#treeAt(oldSize, 'the old size');
    const tree = newSize === undefined ? this.parts.history.current.tree : await this.#treeAt(newSize, 'the new size');
    return {
      oldTreeSize: String(old.size),
      newTreeSize: String(tree.size),
      oldRootHash: toBase64(old.root),
      newRootHash: toBase64(tree.root),
      consistencyPath: await tree.consistency(old.size),
      treeVersion: 1,
    };
  }

  /** Every public key that the log has used, oldest first. */
  async keys(): Promise<Jwks> {
    return structuredClone({ keys: (await this.parts.records.current()).keys });
  }

  /** Finishes the appends already made, then releases the data folder. */
  close(): Promise<void> {
    this.#closing ??= this.#close();
    return this.#closing;
  }

  /** @internal Adds entries that are already canonical. */
  submit(entries: readonly Uint8Array[]): Promise<Sequenced> {
    this.admit();
    return this.sequencer.submit(entries);
  }

  /** @internal Throws if no entry would be taken now. */
  admit(): void {
    if (this.parts.readOnly) throw new TreeringError('read_only', 'this log is read-only, and takes no entries');
    this.sequencer.admit(1, 0);
  }

  /** @internal Up to `limit` entries from `start`, each checked against the tree; fewer once they reach `maxBytes`. */
  async entries(start: number, limit: number, maxBytes: number): Promise<Uint8Array[]> {
    const { tree } = this.parts.history.current;
    const count = Math.min(limit, tree.size - start);
    if (count <= 0) return [];
    const entries = await this.parts.store.entries(start, count, maxBytes);
    if (entries.length === 0) throw damaged(`entry ${start} is missing`);
    const leafHashes = await tree.hashes(0, start, entries.length);
    const bad = entries.findIndex((entry, i) => !sameHash(hashLeaf(entry), leafHashes[i]));
    if (bad >= 0) throw damaged(`entry ${start + bad} does not match its leaf hash`);
    return entries;
  }

  /** @internal The heads first signed at sizes up to `treeSize`, newest first. */
  async heads(treeSize: number, limit: number): Promise<Head[]> {
    const { store, keyring, history } = this.parts;
    const stored = await store.heads(Math.min(treeSize, history.current.tree.size), limit);
    return Promise.all(stored.map(async (head) => (await keyring.verify(head)).wire));
  }

  /** @internal Ends all waiting: takes no more entries, answers those in the queue and wakes the long polls. */
  async stop(): Promise<void> {
    clearInterval(this.#timer);
    this.#unlisten();
    const drained = this.sequencer.drain();
    this.isStopping = true;
    this.parts.history.wakeWatchers();
    await Promise.all([drained, this.#upkeep, this.#refreshing]);
  }

  /** @internal Stops signing, also after a restart on this database, because of something that the log once signed. */
  async halt(reason: string, evidence?: string): Promise<void> {
    if (!this.sequencer.isHalted)
      this.sequencer.halt(new TreeringError('halted', `the log has stopped signing: ${reason}`));
    this.parts.checkpoints.dropKey();
    const { halted, retired } = await this.parts.records.current();
    if (!halted && !retired)
      await this.parts.store.swapRecord(RECORD_NAMES.halted, undefined, JSON.stringify({ reason, evidence }));
  }

  /**
   * @internal Takes in all that other servers had committed when it was called. Callers that wait together share one
   * look. It never rejects: while the database is down, reads go on from what is known.
   */
  refresh(): Promise<void> {
    this.#nextRefresh ??= this.#refreshing.then(() => {
      this.#nextRefresh = undefined;
      this.#refreshing = this.#catchUp().catch(() => {});
      return this.#refreshing;
    });
    return this.#nextRefresh;
  }

  async #catchUp(): Promise<void> {
    try {
      await this.parts.history.catchUp();
    } catch (error) {
      if (error instanceof TreeringError && error.code === 'halted' && !this.parts.readOnly) {
        this.sequencer.halt(error);
        // The other servers may not have seen what this one saw, and must stop too.
        await this.halt('a server saw commits that the database has lost');
      }
      throw error;
    }
  }

  /** @internal Why the log is not doing its job, if it is not. */
  get problem(): TreeringError | undefined {
    return this.sequencer.problem ?? this.#upkeepProblem;
  }

  /** @internal Does what is due with time. It never rejects: a failure shows in `problem` until a later try works. */
  keepUp(): Promise<void> {
    this.#upkeep ??= this.#keepUp().finally(() => {
      this.#upkeep = undefined;
    });
    return this.#upkeep;
  }

  async #keepUp(): Promise<void> {
    const { store, records, history, keyring, guards, checkpoints, readOnly, logger } = this.parts;
    try {
      for (const guard of guards) await guard.sync();
      if (readOnly || store.isShared) await this.#catchUp();
      const { isFrozen, halted, retired } = await records.current();
      if (!readOnly && !isFrozen) {
        const { kid, timestamp } = history.current.head;
        const isStale = unixTime() - timestamp >= REFRESH_SECONDS || (await keyring.signingKey()).kid !== kid;
        // After a failure, the fresh head is also the probe that shows when the store works again.
        if (isStale || halted || retired || this.sequencer.problem) await this.sequencer.submit([]);
      }
      await checkpoints.save(store);
      this.#upkeepProblem = undefined;
    } catch (error) {
      const isNews = error !== this.sequencer.problem && messageOf(error) !== this.#upkeepProblem?.message;
      if (isNews) logger.error({ reason: messageOf(error) }, 'upkeep failed');
      this.#upkeepProblem = new TreeringError('unavailable', messageOf(error));
    }
  }

  async #close(): Promise<void> {
    try {
      await this.stop();
      // If this fails, the stored checkpoint is a second older, and no less true.
      if (!this.sequencer.isHalted) await this.parts.checkpoints.save(this.parts.store).catch(() => {});
      await this.parts.store.close();
      for (const guard of this.parts.guards) guard.close();
    } finally {
      this.parts.release();
    }
  }

  async #treeAt(given: Size, name: string): Promise<Tree> {
    const { tree } = this.parts.history.current;
    const size = readSize(given, name);
    if (size > tree.size)
      throw new TreeringError('not_found', `the log has ${tree.size} entries, and has not reached ${size}`);
    return tree.at(Number(size));
  }

  async #firstHeadOf(tree: Tree): Promise<Head | undefined> {
    const [stored] = await this.parts.store.heads(tree.size, 1);
    if (stored?.treeSize !== tree.size) return;
    const { wire, root } = await this.parts.keyring.verify(stored);
    if (!sameHash(root, tree.root)) throw damaged(`the head of size ${tree.size} is not of this tree`);
    return wire;
  }
}

function indexIn(tree: Tree, index: bigint): number {
  if (index < tree.size) return Number(index);
  throw new TreeringError('not_found', `there is no entry ${index} in the tree of size ${tree.size}`);
}
