import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { TreeringError } from '../../errors.js';
import type { HeadClaims } from '../../formats/hcs27/head.js';
import { writeDurably } from '../../io/files.js';
import type { Logger } from '../../logger.js';
import type { KeyFolder } from '../keys/key-folder.js';
import type { RecordCache } from '../records/records.js';
import { conflictWith, type Snapshot } from '../tree/snapshot.js';
import { GuardFile, readGuard, writeGuard } from './guard-file.js';
import { RECOVERY_ADVICE } from './halt.js';

/** What a folder's guards have seen. Read them before the database, or a running server's guard could be ahead of it. */
export class Guards {
  readonly #seen = new Map<string, HeadClaims>();
  readonly #extra: string | undefined;
  readonly #keys: KeyFolder;

  constructor(keys: KeyFolder, extra: string | undefined) {
    this.#keys = keys;
    this.#extra = extra && resolve(extra);
    for (const path of [...keys.guardFiles(), ...(this.#extra ? [this.#extra] : [])]) {
      const head = readGuard(path);
      if (head) this.#seen.set(path, head);
    }
  }

  /** What the log has signed, and the database lacks. */
  async conflictWith(snapshot: Snapshot, records: RecordCache): Promise<string | undefined> {
    for (const [path, { raid, kid, treeSize, root }] of this.#seen) {
      const { identity, keys } = await records.withKey(kid);
      if (raid !== identity.raid) return `the guard ${path} belongs to another log`;
      const conflict = await conflictWith(snapshot, Number(treeSize), root);
      if (conflict) return `${conflict}, as the guard ${path} shows`;
      if (!keys.some((key) => key.kid === kid))
        return `the database is from before the rotation to the key ${kid}, as the guard ${path} shows`;
    }
  }

  /** Throws unless the guards show that the database may sign. */
  async check(snapshot: Snapshot, records: RecordCache, mayBeLost = false): Promise<void> {
    const conflict = await this.conflictWith(snapshot, records);
    if (conflict) throw new TreeringError('cannot_open', `refusing to sign: ${conflict}. ${RECOVERY_ADVICE}`);
    // The database may be a copy that lacks only later signatures of the same tree. Time must still not go back.
    for (const { timestamp } of this.#seen.values())
      snapshot.head.timestamp = Math.max(snapshot.head.timestamp, timestamp);
    const lost = mayBeLost ? undefined : this.#lostGuard();
    if (lost === undefined) return;
    throw new TreeringError(
      'cannot_open',
      `refusing to sign: the guard ${lost} is missing, so it cannot show that the database is the newest copy. If you are sure that it is, start once with --new-guard. If not, serve it with --read-only and start a new log`,
    );
  }

  /** A disk that is not mounted must not pass for a guard that is used for the first time. */
  #lostGuard(): string | undefined {
    const extra = this.#extra;
    if (extra && !this.#seen.has(extra) && existsSync(this.#keys.guardMark(extra))) return extra;
    return this.#seen.size === 0 ? this.#keys.guard(0) : undefined;
  }

  /** Opens the guards that this server will write, making those that are missing. */
  open(slot: number, { head }: Snapshot, logger: Logger): GuardFile[] {
    return [...new Set([this.#keys.guard(slot), this.#extra ?? this.#keys.guard(slot)])].map((path) => {
      if (!this.#seen.has(path)) {
        writeGuard(path, head.wire.rootSignature);
        logger.warn({ guard: path }, 'started a new guard');
      }
      const mark = path === this.#extra ? this.#keys.guardMark(path) : undefined;
      if (mark && !existsSync(mark)) writeDurably(mark, `${path}\n`);
      return new GuardFile(path);
    });
  }
}
