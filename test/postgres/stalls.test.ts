import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { afterAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { openLog } from '../../src/index.js';
import { tlsWarning } from '../../src/store/postgres/tls.js';
import { expectSound, failure, storeOf, tempFolder, tempLog, tempServer } from '../support/logs.js';
import { cluster, hasPostgres, SOON, switchboard } from '../support/postgres.js';

const postgres = hasPostgres ? await cluster() : undefined;
afterAll(() => postgres?.remove());

describe.skipIf(!hasPostgres)('a database that stalls', () => {
  test('until a server has lost its lock does not halt the log', async () => {
    const [database, data] = [await postgres.newDatabase(), tempFolder()];
    const [{ log: slow }, { log: other }] = [await tempLog({ data, database }), await tempLog({ data, database })];
    const store = storeOf(slow);
    const withCommitLock = store.withCommitLock.bind(store);
    vi.spyOn(store, 'withCommitLock').mockImplementationOnce((work) =>
      withCommitLock(async (lock) => {
        // The other server gets the lock once the database has ended this silent transaction.
        await other.append({ n: 0 });
        await slow.refresh();
        return work(lock);
      }),
    );
    await expect(slow.append({ n: 1 })).rejects.toMatchObject(failure('commit_failed'));
    expect((await slow.append({ n: 1 })).proof.leafIndex).toBe('1');
    await expectSound(data, 2, database);
  });

  test('makes reads fail with 503 before the limit for commits, and they recover with it', async () => {
    const board = await switchboard(postgres);
    onTestFinished(() => board.close());
    const database = (await postgres.newDatabase()).replace(`:${postgres.port}`, `:${new URL(board.url).port}`);
    const { log, get } = await tempServer({}, { database });
    await log.append({ n: 0 });
    board.swallows = () => true;
    const paths = ['/v1/head', '/v1/entries/0', '/v1/proofs/inclusion/0', '/checkpoint'];
    const answers = await Promise.all(paths.map(async (path) => (await get(path)).json()));
    expect(answers).toMatchObject(
      paths.map(() => ({ status: 503, detail: expect.stringContaining('does not answer') })),
    );
    expect([(await get('/metrics')).status, (await get('/healthz')).status]).toEqual([200, 200]);
    board.swallows = () => false;
    await vi.waitUntil(async () => (await get('/v1/entries/0')).ok, SOON);
  });
});

describe('TLS to the database', () => {
  test.each([
    ['postgres://db.example/log', /without TLS/],
    ['postgres://localhost/log?host=db.example&sslmode=disable', /db.example is reached without TLS/],
    ['postgres://db.example/log?sslmode=no-verify', /without verifying/],
    ['postgres://db.example/log?sslmode=require&uselibpqcompat=true', /without verifying/],
    ['postgres://127.0.0.1.db.example/log', /without TLS/],
    ['postgres://db.example/log?sslmode=verify-full', /^$/],
    ['postgres://127.0.0.1/log', /^$/],
    ['postgres://[::1]/log', /^$/],
    ['postgres:///log?host=/run/postgresql', /^$/],
  ])('%s gets the warning %s', (url, warning) => {
    expect(tlsWarning(url) ?? '').toMatch(warning);
  });

  test.skipIf(!hasPostgres)('with the URL from the docs accepts the right certificate, and no other', async () => {
    const secure = await cluster();
    onTestFinished(() => secure.remove());
    const other = tempFolder();
    for (const cwd of [secure.folder, other]) {
      const request =
        'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost -addext subjectAltName=DNS:localhost';
      const user = cwd === other ? {} : secure.user;
      execFileSync('openssl', `${request} -keyout server.key -out server.crt`.split(' '), {
        cwd,
        ...user,
        stdio: 'ignore',
      });
    }
    await secure.set('ssl', 'on');
    const urlWith = (folder) =>
      `${secure.url.replace('127.0.0.1', 'localhost')}?sslmode=verify-full&sslrootcert=${join(folder, 'server.crt')}`;
    await expect(openLog({ data: tempFolder(), database: urlWith(other) })).rejects.toMatchObject(
      failure('unavailable', /certificate/),
    );
    await (await tempLog({ database: urlWith(secure.folder) })).log.append({});
    const sessions = await secure.sql(
      "SELECT DISTINCT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'treering'",
    );
    expect(sessions).toEqual([{ ssl: true }]);
  });
});
