import { randomUUID } from 'node:crypto';
import pg from 'pg';
import { TreeringError } from '../../errors.js';
import {
  type Commit,
  type CommitLock,
  type DatabaseInstance,
  expectNoticesRecord,
  type LatestHead,
  NOTICES_FORMAT,
  NOTICES_RECORD,
  type PackedEntries,
  pack,
  type Store,
  type StoredHead,
  type StoredTile,
  unknownFormat,
} from '../store.js';
import { BULK_MS, CHANNEL, Connections, READ_MS, rowsOf, SILENCE_MS, withClient } from './connection.js';
import { BEGIN, commitDurably, refuseUnsafe, SETTINGS, type Settings } from './durability.js';
import { type InstanceRow, instanceColumns, instanceOf } from './instance.js';
import { createSchemaSql, DECLARE_FORMAT, LIST_LOGS_SQL, raiseFormatSql } from './schema.js';

const LOCK_TRIES = 3;
/** "TRNG" */
const LOCK_CLASS = 0x54524e47;
/** A read of more than this may take `BULK_MS`. */
const BULK_BYTES = 1024 * 1024;

const WARNINGS = {
  asynchronous:
    'the database has replicas, but commits do not wait for any, so a failover can lose acknowledged entries. Set synchronous_standby_names',
  withheld:
    'the database withholds pg_control_system() or pg_current_wal_lsn(), so a copy of it or an asynchronous failover may go unnoticed',
};

interface PostgresLock extends CommitLock {
  client: pg.PoolClient;
  isCommitted: boolean;
}

type HeadRow = StoredHead & { isTentative: boolean; replica: boolean };

/** Returns the names of the logs in a database. The default log's is undefined. */
export async function listLogs(url: string): Promise<(string | undefined)[]> {
  const connections = Connections.to(url);
  const rows = await rowsOf<{ name: string | null }>(connections.reads, LIST_LOGS_SQL).finally(() =>
    connections.release(),
  );
  return rows.map(({ name }) => name ?? undefined);
}

/** Any number of processes may share this store. An advisory lock lets one of them commit at a time. */
export class PostgresStore implements Store {
  readonly isShared = true;
  readonly #connections: Connections;
  readonly #name: string;
  readonly #schema: string;
  readonly #lockKey: string;
  readonly #access: 'read' | 'write';
  #instanceSql = { columns: '', isComplete: true };
  #hasOnlyAsynchronousReplicas = false;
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
    if (this.#access === 'write') refuseUnsafe((await this.#rows<Settings>(`SELECT ${SETTINGS}`))[0]);
    const [{ found }] = await this.#rows<{ found: unknown }>('SELECT to_regclass($1) AS found', [
      `${this.#schema}.format`,
    ]);
    if (!found) return false;
    const [{ version }] = await this.#rows<{ version: number }>(`SELECT version FROM ${this.#schema}.format`);
    const refusal = unknownFormat(version);
    if (refusal) throw new TreeringError('cannot_open', `the database ${refusal}`);
    this.#instanceSql = await instanceColumns(this.#schema, (sql) => this.#rows(sql));
    return true;
  }

  /** Creates the log in one transaction, which fails if the log exists. */
  async create(records: Map<string, string>, head: StoredHead): Promise<void> {
    const values = [...records].map((record) => `(${record.map(pg.escapeLiteral).join(', ')})`);
    const sql = `${createSchemaSql(this.#name)}
      INSERT INTO ${this.#schema}.records VALUES ${values.join(', ')};
      INSERT INTO ${this.#schema}.heads VALUES (${head.treeSize}, ${pg.escapeLiteral(head.signature)})`;
    await this.#write(sql, undefined, BULK_MS);
  }

  get warnings(): string[] {
    return [
      this.#connections.tlsWarning,
      this.#hasOnlyAsynchronousReplicas && WARNINGS.asynchronous,
      !this.#instanceSql.isComplete && WARNINGS.withheld,
    ].filter((warning) => typeof warning === 'string');
  }

  async instance(): Promise<DatabaseInstance> {
    // Any role may count the rows of pg_stat_get_wal_senders(), although it sees little of each.
    const [row] = await this.#rows<InstanceRow & { hasReplicas: boolean }>(
      `SELECT ${this.#instanceSql.columns}, EXISTS (SELECT FROM pg_stat_get_wal_senders()) AS "hasReplicas"`,
    );
    this.#refuseReplica(row);
    this.#hasOnlyAsynchronousReplicas = row.hasReplicas && row.standbys === '';
    return instanceOf(row);
  }

  async withCommitLock<T>(work: (lock: CommitLock) => Promise<T>): Promise<T> {
    this.#checkWritable();
    for (let tries = 1; ; tries++) {
      let lock: PostgresLock | undefined;
      try {
        return await withClient(this.#connections.commits, async (client) => {
          lock = await this.#takeLock(client);
          const result = await work(lock);
          if (!lock.isCommitted) await rowsOf(client, 'ROLLBACK');
          return result;
        });
      } catch (error) {
        const isLockTimeout = !lock && (error as { cause?: { code?: string } }).cause?.code === '55P03';
        if (!isLockTimeout || tries === LOCK_TRIES) throw error;
        await this.#evictSilentHolder();
      }
    }
  }

  async commit(commit: Commit, given?: CommitLock): Promise<void> {
    if (!given) return this.withCommitLock((lock) => this.commit(commit, lock));
    const lock = given as PostgresLock;
    const { previousSize, entries, tiles, head, earlierHeads = [], notices } = commit;
    if (lock.isCommitted || lock.latest?.treeSize !== previousSize) {
      throw new Error(`expected to extend size ${previousSize}, but the store has ${lock.latest?.treeSize}`);
    }
    const heads = [...earlierHeads, head];
    await rowsOf(
      lock.client,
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
      BULK_MS,
    );
    if (notices !== undefined) await this.#putNotices(lock.client, notices);
    lock.isCommitted = true;
    await commitDurably(lock.client, BULK_MS);
  }

  onCommit(listener: () => void): () => void {
    if (this.#access === 'read') return () => {};
    return this.#connections.listen(
      (payload) => payload.startsWith(`${this.#name} `) && !payload.endsWith(this.#id) && listener(),
    );
  }

  async latestHead(): Promise<LatestHead | undefined> {
    const [row] = await this.#rows<HeadRow>(this.#latestSql());
    if (row) this.#refuseReplica(row);
    return latestHeadOf(row);
  }

  /**
   * A replica takes the WAL in order. So when a transaction that read a head and then wrote to the WAL is confirmed,
   * the replicas have that head too. A logical message is the smallest such write, and any role may send one.
   */
  confirmLatestHead(): Promise<StoredHead | undefined> {
    return withClient(this.#connections.reads, async (client) => {
      const [settings] = await rowsOf<Settings>(client, `SELECT ${SETTINGS}`);
      this.#refuseReplica(settings);
      if (settings.replica) return;
      // While the replica is down, a transaction goes on waiting after its client has left. The lock keeps that to one.
      const [row] = await rowsOf<HeadRow>(
        client,
        `${BEGIN}; SET LOCAL synchronous_commit = ${settings.commits.startsWith('remote_') ? settings.commits : 'on'};
         SELECT pg_advisory_xact_lock(${LOCK_CLASS + 1}, hashtext('${this.#id}')); SELECT pg_logical_emit_message(true, '${CHANNEL}', '');
         ${this.#latestSql()}`,
      );
      await commitDurably(client, READ_MS);
      return row && { treeSize: row.treeSize, signature: row.signature };
    });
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
      maxBytes > BULK_BYTES ? BULK_MS : READ_MS,
    );
    const gap = rows.findIndex(({ index }, i) => index !== start + i);
    return rows.slice(0, gap < 0 ? undefined : gap).map(({ bytes }) => bytes);
  }

  async tiles(tier: number, index: number, count: number): Promise<Uint8Array> {
    const sql = `SELECT string_agg(hashes, '' ORDER BY index) AS hashes FROM ${this.#schema}.tiles WHERE tier = $1 AND index >= $2 AND index < $3`;
    const timeoutMs = count * 512 > BULK_BYTES ? BULK_MS : READ_MS;
    const [{ hashes }] = await this.#rows<{ hashes: Uint8Array | null }>(sql, [tier, index, index + count], timeoutMs);
    return hashes ?? new Uint8Array(0);
  }

  async replaceTiles(tiles: StoredTile[]): Promise<void> {
    await this.#write(this.#putTilesSql(), tileValues(tiles), BULK_MS);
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

  async #takeLock(client: pg.PoolClient): Promise<PostgresLock> {
    // Each statement sees what was committed before it began, so the last sees the commit of the lock's last holder.
    const sql = `${BEGIN}; ${DECLARE_FORMAT}; SELECT pg_advisory_xact_lock(${this.#lockKey});
      SELECT ${this.#instanceSql.columns}, "treeSize", signature, "isTentative",
        (SELECT value FROM ${this.#schema}.records WHERE name = '${NOTICES_RECORD}') AS notices,
        (SELECT version FROM ${this.#schema}.format) AS format
      FROM (SELECT) AS one LEFT JOIN (${this.#latestSql()}) AS latest ON true`;
    const [row] = await rowsOf<InstanceRow & HeadRow & { notices: string | null; format: number }>(
      client,
      sql,
      undefined,
      BULK_MS,
    );
    refuseUnsafe(row);
    expectNoticesRecord(row.format, row.notices ?? undefined);
    return {
      client,
      latest: latestHeadOf(row),
      instance: instanceOf(row),
      notices: row.notices ?? undefined,
      isCommitted: false,
    };
  }

  async #putNotices(client: pg.PoolClient, notices: string): Promise<void> {
    const [{ version }] = await rowsOf<{ version: number }>(
      client,
      `WITH put AS (INSERT INTO ${this.#schema}.records VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET value = excluded.value)
       SELECT version FROM ${this.#schema}.format`,
      [NOTICES_RECORD, notices],
    );
    if (version < NOTICES_FORMAT) await rowsOf(client, raiseFormatSql(this.#name));
  }

  /** During a failover, a replica that is still catching up would look to a writer like a database that lost commits. */
  #refuseReplica({ replica }: { replica: boolean }): void {
    if (replica && this.#access === 'write')
      throw new TreeringError('unavailable', 'the database is a replica for now');
  }

  /** A server that freezes halfway through sending a statement is not "idle", and no timeout would release its lock. */
  async #evictSilentHolder(): Promise<void> {
    await this.#rows(`SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid)
      WHERE locktype = 'advisory' AND granted AND (classid::int, objid::int) = (${this.#lockKey}) AND datname = current_database()
        AND wait_event_type = 'Client' AND state_change < clock_timestamp() - interval '${SILENCE_MS} milliseconds'`);
  }

  #latestSql(): string {
    return `SELECT tree_size::float8 AS "treeSize", coalesce(latest_signature, signature) AS signature, pg_is_in_recovery() AS replica,
              pg_is_in_recovery() OR current_setting('synchronous_standby_names') <> '' AS "isTentative"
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

  /** Runs statements in a transaction of their own, with the same care as a commit. */
  #write(sql: string, values?: unknown[], timeoutMs = READ_MS): Promise<unknown[]> {
    this.#checkWritable();
    // The holder of a commit lock may write a record, so this must not wait for a connection of the commits' pool.
    return withClient(this.#connections.reads, async (client) => {
      refuseUnsafe((await rowsOf<Settings>(client, `${BEGIN}; SELECT ${SETTINGS}`))[0]);
      const rows = await rowsOf(client, sql, values, timeoutMs);
      await commitDurably(client, timeoutMs);
      return rows;
    });
  }

  async #rows<Row>(sql: string, values?: unknown[], timeoutMs?: number): Promise<Row[]> {
    if (this.#isClosed) throw new TreeringError('closed', 'the log is closed');
    return rowsOf(this.#connections.reads, sql, values, timeoutMs);
  }
}

function latestHeadOf(row: HeadRow | undefined): LatestHead | undefined {
  if (!row?.signature) return;
  const { treeSize, signature, isTentative } = row;
  return isTentative ? { treeSize, signature, isTentative } : { treeSize, signature };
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
