// Tells one PostgreSQL database from its copies, its replicas and its own earlier runs.
import pg from 'pg';
import type { DatabaseInstance } from '../store.js';
import { SETTINGS, type Settings } from './durability.js';

/** A managed service may withhold the functions behind these. The log then does without that one fact. */
const OPTIONAL_FACTS = {
  /** initdb chooses this number, and only a physical copy keeps it. */
  system: '(SELECT system_identifier::text FROM pg_control_system())',
  /** The name of a WAL file starts with its timeline. The control file's timeline lags behind after a promotion. */
  walFile: 'CASE WHEN NOT pg_is_in_recovery() THEN pg_walfile_name(pg_current_wal_lsn()) END',
};

/** SQLSTATEs: insufficient privilege, feature not supported, object not in prerequisite state, undefined function. */
const WITHHELD = ['42501', '0A000', '55000', '42883'];

export interface InstanceRow extends Settings {
  system: string | null;
  walFile: string | null;
  database: string;
  table: string;
  startedAt: string;
}

/** Returns the columns that give an `InstanceRow` for the log in `schema`, and the facts that are withheld. */
export async function instanceColumns(
  schema: string,
  query: (sql: string) => Promise<unknown>,
): Promise<{ columns: string; isComplete: boolean }> {
  const optional: string[] = [];
  let isComplete = true;
  for (const [name, sql] of Object.entries(OPTIONAL_FACTS)) {
    const isWithheld = await query(`SELECT ${sql}`).then(
      () => false,
      (error) => WITHHELD.includes(error.cause?.code) || Promise.reject(error),
    );
    optional.push(`${isWithheld ? 'NULL' : sql} AS "${name}"`);
    isComplete &&= !isWithheld;
  }
  // A dump gets new object ids, even if it is restored into the same database.
  const columns = `${SETTINGS}, ${optional.join(', ')},
    (SELECT oid::text FROM pg_database WHERE datname = current_database()) AS database,
    ${pg.escapeLiteral(`${schema}.heads`)}::regclass::oid::text AS table,
    extract(epoch FROM pg_postmaster_start_time())::numeric(17, 6)::text AS "startedAt"`;
  return { columns, isComplete };
}

export function instanceOf(row: InstanceRow): DatabaseInstance {
  return {
    id: `postgres/${row.system ?? 'unknown'}/${row.database}/${row.table}`,
    timeline: Number.parseInt(row.walFile?.slice(0, 8) ?? '0', 16),
    startedAt: row.startedAt,
    isSynchronous: row.standbys !== '',
    isReplica: row.replica,
  };
}
