// Rebuilds the whole tree from the entries, and compares all that is stored with it.

import { messageOf, TreeringError } from '../../errors.js';
import { readVerifierKey } from '../../formats/c2sp/keys.js';
import { isMisdated } from '../../formats/hcs27/clock-reset.js';
import { followEndorsements } from '../../formats/hcs27/endorsement.js';
import { importKeys } from '../../formats/hcs27/keys.js';
import { concatenate } from '../../formats/json/text.js';
import { Frontier } from '../../formats/merkle/frontier.js';
import { HASH_SIZE, hashLeaf, sameHash } from '../../formats/merkle/hash.js';
import { headsBetween, NOTICES_RECORD, type Store, type StoredHead, type StoredTile } from '../../store/store.js';
import { readOwnCheckpoint } from '../keys/checkpoints.js';
import { Keyring, type SignedHead } from '../keys/keyring.js';
import { readRetirement } from '../keys/retire.js';
import { RECORD_NAMES, RecordCache, type Records } from '../records/records.js';
import { withNoticesAmong } from '../rules/notice-list.js';
import type { GuardedHead } from '../safety/guard-file.js';
import { conflictWithGuards } from '../safety/rollback-check.js';
import { conflictWith, readSnapshot } from '../tree/snapshot.js';
import { TILE_HEIGHT, TILE_WIDTH } from '../tree/tile.js';
import { tileSourceOf } from '../tree/tree.js';

const ENTRIES_PER_READ = 4096;
const BYTES_PER_READ = 8 * 1024 * 1024;
const MAX_LISTED = 20;
/** This many tiles take about 100 MB. Damage beyond them is mended by running the repair again. */
const MAX_REPAIRS = 100_000;

export interface Damage {
  kind: 'entry' | 'tile' | 'head' | 'key' | 'checkpoint' | 'guard' | 'database' | 'notice' | 'index';
  /** The first entry that it concerns, or a head's size. */
  index: number;
  detail: string;
}

export interface CheckReport {
  treeSize: number;
  heads: number;
  /** The first few findings, in order of index. A sound log has none. */
  damage: Damage[];
  /** The right content of the damaged tiles, if the entries still give the signed root. */
  repairs: StoredTile[];
  /** The stored checkpoint, if the log did not sign it. Dropping it loses nothing, since the log signs another. */
  falseCheckpoint?: string;
  /** The list of notices as it is stored and as the entries give it, if the two differ. */
  falseNoticeList?: { stored: string | undefined; right: string | undefined };
  /** The paths of the damaged lookup indexes. */
  damagedIndexes?: string[];
  /** The paths of the damaged files of the index of leaf hashes. */
  damagedRuns?: string[];
}

/** The head in each guard, by path. They must be read before the store. */
export type GuardHeads = Map<string, GuardedHead>;

export type Progress = (done: number, total: number) => void;

/** Checks the log up to the head that is latest when it starts, so a server may go on writing. */
export async function checkLog(store: Store, progress?: Progress, guards?: GuardHeads): Promise<CheckReport> {
  const check = new Check(store);
  await check.run(progress, guards).catch((error) => check.note('database', error));
  return check.report();
}

class Check {
  readonly #store: Store;
  readonly #records: RecordCache;
  readonly #keyring: Keyring;
  readonly #frontier = new Frontier();
  /** By tier: the recomputed hashes that are yet to be compared, and the index of the tile that they start. */
  readonly #pending: { index: number; hashes: Uint8Array[] }[] = [];
  readonly #damage: Damage[] = [];
  readonly #repairs: StoredTile[] = [];
  #treeSize = 0;
  #heads = 0;
  #lastTimestamp = 0;
  #entriesGiveRoot = false;
  #falseCheckpoint: string | undefined;
  #noticeList: string | undefined;
  #falseNoticeList: CheckReport['falseNoticeList'];

  constructor(store: Store) {
    this.#store = store;
    this.#records = new RecordCache(store);
    this.#keyring = new Keyring(this.#records);
  }

  async run(progress?: Progress, guards?: GuardHeads): Promise<void> {
    const { latest, noticeList } = await this.#latest();
    await this.#checkKeys(await this.#records.current());
    if (!latest) return this.#add('head', 0, 'the log holds no head');
    this.#treeSize = latest.treeSize;
    const first = await headsBetween(this.#store, -1, 0);
    // A migration and a backup from PostgreSQL start from this head, and a listing of the heads ends with it.
    if (first.length === 0) this.#add('head', 0, 'the head of size 0 is missing');
    await this.#checkHeads(first);
    while (this.#frontier.size < latest.treeSize) {
      const start = this.#frontier.size;
      const entries = await this.#store.entries(
        start,
        Math.min(ENTRIES_PER_READ, latest.treeSize - start),
        BYTES_PER_READ,
      );
      if (entries.length === 0) return this.#add('entry', start, `entry ${start} is missing`);
      await this.#checkEntries(start, entries);
      await this.#compareTiles(false);
      progress?.(this.#frontier.size, latest.treeSize);
    }
    await this.#compareTiles(true);
    const head = await this.#verified(latest);
    this.#entriesGiveRoot = head !== undefined && sameHash(head.root, this.#frontier.root());
    if (this.#damage.length === 0) await this.#checkForRollback(guards);
    if (this.#damage.length > 0 || noticeList === this.#noticeList) return;
    this.#falseNoticeList = { stored: noticeList, right: this.#noticeList };
    this.#add('notice', 0, "the record that lists the log's notices is damaged");
  }

  /** Reads the latest head with the list of notices that belongs to it. The list changes about once a second at most. */
  async #latest(): Promise<{ latest: StoredHead | undefined; noticeList: string | undefined }> {
    const readList = async (): Promise<string | undefined> => (await this.#store.records()).get(NOTICES_RECORD);
    for (;;) {
      const [noticeList, latest] = [await readList(), await this.#store.latestHead()];
      if (noticeList === (await readList())) return { latest, noticeList };
    }
  }

  /** Adds a `damaged` error to the findings. Any other error is thrown again. */
  note(kind: Damage['kind'], error: unknown, index = this.#frontier.size): void {
    if (!(error instanceof TreeringError) || error.code !== 'damaged') throw error;
    this.#add(kind, index, error.cause instanceof Error ? error.cause.message : error.message.split(';')[0]);
  }

  report(): CheckReport {
    // A leaf hash that differs from its entry is the entry's fault, unless the entries give the signed root.
    const damage = this.#damage.filter(({ kind }) => kind !== (this.#entriesGiveRoot ? 'entry' : 'tile'));
    const listed = damage.length > 0 ? damage : this.#damage;
    return {
      treeSize: this.#treeSize,
      heads: this.#heads,
      damage: listed.sort((a, b) => a.index - b.index).slice(0, MAX_LISTED),
      repairs: this.#entriesGiveRoot ? this.#repairs : [],
      falseCheckpoint: this.#falseCheckpoint,
      falseNoticeList: this.#falseNoticeList,
    };
  }

  /** A tree that is sound in itself may still lack what the log has signed in a checkpoint, or shown to a guard. */
  async #checkForRollback(guards: GuardHeads = new Map()): Promise<void> {
    // The checkpoint is read before the head, or that of a running log could be ahead.
    const { identity, texts } = await this.#records.current();
    const snapshot = await readSnapshot(tileSourceOf(this.#store), this.#keyring);
    const lacking = await conflictWithGuards(guards, snapshot, this.#records).catch((error) =>
      error.code === 'cannot_open' ? messageOf(error) : Promise.reject(error),
    );
    if (lacking) this.#add('guard', this.#treeSize, lacking);
    const record = texts.get(RECORD_NAMES.checkpoint);
    if (record === undefined) return;
    let stored: { size: number; root: Uint8Array };
    try {
      stored = readOwnCheckpoint(JSON.parse(record), readVerifierKey(identity.noteKeys[0]));
    } catch (error) {
      this.#falseCheckpoint = record;
      return this.#add('checkpoint', this.#treeSize, `the stored checkpoint is damaged: ${messageOf(error)}`);
    }
    const conflict = await conflictWith(snapshot, stored.size, stored.root);
    if (conflict) this.#add('checkpoint', stored.size, `${conflict}, as the stored checkpoint shows`);
  }

  async #checkKeys({ keys, identity }: Records): Promise<void> {
    const endorsed = await importKeys(keys[0])
      .then((first) => followEndorsements(first, { keys }, identity.raid))
      .catch(() => new Map());
    for (const { kid } of keys) {
      if (!endorsed.has(kid)) this.#add('key', 0, `the public key ${kid} or its endorsement is damaged`);
    }
    for (const key of keys) await readRetirement(key).catch((error) => this.#add('key', 0, messageOf(error)));
  }

  async #checkEntries(start: number, entries: Uint8Array[]): Promise<void> {
    const heads = await headsBetween(this.#store, start, start + entries.length);
    const roots = new Map(heads.map(({ treeSize }) => [treeSize, this.#frontier.root()]));
    for (const entry of entries) {
      this.#frontier.append(hashLeaf(entry), (level, hash) => {
        if (level % TILE_HEIGHT !== 0) return;
        this.#pending[level / TILE_HEIGHT] ??= { index: 0, hashes: [] };
        this.#pending[level / TILE_HEIGHT].hashes.push(hash);
      });
      const { size } = this.#frontier;
      if (roots.has(size)) roots.set(size, this.#frontier.root());
    }
    await this.#checkHeads(heads, roots);
    if (this.#damage.length === 0)
      this.#noticeList = await withNoticesAmong(this.#noticeList, entries, start, this.#keyring);
  }

  async #checkHeads(stored: StoredHead[], roots?: Map<number, Uint8Array>): Promise<void> {
    const heads = await Promise.all(stored.map((head) => this.#verified(head)));
    const { clockResets } = await this.#records.current();
    this.#heads += heads.length;
    for (const [i, head] of heads.entries()) {
      if (!head) continue;
      const size = stored[i].treeSize;
      if (!sameHash(head.root, roots?.get(size) ?? this.#frontier.root())) {
        this.#add('head', size, `the entries do not give the root signed at size ${size}`);
      }
      if (head.timestamp < this.#lastTimestamp) this.#add('head', size, `the head of size ${size} goes back in time`);
      this.#lastTimestamp = isMisdated(clockResets, size, head.timestamp) ? 0 : head.timestamp;
    }
  }

  async #verified(head: StoredHead): Promise<SignedHead | undefined> {
    try {
      return await this.#keyring.verify(head);
    } catch (error) {
      this.note('head', error, head.treeSize);
    }
  }

  /** Compares the tiles that are full or, at the end, all that are left. */
  async #compareTiles(isEnd: boolean): Promise<void> {
    for (const [tier, pending] of this.#pending.entries()) {
      const count = (isEnd ? Math.ceil : Math.floor)(pending.hashes.length / TILE_WIDTH);
      if (count === 0) continue;
      const hashes = concatenate(pending.hashes.splice(0, count * TILE_WIDTH));
      const stored = await this.#store.tiles(tier, pending.index, count);
      if (!agree(stored, hashes)) {
        const bytes = TILE_WIDTH * HASH_SIZE;
        for (let i = 0; i < count; i++) {
          await this.#compareTile({ tier, index: pending.index + i, hashes: hashes.slice(i * bytes, (i + 1) * bytes) });
        }
      }
      pending.index += count;
    }
  }

  async #compareTile(tile: StoredTile): Promise<void> {
    const { tier, index, hashes } = tile;
    const stored = await this.#store.tiles(tier, index, 1);
    if (agree(stored, hashes)) return;
    const firstWrong = Math.floor(
      Math.max(
        0,
        hashes.findIndex((byte, i) => byte !== stored[i]),
      ) / HASH_SIZE,
    );
    const entry = (index * TILE_WIDTH + firstWrong) * TILE_WIDTH ** tier;
    this.#add('tile', entry, `tile ${index} of tier ${tier} is damaged, above entry ${entry}`);
    if (tier === 0) this.#add('entry', entry, `entry ${entry} does not match its leaf hash`);
    if (this.#repairs.length < MAX_REPAIRS) this.#repairs.push(tile);
  }

  #add(kind: Damage['kind'], index: number, detail: string): void {
    const ofKind = this.#damage.filter((known) => known.kind === kind);
    const isKnown = ofKind.some((known) => known.detail === detail);
    if (ofKind.length < MAX_LISTED && !isKnown) this.#damage.push({ kind, index, detail });
  }
}

/** A tile that was not full may have grown since the check began. */
function agree(stored: Uint8Array, expected: Uint8Array): boolean {
  const endsFull = expected.length % (TILE_WIDTH * HASH_SIZE) === 0;
  return Buffer.compare(endsFull ? stored : stored.subarray(0, expected.length), expected) === 0;
}
