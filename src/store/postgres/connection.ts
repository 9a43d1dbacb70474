import pg from 'pg';
import { messageOf, TreeringError } from '../../errors.js';

/** A server that holds the commit lock and falls silent for this long loses it. */
export const SILENCE_MS = 3000;
const QUERY_MS = 20_000;
const RECONNECT_MS = 1000;
export const CHANNEL = 'treering';

/** What one process keeps open to one database, however many of its logs it serves. */
export class Connections {
  static readonly #open = new Map<string, Connections>();
  /** There are two pools, because the holder of a commit lock goes on to read, and must not wait behind other commits. */
  readonly reads: pg.Pool;
  readonly commits: pg.Pool;
  readonly #url: string;
  readonly #config: pg.ClientConfig;
  readonly #listeners = new Set<(payload: string) => void>();
  #listening: pg.Client | undefined;
  #users = 0;

  private constructor(url: string) {
    this.#url = url;
    this.#config = {
      connectionString: url,
      application_name: 'treering',
      connectionTimeoutMillis: 5000,
      query_timeout: QUERY_MS,
      keepAlive: true,
    };
    [this.reads, this.commits] = [8, 4].map((max) => {
      const pool = new pg.Pool({ ...this.#config, max, allowExitOnIdle: true });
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
