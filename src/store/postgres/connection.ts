import pg from 'pg';
import { messageOf, TreeringError } from '../../errors.js';
import { tlsWarning } from './tls.js';

/** A server that holds the commit lock and falls silent for this long loses it. */
export const SILENCE_MS = 3000;
/** A read that takes longer fails, so that a client gets its 503 in a few seconds. */
export const READ_MS = 4000;
/** The limit for a commit, and for a read of many megabytes. */
export const BULK_MS = 20_000;
/** A wait for a lock outlasts a silent holder, whom the database ends by itself. */
const LOCK_WAIT_MS = SILENCE_MS + 500;
const RECONNECT_MS = 1000;
export const CHANNEL = 'treering';

/** What one process keeps open to one database, however many of its logs it serves. */
export class Connections {
  static readonly #open = new Map<string, Connections>();
  /** There are two pools, because the holder of a commit lock goes on to read, and must not wait behind other commits. */
  readonly reads: pg.Pool;
  readonly commits: pg.Pool;
  readonly tlsWarning: string | undefined;
  readonly #url: string;
  readonly #config: pg.ClientConfig;
  readonly #listeners = new Set<(payload: string) => void>();
  #listening: pg.Client | undefined;
  #users = 0;

  private constructor(url: string) {
    this.#url = url;
    this.tlsWarning = tlsWarning(url);
    this.#config = {
      connectionString: url,
      application_name: 'treering',
      connectionTimeoutMillis: 5000,
      query_timeout: BULK_MS,
      keepAlive: true,
    };
    [this.reads, this.commits] = [8, 4].map((max) => {
      // The database does not notice that a client has given up on a lock, so without this such queries would pile up.
      const onConnect = (client: pg.ClientBase): Promise<unknown> => client.query(`SET lock_timeout = ${LOCK_WAIT_MS}`);
      const pool = new pg.Pool({ ...this.#config, max, onConnect, allowExitOnIdle: true });
      // A connection that breaks between queries says so by an event, which must not end the process. Its next query fails.
      return pool.on('error', () => {}).on('connect', (client) => client.on('error', () => {}));
    });
  }

  static to(url: string): Connections {
    if (!/^postgres(ql)?:\/\//.test(url))
      throw new TreeringError('invalid_argument', 'the database must be a URL that starts with postgres://');
    const connections = Connections.#open.get(url) ?? new Connections(url);
    Connections.#open.set(url, connections);
    connections.#users++;
    return connections;
  }

  /** Notifications are lost while the connection is down, so they may only hurry what would happen anyway. */
  listen(listener: (payload: string) => void): () => void {
    this.#listeners.add(listener);
    if (!this.#listening) this.#connectListener();
    return () => this.#listeners.delete(listener);
  }

  async release(): Promise<void> {
    if (--this.#users > 0) return;
    Connections.#open.delete(this.#url);
    await Promise.all([this.reads.end(), this.commits.end(), this.#listening?.end()]);
  }

  #connectListener(): void {
    const client = new pg.Client(this.#config);
    this.#listening = client;
    let isLost = false;
    const reconnect = (): void => {
      if (isLost) return;
      isLost = true;
      client.end().catch(() => {});
      setTimeout(() => this.#users > 0 && this.#connectListener(), RECONNECT_MS).unref();
    };
    client.on('error', reconnect).on('notification', ({ payload = '' }) => {
      for (const listener of this.#listeners) listener(payload);
    });
    client
      .connect()
      .then(() => client.query(`LISTEN ${CHANNEL}`))
      .catch(reconnect);
  }
}

/** The URL stays out of the message, since it may hold a password. */
export function unavailable(error: unknown): TreeringError {
  if (error instanceof TreeringError) return error;
  const { code } = error as { code?: string };
  if (code === 'XX001' || code === 'XX002')
    return new TreeringError('damaged', `the database is damaged: ${messageOf(error)}`, { cause: error });
  return new TreeringError('unavailable', `PostgreSQL failed: ${messageOf(error) || code}`, { cause: error });
}

/** Lends a connection to `work`. After an error the connection is closed, which ends its transaction in any state. */
export async function withClient<T>(pool: pg.Pool, work: (client: pg.PoolClient) => Promise<T>): Promise<T> {
  const client = await pool.connect().catch((error) => Promise.reject(unavailable(error)));
  try {
    const result = await work(client);
    client.release();
    return result;
  } catch (error) {
    client.release(true);
    throw error;
  }
}

/** Runs one or more statements, and returns the rows of the last. */
export async function rowsOf<Row>(
  client: pg.Pool | pg.PoolClient,
  text: string,
  values?: unknown[],
  timeoutMs = READ_MS,
): Promise<Row[]> {
  try {
    const results = await client.query({ text, values, query_timeout: timeoutMs } as pg.QueryConfig);
    return ([results].flat().at(-1) as pg.QueryResult).rows;
  } catch (error) {
    throw unavailable(error);
  }
}
