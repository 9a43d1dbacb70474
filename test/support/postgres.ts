import { execFile, execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { appendFileSync, chownSync, existsSync, mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import pg from 'pg';
import { vi } from 'vitest';

const DEBIAN = '/usr/lib/postgresql';
const folders = [
  ...(existsSync(DEBIAN) ? readdirSync(DEBIAN).map((version) => `${DEBIAN}/${version}/bin`) : []),
  ...(process.env.PATH ?? '').split(':'),
];
const BIN = folders.find((folder) => existsSync(join(folder, 'initdb')));
export const hasPostgres = BIN !== undefined;

export const SOON = { timeout: 60_000, interval: 100 };

async function listening(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return server.address().port;
}

/**
 * A private cluster on a free loopback port: a new one, or a streaming replica of another that goes by the name `role`.
 * A "clone" is a copy of the other's files that runs by itself. The caller removes it.
 */
export async function cluster(primary?, role = 'replica') {
  // PostgreSQL refuses to run as root.
  const idOf = (flag) => Number(execFileSync('id', [flag, 'postgres']));
  const user = process.getuid() === 0 ? { uid: idOf('-u'), gid: idOf('-g') } : undefined;
  const folder = mkdtempSync(join(tmpdir(), 'treering-postgres-'));
  if (user) chownSync(folder, user.uid, user.gid);
  const tool = (name, ...args) =>
    promisify(execFile)(join(BIN, name), ['-D', folder, ...args], { ...user, cwd: folder });
  const probe = createServer();
  const port = await listening(probe);
  probe.close();
  const follow = role === 'clone' ? [] : ['--write-recovery-conf'];
  if (primary) await tool('pg_basebackup', '-d', primary.url, ...follow, '--checkpoint=fast', '--no-sync');
  else await tool('initdb', '--username=postgres', '--auth=trust', '--no-sync', '--encoding=UTF8', '--locale=C');
  appendFileSync(
    join(folder, 'postgresql.conf'),
    `port = ${port}\nlisten_addresses = '127.0.0.1'\nunix_socket_directories = ''\ncluster_name = '${role}'\n`,
  );

  const url = `postgres://postgres@127.0.0.1:${port}/postgres`;
  let databases = 0;
  async function sql(text, database = url) {
    const client = new pg.Client(database);
    await client.connect();
    return (await client.query(text).finally(() => client.end())).rows;
  }
  const self = {
    ...{ url, port, sql, folder, user },
    start: () => tool('pg_ctl', 'start', '--wait', '--log', join(folder, 'log')),
    /** Without a checkpoint, as in a crash. */
    crash: () => tool('pg_ctl', 'stop', '--mode=immediate'),
    promote: () => tool('pg_ctl', 'promote', '--wait'),
    async set(name, value) {
      await sql(`ALTER SYSTEM SET ${name} = '${value}'`);
      await sql('SELECT pg_reload_conf(), pg_sleep(0.2)');
    },
    async newDatabase() {
      const name = `log${++databases}`;
      await sql(`CREATE DATABASE ${name}`);
      return url.replace(/postgres$/, name);
    },
    /** Copies a database with pg_dump, and returns the copy's URL. */
    async dumpAndRestore(database) {
      const copy = await self.newDatabase();
      await promisify(execFile)('sh', ['-c', '"$0/pg_dump" "$1" | "$0/psql" -q "$2"', BIN, database, copy]);
      return copy;
    },
    /** Lets this replica take in all that the primary has now, and nothing more. */
    async detachFrom(source) {
      const [{ lsn }] = await source.sql('SELECT pg_current_wal_lsn() AS lsn');
      await vi.waitUntil(async () => (await sql(`SELECT pg_last_wal_replay_lsn() >= '${lsn}' AS is`))[0].is, SOON);
      await self.set('primary_conninfo', '');
      await vi.waitUntil(async () => (await sql('SELECT 1 FROM pg_stat_wal_receiver')).length === 0, SOON);
    },
    async remove() {
      await self.crash().catch(() => {});
      rmSync(folder, { recursive: true, force: true });
    },
  };
  await self.start();
  return self;
}

/** One address in front of whichever cluster is `target`. `swallows(chunk)` may silence a connection for good. */
export async function switchboard(target) {
  const sockets = new Set();
  const board = { target, url: '', swallows: (_chunk) => false, close, cutOver };
  const server = createServer({ noDelay: true }, (client) => {
    if (!board.target) return client.destroy();
    const upstream = connect({ port: board.target.port, host: '127.0.0.1', noDelay: true });
    let isSilent = false;
    client.on('data', (chunk) => {
      if (isSilent) return;
      isSilent = board.swallows(chunk);
      upstream.write(isSilent ? chunk.subarray(0, -20) : chunk);
    });
    upstream.pipe(client);
    for (const socket of [client, upstream]) {
      sockets.add(socket);
      socket.on('error', () => {}).on('close', () => [client.destroy(), upstream.destroy()]);
    }
  });
  /** Ends every connection, and sends new ones to `next`, or nowhere. */
  function cutOver(next) {
    board.target = next;
    for (const socket of sockets) socket.destroy();
  }
  function close() {
    server.close();
    for (const socket of sockets) socket.destroy();
  }
  board.url = `postgres://postgres@127.0.0.1:${await listening(server)}/postgres`;
  return board;
}
