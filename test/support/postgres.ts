import { execFile, execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { appendFileSync, chownSync, existsSync, mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import pg from 'pg';

const DEBIAN = '/usr/lib/postgresql';
const folders = [
  ...(existsSync(DEBIAN) ? readdirSync(DEBIAN).map((version) => `${DEBIAN}/${version}/bin`) : []),
  ...(process.env.PATH ?? '').split(':'),
];
const BIN = folders.find((folder) => existsSync(join(folder, 'initdb')));
export const hasPostgres = BIN !== undefined;

async function listening(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return server.address().port;
}

/** A private cluster on a free loopback port: a new one, or a streaming replica of another. The caller removes it. */
export async function cluster(primary?) {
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
  if (primary)
    await tool('pg_basebackup', '-d', primary.url, '--write-recovery-conf', '--checkpoint=fast', '--no-sync');
  else await tool('initdb', '--username=postgres', '--auth=trust', '--no-sync', '--encoding=UTF8', '--locale=C');
  appendFileSync(
    join(folder, 'postgresql.conf'),
    `port = ${port}\nlisten_addresses = '127.0.0.1'\nunix_socket_directories = ''\n`,
  );

  const url = `postgres://postgres@127.0.0.1:${port}/postgres`;
  let databases = 0;
  async function sql(text, database = url) {
    const client = new pg.Client(database);
    await client.connect();
    return (await client.query(text).finally(() => client.end())).rows;
  }
  const self = {
    ...{ url, port, sql },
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
  const board = { target, url: '', swallows: (_chunk) => false, close };
  const server = createServer({ noDelay: true }, (client) => {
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
  function close() {
    server.close();
    for (const socket of sockets) socket.destroy();
  }
  board.url = `postgres://postgres@127.0.0.1:${await listening(server)}/postgres`;
  return board;
}
