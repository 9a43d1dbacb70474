import { resolve } from 'node:path';
import { TreeringError } from '../formats/errors.js';
import type { HeadClaims } from '../formats/hcs27/head.js';
import type { KeyFolder } from './folder.js';
import { Guard, readGuard, writeGuard } from './guard.js';
import { conflictWith, type Snapshot } from './history.js';
import type { Logger } from './observer.js';

export const WAYS_OUT = 'Restore a newer copy of the database, or serve this one with --read-only and start a new log';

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

  /** Throws if the database lacks something that the log has signed. */
  async check(snapshot: Snapshot, raid: string, mayBeLost = false): Promise<void> {
    for (const [path, head] of this.#seen) {
      if (head.raid !== raid) throw new TreeringError('cannot_open', `the guard ${path} belongs to another log`);
      const conflict = await conflictWith(snapshot, Number(head.treeSize), head.root);
      if (conflict)
        throw new TreeringError(
          'cannot_open',
          `refusing to sign: ${conflict}, as the guard ${path} shows. ${WAYS_OUT}`,
        );
      // The database may be a copy that lacks only later signatures of the same tree. Time must still not go back.
      snapshot.head.timestamp = Math.max(snapshot.head.timestamp, head.timestamp);
    }
    if (this.#seen.size > 0 || mayBeLost) return;
    throw new TreeringError(
      'cannot_open',
      `refusing to sign: the guard ${this.#keys.guard(0)} is missing, so nothing shows that the database is the newest copy. If you are sure that it is, start once with --new-guard. If not, serve it with --read-only and start a new log`,
    );
  }

  /** Opens the guards that this server will write, making those that are missing. */
  open(seat: number, { head }: Snapshot, logger: Logger): Guard[] {
    return [...new Set([this.#keys.guard(seat), this.#extra ?? this.#keys.guard(seat)])].map((path) => {
      if (!this.#seen.has(path)) {
        writeGuard(path, head.wire.rootSignature);
        logger.warn({ guard: path }, 'started a new guard');
      }
      return new Guard(path);
    });
  }
}
