import { randomUUID } from 'node:crypto';
import pg from 'pg';
import { TreeringError } from '../../errors.js';
import {
  type Commit,
  type CommitLock,
  type PackedEntries,
  pack,
  type Store,
  type StoredHead,
  type StoredTile,
} from '../store.js';
import { CHANNEL, Connections, SILENCE_MS, unavailable } from './connection.js';
import { createSchemaSql, FORMAT_VERSION } from './schema.js';

/** Long enough to outlast a silent holder, whom the database ends by itself. */
const LOCK_WAIT_MS = SILENCE_MS + 500;
const LOCK_TRIES = 3;
/** "TRNG" */
const LOCK_CLASS = 0x54524e47;

const SAFETY = `SELECT pg_is_in_recovery() AS replica, current_setting('fsync') AS fsync, current_setting('synchronous_commit') AS commits,
  current_setting('synchronous_standby_names') AS standbys`;

interface PostgresLock extends CommitLock {
  client: pg.PoolClient;
  isCommitted: boolean;
}

/** Any number of processes may share this store. An advisory lock lets one of them commit at a time. */
export class PostgresStore implements Store {
  readonly isShared = true;
  readonly #connections: Connections;
  readonly #name: string;
  readonly #schema: string;
  readonly #lockKey: string;
  readonly #access: 'read' | 'write';
  /** Tells our own notifications from those of others. */
  readonly #id = randomUUID();
  #isClosed = false;

  constructor(url: string, schema: string, access: 'read' | 'write') {
    this.#connections = Connections.to(url);
    this.#name = schema;
    this.#schema = pg.escapeIdentifier(schema);
    this.#lockKey = `${LOCK_CLASS}, hashtext(${pg.escapeLiteral(schema)})`;
    this.#access = access;
  }

  /** Whether the log is there. Refuses a newer format and, for writing, a database that could lose a commit. */
  async exists(): Promise<boolean> {
    if (this.#access === 'write') refuseUnsafe((await this.#rows(SAFETY))[0]);
    if (
      !(await this.#rows<{ found: string | null }>('SELECT to_regclass($1) AS found', [`${this.#schema}.format`]))[0]
        .found
    )
      return false;
    const [{ version }] = await this.#rows<{ version: number }>(`SELECT version FROM ${this.#schema}.format`);
    if (version === FORMAT_VERSION) return true;
    throw new TreeringError(
      'cannot_open',
      `the database has format ${version} and this release reads format ${FORMAT_VERSION}; use a newer Treering`,
    );
  }

  /** Atomic, and fails if the log exists. */
  async create(records: Map<string, string>, head: StoredHead): Promise<void> {
    const values = [...records].map((record) => `(${record.map(pg.escapeLiteral).join(', ')})`);
    // Statements in one query share a transaction.
    await this.#rows(`${createSchemaSql(this.#name)}
      INSERT INTO ${this.#schema}.records VALUES ${values.join(', ')};
      INSERT INTO ${this.#schema}.heads VALUES (${head.treeSize}, ${pg.escapeLiteral(head.signature)})`);
  }

  async withCommitLock<T>(work: (lock: CommitLock) => Promise<T>): Promise<T> {
    const lock = await this.#takeLock();
    try {
      const result = await work(lock);
      if (!lock.isCommitted) await lock.client.query('ROLLBACK').catch((error) => Promise.reject(unavailable(error)));
      lock.client.release();
      return result;
    } catch (error) {
      // Closing the connection ends its transaction, whatever state that is in.
      lock.client.release(true);
      throw error;
    }
  }

  async commit(commit: Commit, given?: CommitLock): Promise<void> {
    if (!given) return this.withCommitLock((lock) => this.commit(commit, lock));
    const lock = given as PostgresLock;
    const { previousSize, entries, tiles, head, earlierHeads = [] } = commit;
    if (lock.isCommitted || lock.latest?.treeSize !== previousSize) {
      throw new Error(`expected to extend size ${previousSize}, but the store has ${lock.latest?.treeSize}`);
    }
    const heads = [...earlierHeads, head];
    // A commit whose wait for a synchronous replica is cancelled "succeeds", with a warning.
    let warning: string | undefined;
    const onNotice = ({ message }: { message?: string }): void => {
      warning = message;
    };
    try {
      await lock.client.query(
        `WITH tiles AS (${this.#putTilesSql()}),
           entries AS (INSERT INTO ${this.#schema}.entries
             SELECT $6::bigint + n - 1, substring($7::bytea FROM start FOR length) FROM unnest($8::int[], $9::int[]) WITH ORDINALITY AS e(start, length, n)),
           heads AS (INSERT INTO ${this.#schema}.heads SELECT * FROM unnest($10::bigint[], $11::text[])
             ON CONFLICT (tree_size) DO UPDATE SET latest_signature = excluded.signature)
         SELECT pg_notify('${CHANNEL}', $12)`,
        [
          ...tileValues(tiles),
          previousSize,
          ...packedValues(entries),
          heads.map((each) => each.treeSize),
          heads.map((each) => each.signature),
          `${this.#name} ${this.#id}`,
        ],
      );
      lock.isCommitted = true;
      await lock.client.on('notice', onNotice).query('COMMIT');
      if (warning) throw new Error(warning);
    } catch (error) {
      throw unavailable(error);
    } finally {
      lock.client.off('notice', onNotice);
    }
  }

  onCommit(listener: () => void): () => void {
    if (this.#access === 'read') return () => {};
    return this.#connections.listen(
      (payload) => payload.startsWith(`${this.#name} `) && !payload.endsWith(this.#id) && listener(),
    );
  }

  async latestHead(): Promise<StoredHead | undefined> {
    const [row] = await this.#rows<StoredHead & { replica: boolean }>(this.#latestSql());
    // During a failover, a replica that is still catching up would look like a database that has lost commits.
    if (row?.replica && this.#access === 'write')
      throw new TreeringError('unavailable', 'the database is a replica for now');
    return row && { treeSize: row.treeSize, signature: row.signature };
  }

  heads(treeSize: number, limit: number): Promise<StoredHead[]> {
    const sql = `SELECT tree_size::float8 AS "treeSize", signature FROM ${this.#schema}.heads WHERE tree_size <= $1 ORDER BY tree_size DESC LIMIT $2`;
    return this.#rows<StoredHead>(sql, [treeSize, limit]);
  }

  async firstHeadFrom(treeSize: number): Promise<StoredHead | undefined> {
    const sql = `SELECT tree_size::float8 AS "treeSize", signature FROM ${this.#schema}.heads WHERE tree_size >= $1 ORDER BY tree_size LIMIT 1`;
    return (await this.#rows<StoredHead>(sql, [treeSize]))[0];
  }

  async entries(start: number, count: number, maxBytes: number): Promise<Uint8Array[]> {
    const rows = await this.#rows<{ index: number; bytes: Uint8Array }>(
      `SELECT leaf_index::float8 AS index, bytes FROM (
         SELECT *, sum(length(bytes)) OVER (ORDER BY leaf_index) - length(bytes) AS before
         FROM ${this.#schema}.entries WHERE leaf_index >= $1 AND leaf_index < $2
       ) AS page WHERE before < $3::float8 ORDER BY leaf_index`,
      [start, start + count, maxBytes],
    );
    const gap = rows.findIndex(({ index }, i) => index !== start + i);
    return rows.slice(0, gap < 0 ? undefined : gap).map(({ bytes }) => bytes);
  }

  async tiles(tier: number, index: number, count: number): Promise<Uint8Array> {
    const sql = `SELECT string_agg(hashes, '' ORDER BY index) AS hashes FROM ${this.#schema}.tiles WHERE tier = $1 AND index >= $2 AND index < $3`;
    return (
      (await this.#rows<{ hashes: Uint8Array | null }>(sql, [tier, index, index + count]))[0].hashes ??
      new Uint8Array(0)
    );
  }

  async replaceTiles(tiles: StoredTile[]): Promise<void> {
    await this.#write(this.#putTilesSql(), tileValues(tiles));
  }

  async records(): Promise<Map<string, string>> {
    const rows = await this.#rows<{ name: string; value: string }>(`SELECT name, value FROM ${this.#schema}.records`);
    return new Map(rows.map(({ name, value }) => [name, value]));
  }

  async swapRecord(name: string, expected: string | undefined, value: string | undefined): Promise<boolean> {
    const table = `${this.#schema}.records`;
    const rows =
      expected === undefined
        ? await this.#write(`INSERT INTO ${table} VALUES ($1, $2) ON CONFLICT DO NOTHING RETURNING 1`, [name, value])
        : value === undefined
          ? await this.#write(`DELETE FROM ${table} WHERE name = $1 AND value = $2 RETURNING 1`, [name, expected])
          : await this.#write(`UPDATE ${table} SET value = $3 WHERE name = $1 AND value = $2 RETURNING 1`, [
              name,
              expected,
              value,
            ]);
    return rows.length > 0;
  }

  async close(): Promise<void> {
    if (this.#isClosed) return;
    this.#isClosed = true;
    await this.#connections.release();
  }

  async #takeLock(): Promise<PostgresLock> {
    this.#checkWritable();
    for (let tries = 1; ; tries++) {
      const client = await this.#connections.commits.connect().catch((error) => Promise.reject(unavailable(error)));
      try {
        // Each statement sees what was committed before it began, so the last sees the commit of the lock's last holder.
        const results = (await client.query(`BEGIN ISOLATION LEVEL READ COMMITTED;
          SET LOCAL idle_in_transaction_session_timeout = ${SILENCE_MS}; SET LOCAL lock_timeout = ${LOCK_WAIT_MS};
          SELECT pg_advisory_xact_lock(${this.#lockKey}); ${SAFETY}; ${this.#latestSql()}`)) as unknown as pg.QueryResult[];
        const [safety, latest] = results.slice(-2).map(({ rows }) => rows[0]);
        refuseUnsafe(safety);
        return { client, latest, isCommitted: false };
      } catch (error) {
        client.release(true);
        if ((error as { code?: string }).code !== '55P03' || tries === LOCK_TRIES) throw unavailable(error);
        await this.#evictSilentHolder();
      }
    }
  }

  /** A server that freezes halfway through sending a statement is not "idle", and no timeout would release its lock. */
  async #evictSilentHolder(): Promise<void> {
    await this.#rows(`SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid)
      WHERE locktype = 'advisory' AND granted AND (classid::int, objid::int) = (${this.#lockKey}) AND datname = current_database()
        AND wait_event_type = 'Client' AND state_change < clock_timestamp() - interval '${SILENCE_MS} milliseconds'`);
  }

  #latestSql(): string {
    return `SELECT tree_size::float8 AS "treeSize", coalesce(latest_signature, signature) AS signature, pg_is_in_recovery() AS replica
            FROM ${this.#schema}.heads ORDER BY tree_size DESC LIMIT 1`;
  }

  /** Takes `tileValues` as its first five parameters. */
  #putTilesSql(): string {
    return `INSERT INTO ${this.#schema}.tiles
            SELECT tier, index, substring($3::bytea FROM start FOR length) FROM unnest($1::int[], $2::bigint[], $4::int[], $5::int[]) AS t(tier, index, start, length)
            ON CONFLICT (tier, index) DO UPDATE SET hashes = excluded.hashes`;
  }

  #checkWritable(): void {
    if (this.#isClosed) throw new TreeringError('closed', 'the log is closed');
    if (this.#access === 'read') throw new TreeringError('read_only', 'the database was opened for reading');
  }

  #write(sql: string, values: unknown[]): Promise<unknown[]> {
    this.#checkWritable();
    return this.#rows(sql, values);
  }

  async #rows<Row = Record<string, unknown>>(sql: string, values?: unknown[]): Promise<Row[]> {
    if (this.#isClosed) throw new TreeringError('closed', 'the log is closed');
    return (await this.#connections.reads.query(sql, values).catch((error) => Promise.reject(unavailable(error)))).rows;
  }
}

function refuseUnsafe({ replica, fsync, commits, standbys }: Record<string, unknown>): void {
  if (replica) throw new TreeringError('unavailable', 'the database is a replica; serve it with --read-only');
  if (fsync === 'off' || commits === 'off') {
    throw new TreeringError(
      'cannot_open',
      `the database has ${fsync === 'off' ? 'fsync' : 'synchronous_commit'} off, so it could lose a commit and fork the log; turn it on`,
    );
  }
  if (commits === 'local' && standbys !== '') {
    throw new TreeringError(
      'cannot_open',
      'the database has synchronous_commit local, so commits would not wait for its synchronous replicas; turn it on',
    );
  }
}

/** One binary value and the places to cut it, since an array of bytea would travel as hex text. */
function packedValues({ bytes, lengths }: PackedEntries): unknown[] {
  const starts: number[] = [];
  for (let i = 0, start = 1; i < lengths.length; start += lengths[i++]) starts.push(start);
  return [Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length), `{${starts}}`, `{${lengths}}`];
}

function tileValues(tiles: StoredTile[]): unknown[] {
  return [
    tiles.map(({ tier }) => tier),
    tiles.map(({ index }) => index),
    ...packedValues(pack(tiles.map(({ hashes }) => hashes))),
  ];
}
