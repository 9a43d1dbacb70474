// The tables of one log, in a schema of its own. docs/storage.md describes them.
import pg from 'pg';
import { FIRST_FORMAT, NOTICES_FORMAT } from '../store.js';

export function createSchemaSql(name: string): string {
  const schema = pg.escapeIdentifier(name);
  return `
    CREATE SCHEMA IF NOT EXISTS ${schema};
    CREATE TABLE ${schema}.format (version integer NOT NULL);
    CREATE TABLE ${schema}.entries (leaf_index bigint PRIMARY KEY, bytes bytea NOT NULL);
    CREATE TABLE ${schema}.tiles (tier integer, index bigint, hashes bytea NOT NULL, PRIMARY KEY (tier, index));
    CREATE TABLE ${schema}.heads (tree_size bigint PRIMARY KEY, signature text NOT NULL, latest_signature text);
    CREATE TABLE ${schema}.records (name text PRIMARY KEY, value text NOT NULL);
    INSERT INTO ${schema}.format VALUES (${FIRST_FORMAT});`;
}

/** A transaction that commits to a log says with this which formats its program knows. */
export const DECLARE_FORMAT = `SET LOCAL treering.format = ${NOTICES_FORMAT}`;

/**
 * Raises a log to the format that has rules. A server reads the format only when it starts, so one of an older release
 * may be running. Each commit writes a head, and the trigger refuses that unless the transaction has declared the format.
 */
export function raiseFormatSql(name: string): string {
  const schema = pg.escapeIdentifier(name);
  return `
    UPDATE ${schema}.format SET version = ${NOTICES_FORMAT};
    CREATE OR REPLACE FUNCTION ${schema}.refuse_old_release() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
      IF current_setting('treering.format', true) = '${NOTICES_FORMAT}' THEN RETURN NULL; END IF;
      RAISE 'the log now has format ${NOTICES_FORMAT}, which this release cannot write; use a newer Treering';
    END $$;
    CREATE TRIGGER refuse_old_release BEFORE INSERT ON ${schema}.heads EXECUTE FUNCTION ${schema}.refuse_old_release()`;
}

/** Gives the name of each log in the database, in order, with null for the default log. */
export const LIST_LOGS_SQL = `SELECT substring(nspname FROM '^treering_(.+)') AS name
  FROM pg_namespace JOIN pg_class ON relnamespace = pg_namespace.oid
  WHERE nspname ~ '^treering(_[a-z0-9][a-z0-9-]{0,39})?$' AND relname = 'format' ORDER BY nspname`;
