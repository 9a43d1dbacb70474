// How a PostgreSQL transaction is made as durable as the operator has asked, whatever else the settings say.
import type pg from 'pg';
import { TreeringError } from '../../errors.js';
import { rowsOf, SILENCE_MS, unavailable } from './connection.js';

/**
 * Begins a transaction whose outcome `commitDurably` can judge. The settings are fixed until it ends: a role or a
 * reload could otherwise hide the warning that `commitDurably` listens for.
 */
export const BEGIN = `BEGIN ISOLATION LEVEL READ COMMITTED, READ WRITE;
  SET LOCAL client_min_messages = warning;
  SET LOCAL idle_in_transaction_session_timeout = ${SILENCE_MS}`;

/** Reads the settings that decide durability. It also fixes `synchronous_commit` at the value that it reads. */
export const SETTINGS = `pg_is_in_recovery() AS replica, current_setting('fsync') AS fsync,
  set_config('synchronous_commit', current_setting('synchronous_commit'), true) AS commits,
  current_setting('synchronous_standby_names') AS standbys`;

export interface Settings {
  replica: boolean;
  fsync: string;
  commits: string;
  standbys: string;
}

/** Throws unless a commit on this database would be durable, and would wait for the synchronous replicas. */
export function refuseUnsafe({ replica, fsync, commits, standbys }: Settings): void {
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

/**
 * Ends a transaction that `BEGIN` began. If the wait for a synchronous replica is cancelled, PostgreSQL reports
 * success and adds only a warning. This throws instead.
 */
export async function commitDurably(client: pg.PoolClient, timeoutMs: number): Promise<void> {
  let warning: string | undefined;
  const onNotice = ({ message }: { message?: string }): void => {
    warning = message;
  };
  try {
    await rowsOf(client.on('notice', onNotice), 'COMMIT', undefined, timeoutMs);
  } finally {
    client.off('notice', onNotice);
  }
  if (warning) throw unavailable(new Error(warning));
}
