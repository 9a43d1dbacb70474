// The tables of one log, in a schema of its own. docs/storage.md describes them.
import pg from 'pg';

export const FORMAT_VERSION = 1;

export function createSchemaSql(name: string): string {
  const schema = pg.escapeIdentifier(name);
  return `
    CREATE SCHEMA IF NOT EXISTS ${schema};
    CREATE TABLE ${schema}.format (version integer NOT NULL);
    CREATE TABLE ${schema}.entries (leaf_index bigint PRIMARY KEY, bytes bytea NOT NULL);
    CREATE TABLE ${schema}.tiles (tier integer, index bigint, hashes bytea NOT NULL, PRIMARY KEY (tier, index));
    CREATE TABLE ${schema}.heads (tree_size bigint PRIMARY KEY, signature text NOT NULL, latest_signature text);
    CREATE TABLE ${schema}.records (name text PRIMARY KEY, value text NOT NULL);
    INSERT INTO ${schema}.format VALUES (${FORMAT_VERSION});`;
}

/** Gives the name of each log in the database, in order, with null for the default log. */
export const LIST_LOGS_SQL = `SELECT substring(nspname FROM '^treering_(.+)') AS name
  FROM pg_namespace JOIN pg_class ON relnamespace = pg_namespace.oid
  WHERE nspname ~ '^treering(_[a-z0-9][a-z0-9-]{0,39})?$' AND relname = 'format' ORDER BY nspname`;
