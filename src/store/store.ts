import { damaged } from './damage.js';

/** The format of a new log. Every release can write to it. */
export const FIRST_FORMAT = 1;
/** The format of a log that has rules. A release that does not know them must not write to it. */
export const NOTICES_FORMAT = 2;
/** The one record that commits write. log/rules/notice-list.ts says what it holds. */
export const NOTICES_RECORD = 'notices';

/** Says why this release cannot open a store of this format, or returns undefined if it can. */
export function unknownFormat(version: unknown): string | undefined {
  if (version === FIRST_FORMAT || version === NOTICES_FORMAT) return;
  return `has format ${version} and this release reads formats up to ${NOTICES_FORMAT}; use a newer Treering`;
}

/** A store of `NOTICES_FORMAT` that has lost the record must not pass for one without rules, so it gives no lock. */
export function expectNoticesRecord(version: unknown, record: string | undefined): void {
  if (version === NOTICES_FORMAT && record === undefined)
    throw damaged(`the log has rules, and its record "${NOTICES_RECORD}" is missing`);
}

/** The hashes in one stored tile, side by side. log/tree/tile.ts says what tiers and tiles are. */
export interface StoredTile {
  tier: number;
  index: number;
  hashes: Uint8Array;
}

export interface StoredHead {
  treeSize: number;
  /** A compact JWS */
  signature: string;
}

export interface LatestHead extends StoredHead {
  /** Is set if the store has replicas, and so a failover might still take this head back. */
  isTentative?: boolean;
}

/** Tells a database from its copies, its replicas and its own earlier runs. */
export interface DatabaseInstance {
  /** A dump has another id. A replica or a copy of the files has the same. */
  id: string;
  /** The timeline goes up when a replica is promoted, or a backup is recovered to a point in time. */
  timeline: number;
  /** When the database server started. This tells apart two servers that run on copies of the same files. */
  startedAt: string;
  /** Whether commits wait for a replica. */
  isSynchronous: boolean;
  isReplica: boolean;
}

/** Entries side by side in one array, which crosses a thread or a socket far faster than many small ones. */
export interface PackedEntries {
  bytes: Uint8Array;
  lengths: Uint32Array;
}

export interface Commit {
  /** The size that this extends, and so the index of its first entry. */
  previousSize: number;
  entries: PackedEntries;
  /** Each replaces the stored tile at its place, if there is one. */
  tiles: StoredTile[];
  /** With no entries, this becomes the latest head and the one first signed at its size is kept too. */
  head: StoredHead;
  /** For a copy of a log: the heads that it signed between `previousSize` and `head`. */
  earlierHeads?: StoredHead[];
  /** A new value for the record `NOTICES_RECORD`. The first one raises the store to `NOTICES_FORMAT`. */
  notices?: string | undefined;
}

/** The lock that gives one process the right to commit next. */
export interface CommitLock {
  /** A shared store gives its latest head here. No other process can commit until the lock is released. */
  latest?: LatestHead;
  /** The database that the commit will go to. */
  instance: DatabaseInstance;
  /** The record `NOTICES_RECORD`, as the latest commit left it. */
  notices: string | undefined;
}

/**
 * Keeps a log's bytes and knows nothing of their meaning. A write is atomic, and is durable and visible to every
 * reader when it resolves, synchronous replicas included. A write that rejects may or may not have been stored, and may
 * be visible although no replica has it.
 */
export interface Store {
  /** Whether other processes may commit too. */
  readonly isShared: boolean;
  /** What the operator should know about this set-up, as of the last call of `instance`. */
  readonly warnings: string[];
  instance(): Promise<DatabaseInstance>;
  /** Runs `work` while no other process can commit. */
  withCommitLock<T>(work: (lock: CommitLock) => Promise<T>): Promise<T>;
  /** Rejects, storing nothing, unless the latest head has `previousSize`. A commit releases its lock. */
  commit(commit: Commit, lock?: CommitLock): Promise<void>;
  /** Calls `listener` soon after most commits of other processes, until the returned function is called. */
  onCommit(listener: () => void): () => void;

  /** The head committed last. */
  latestHead(): Promise<LatestHead | undefined>;
  /** Reads the latest head, and waits until the synchronous replicas have it. On a replica it gives undefined. */
  confirmLatestHead(): Promise<StoredHead | undefined>;
  /** The heads first signed at sizes up to `treeSize`, newest first. */
  heads(treeSize: number, limit: number): Promise<StoredHead[]>;
  /** The head first signed at `treeSize` or, if none was, at the next larger size that has one. */
  firstHeadFrom(treeSize: number): Promise<StoredHead | undefined>;
  /** Up to `count` entries from `start`. Stops at a missing one, and after the one that reaches `maxBytes`. */
  entries(start: number, count: number, maxBytes: number): Promise<Uint8Array[]>;
  /** The hashes of `count` neighbouring tiles, joined in order. A missing tile adds nothing. */
  tiles(tier: number, index: number, count: number): Promise<Uint8Array>;
  /** Overwrites tiles outside a commit, for repair. */
  replaceTiles(tiles: StoredTile[]): Promise<void>;

  /** All the small named texts that describe the log: its identity, public keys and tokens. */
  records(): Promise<Map<string, string>>;
  /** Sets a record if it now holds `expected`, and returns whether it did. One of the two may be undefined, for none. */
  swapRecord(name: string, expected: string | undefined, value: string | undefined): Promise<boolean>;

  close(): Promise<void>;
}

export function pack(entries: readonly Uint8Array[]): PackedEntries {
  const lengths = new Uint32Array(entries.length);
  let total = 0;
  for (let i = 0; i < entries.length; i++) {
    lengths[i] = entries[i].length;
    total += lengths[i];
  }
  const bytes = new Uint8Array(total);
  for (let i = 0, offset = 0; i < entries.length; offset += lengths[i++]) bytes.set(entries[i], offset);
  return { bytes, lengths };
}

export function unpack({ bytes, lengths }: PackedEntries): Uint8Array[] {
  const entries: Uint8Array[] = [];
  for (let i = 0, offset = 0; i < lengths.length; offset += lengths[i++]) {
    entries.push(bytes.subarray(offset, offset + lengths[i]));
  }
  return entries;
}

/** The heads of sizes above `low` and up to `high`, oldest first. */
export async function headsBetween(store: Store, low: number, high: number): Promise<StoredHead[]> {
  const heads: StoredHead[] = [];
  for (let top = high, limit = 8; top > low; limit *= 2) {
    const page = await store.heads(top, limit);
    heads.push(...page.filter(({ treeSize }) => treeSize > low));
    top = page.length < limit ? low : Math.min(top, page[limit - 1].treeSize) - 1;
  }
  return heads.reverse();
}
