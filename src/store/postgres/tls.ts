import type { ConnectionOptions } from 'node:tls';
import pg from 'pg';

const THIS_MACHINE = /^(\/|localhost$|127(\.\d+){3}$|\[?::1\]?$)/i;

/** Returns a warning if the URL leads to another machine, and does not check by TLS which machine that is. */
export function tlsWarning(url: string): string | undefined {
  // The client works out the settings from the URL and the PG* variables. It connects only when it is told to.
  const { host, ssl } = new pg.Client(url) as unknown as { host: string; ssl: boolean | ConnectionOptions };
  const isVerified = ssl === true || (ssl && ssl.rejectUnauthorized !== false && !ssl.checkServerIdentity);
  if (isVerified || THIS_MACHINE.test(host)) return;
  return `the database on ${host} is reached without ${ssl ? 'verifying its certificate' : 'TLS'}, so others on the network could read or replace it. Add sslmode=verify-full to its URL, and sslrootcert=FILE for a private authority`;
}
