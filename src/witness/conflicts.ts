// Keeps the signed checkpoints that a witness refused, and the evidence of any fork that they show.
import {
  evidenceName,
  evidentPrefix,
  forkBetween,
  provedPrefix,
  type SignedTree,
  signedTree,
} from '../client/compare.js';
import { toBase64 } from '../formats/hcs27/encoding.js';
import { writeNewJson } from '../io/files.js';
import type { Database } from '../io/sqlite.js';

/**
 * Anyone can send a log's checkpoint with a false proof, so nothing here is ever replaced. The two limits hold for
 * each log, and are apart so that such requests cannot crowd out a proved fork.
 */
const [MAX_UNPROVEN, MAX_FORKS] = [1000, 100];

// Treering 0.1.0 ignores these tables, so they need no new format version.
const SCHEMA = `
  CREATE TABLE IF NOT EXISTS refused (
    origin_hash TEXT NOT NULL, size TEXT NOT NULL, root TEXT NOT NULL, checkpoint TEXT NOT NULL,
    old_checkpoint TEXT NOT NULL, path TEXT NOT NULL, PRIMARY KEY (origin_hash, size, root)) STRICT;
  CREATE TABLE IF NOT EXISTS forks (
    origin_hash TEXT NOT NULL, root TEXT NOT NULL, file TEXT NOT NULL, PRIMARY KEY (origin_hash, root)) STRICT;
`;

/** Each method must be called within the witness's transaction. `log` is the SHA-256 of a log's origin, in hex. */
export class Conflicts {
  readonly #database: Database;
  readonly #folder: string;

  constructor(database: Database, folder: string) {
    this.#database = database.exec(SCHEMA);
    this.#folder = folder;
  }

  /**
   * Compares a checkpoint with the last one cosigned, and with any refused one of its size. If that shows a fork, this
   * returns the name of the evidence file.
   */
  findFork(log: string, last: SignedTree | undefined, next: SignedTree, path: Uint8Array[]): string | undefined {
    const refused = this.#database
      .prepare('SELECT checkpoint FROM refused WHERE origin_hash = ? AND size = ?')
      .pluck()
      .all(log, String(next.treeSize)) as string[];
    // A checkpoint of size 0 is compared with itself, since that size has only one root.
    for (const old of [...(last ? [last] : []), next, ...refused.map(signedTree)]) {
      if (old.treeSize > next.treeSize) continue;
      const prefix = evidentPrefix(old.treeSize, next) ?? provedPrefix(old, next, path);
      const evidence = prefix && forkBetween(old, next, prefix);
      if (!evidence) continue;
      const root = toBase64(next.root);
      const known = this.#database
        .prepare('SELECT file FROM forks WHERE origin_hash = ? AND root = ?')
        .pluck()
        .get(log, root);
      if (known || this.#count('forks', log) >= MAX_FORKS) return known as string | undefined;
      const file = writeNewJson(this.#folder, evidenceName('fork', evidence), evidence);
      this.#database.prepare('INSERT INTO forks VALUES (?, ?, ?)').run(log, root, file);
      return file;
    }
  }

  /** Keeps a checkpoint that was not proved to extend `last`. */
  keep(log: string, last: SignedTree, { treeSize, root, signed }: SignedTree, path: Uint8Array[]): void {
    if (this.#count('refused', log) >= MAX_UNPROVEN) return;
    this.#database
      .prepare('INSERT OR IGNORE INTO refused VALUES (?, ?, ?, ?, ?, ?)')
      .run(log, String(treeSize), toBase64(root), signed, last.signed, path.map((hash) => toBase64(hash)).join('\n'));
  }

  /** Lets go of a refused checkpoint that has now been proved. */
  release(log: string, { treeSize, root }: SignedTree): void {
    this.#database
      .prepare('DELETE FROM refused WHERE origin_hash = ? AND size = ? AND root = ?')
      .run(log, String(treeSize), toBase64(root));
  }

  #count(table: 'refused' | 'forks', log: string): number {
    return this.#database.prepare(`SELECT count(*) FROM ${table} WHERE origin_hash = ?`).pluck().get(log) as number;
  }
}
