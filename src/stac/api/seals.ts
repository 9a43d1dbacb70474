import type { Client } from '../../client/client.js';
import { sleep } from '../../client/transport.js';
import { messageOf, quote, TreeringError } from '../../errors.js';
import { decodeHead } from '../../formats/hcs27/head.js';
import { revokedIn, trustKeys } from '../../formats/hcs27/key-chain.js';
import type { Logger } from '../../logger.js';
import { SEAL } from '../../verify/seal.js';
import { stacEntry } from '../../verify/stac.js';
import type { CollectionRow } from './collections.js';
import type { StacDatabase } from './database.js';

const POLL_MS = 200;
const RETRY_MS = 2000;

/**
 * The seals of collections' roots. Unsealed roots are queued in the database, so neither a restart nor an outage of the
 * log loses one.
 */
export class Seals {
  readonly #database: StacDatabase;

  constructor(database: StacDatabase) {
    this.#database = database;
  }

  latestRoot({ key }: CollectionRow): string | undefined {
    return this.#database
      .sql<{ root: string }>(
        'SELECT root FROM roots WHERE collection = ? AND seal IS NOT NULL ORDER BY key DESC LIMIT 1',
      )
      .get(key)?.root;
  }

  /** A root's seal, as JSON text. */
  of({ key }: CollectionRow, root: string): string {
    const seal = this.#database
      .sql<{ seal: string | null }>('SELECT seal FROM roots WHERE collection = ? AND root = ?')
      .get(key, root)?.seal;
    if (seal) return seal;
    throw new TreeringError('not_found', `the root ${quote(root)} has no seal`);
  }

  /** Seals each new root, in order, until `signal` aborts. It also renews the seals of keys that were revoked by its start. */
  async keepSealing(log: Client, logger: Logger, signal: AbortSignal): Promise<void> {
    let hasCheckedKeys = false;
    for (let failure: string | undefined; !signal.aborted; await sleep(failure ? RETRY_MS : POLL_MS, signal)) {
      try {
        if (!hasCheckedKeys) await this.#dropRevoked(log);
        hasCheckedKeys = true;
        await this.#sealWaiting(log);
        failure = undefined;
      } catch (error) {
        if (!signal.aborted && failure !== messageOf(error))
          logger.warn({ reason: messageOf(error) }, 'cannot seal; will try again');
        failure = messageOf(error);
      }
    }
  }

  /** A root that has lost its seal is queued again, and the log answers with a new proof of the entry that it has. */
  async #dropRevoked(log: Client): Promise<void> {
    const sealed = this.#database.sql<{ key: number; signature: string }>(
      "SELECT key, seal ->> '$.proof.rootSignature' AS signature FROM roots WHERE signature IS NOT NULL",
    );
    if (!sealed.get()) return;
    // The latest head makes the client follow the log's rotations.
    await log.head();
    const revoked = revokedIn(await trustKeys(await log.keys()));
    if (revoked.length === 0) return;
    const dropped: number[] = [];
    for (const { key, signature } of sealed.iterate())
      if (revoked.includes(decodeHead(signature).kid)) dropped.push(key);
    this.#database.atomically(() => {
      for (const key of dropped) this.#database.sql('UPDATE roots SET seal = NULL WHERE key = ?').run(key);
    });
  }

  async #sealWaiting(log: Client): Promise<void> {
    const waiting = this.#database
      .sql<{ key: number; id: string; root: string; size: number }>(
        'SELECT r.key, c.id, r.root, r.size FROM roots r JOIN collections c ON c.key = r.collection WHERE seal IS NULL ORDER BY r.key LIMIT 1000',
      )
      .all();
    if (waiting.length === 0) return;
    const entries = waiting.map(({ id, root, size }) => stacEntry(id, root, size));
    const receipts = await log.appendBatch(entries);
    this.#database.atomically(() => {
      for (const [i, { key }] of waiting.entries()) {
        this.#database
          .sql('UPDATE roots SET seal = ? WHERE key = ?')
          .run(JSON.stringify({ type: SEAL, entry: entries[i], proof: receipts[i].proof }), key);
      }
    });
  }
}
