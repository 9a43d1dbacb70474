// Faults of the machine around a log in SQLite: its files, other processes and its clock.
import { cpSync, existsSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { readPolicy } from '../../src/formats/c2sp/policy.js';
import { openSqlite } from '../../src/io/sqlite.js';
import { readGuard } from '../../src/log/safety/guard-file.js';
import { StacDatabase } from '../../src/stac/api/database.js';
import {
  copyOf,
  dishonestServer,
  expectSound,
  failure,
  jumpClock,
  payloadOf,
  recordingLogger,
  setClock,
  standIn,
  tempFolder,
  tempLog,
  tempServer,
} from '../support/logs.js';
import { noteSigner } from '../support/notes.js';
import { treering } from '../support/process.js';
import { numbered } from '../support/reference.js';

const YEAR = 365 * 86_400;
const timeOf = ({ proof }) => payloadOf(proof.rootSignature).timestamp;

async function closedLog(count, options = {}) {
  const { log, data } = await tempLog(options);
  await log.appendBatch(numbered(count));
  const checkpoint = await log.checkpoint();
  await log.close();
  return { data, checkpoint, vkey: log.identity.noteKeys[0] };
}

describe('a file that goes away under a running server', () => {
  test.each(['log.db-wal', 'log.db-shm'])(
    '%s: nothing more is acknowledged, and a kill loses nothing that was',
    async (name) => {
      const { log, data } = await tempLog();
      await log.appendBatch(numbered(40));
      rmSync(join(data, name));
      await expect(log.append({ n: 40 })).rejects.toMatchObject(
        failure('commit_failed', /deleted or replaced; restart/),
      );
      // A copy of the files is what a kill would leave.
      await expectSound(copyOf(data), 40);
      await log.close();
      expect((await (await tempLog({ data })).log.append({ n: 40 })).proof.leafIndex).toBe('40');
    },
  );

  test('the WAL of an idle log is saved with no write to prompt it', async () => {
    const { log, data } = await tempLog();
    await log.appendBatch(numbered(400));
    const { size } = statSync(join(data, 'log.db'));
    rmSync(join(data, 'log.db-wal'));
    await vi.waitUntil(() => statSync(join(data, 'log.db')).size > size, 10_000);
    await vi.waitFor(() => expectSound(copyOf(data), 400), 10_000);
  });

  test("the STAC API's WAL is watched in the same way", () => {
    const folder = tempFolder();
    const database = new StacDatabase(folder);
    onTestFinished(() => database.close());
    const set = (name) => database.atomically(() => database.sql("INSERT INTO settings VALUES (?, '')").run(name));
    set('kept');
    rmSync(join(folder, 'stac.db-wal'));
    expect(() => set('refused')).toThrow(/deleted or replaced/);
    const copy = new StacDatabase(copyOf(folder));
    onTestFinished(() => copy.close());
    expect(copy.sql('SELECT name FROM settings').all()).toEqual([{ name: 'kept' }]);
  });

  test('a guard that is deleted, or replaced by an old copy, is written again', async () => {
    const { log, data } = await tempLog();
    const guard = join(data, 'keys/guard');
    cpSync(guard, join(data, 'old'));
    for (const [size, harm] of [
      [3, () => rmSync(guard)],
      [5, () => renameSync(join(data, 'old'), guard)],
    ]) {
      harm();
      await log.appendBatch(numbered(size));
      await log.keepUp();
      await log.keepUp();
      expect(readGuard(guard).treeSize).toBe(BigInt(size));
    }
  });
});

test('a long reader does not fail the start, and writes begin when it has finished', async () => {
  const { data } = await closedLog(3);
  const reader = openSqlite(join(data, 'log.db'), { readonly: true });
  onTestFinished(() => reader.close());
  reader.exec('BEGIN').prepare('SELECT * FROM entries').get();
  const { get, post } = await tempServer({}, { data });
  expect((await get('/v1/entries/2')).status).toBe(200);
  expect(await (await post('/v1/entries', '{}')).json()).toMatchObject({
    status: 503,
    detail: expect.stringContaining('another process is reading'),
  });
  reader.exec('COMMIT');
  expect([(await post('/v1/entries', '{}')).status, existsSync(join(data, 'log.db-wal'))]).toEqual([201, true]);
});

describe('after a restore', () => {
  test('of the whole folder, a slow witness is heard before anything is signed, although a quicker one made the quorum', async () => {
    const { data, vkey } = await closedLog(3);
    const restored = copyOf(data);
    const { checkpoint } = await closedLog(10, { data });
    const [quick, slow] = [noteSigner('quick', 4), noteSigner('slow', 4)];
    const urls = [
      await standIn(async (request) => new Response(quick.line(`${(await request.text()).split('\n\n')[1]}\n`))),
      await standIn(async (_request, path) => {
        await sleep(150);
        return path === '/add-checkpoint'
          ? new Response('10\n', { status: 409, headers: { 'content-type': 'text/x.tlog.size' } })
          : new Response(checkpoint);
      }),
    ];
    const policy = readPolicy(
      `log ${vkey}\nwitness a ${quick.vkey} ${urls[0]}\nwitness b ${slow.vkey} ${urls[1]}\ngroup one any a b\nquorum one`,
    );
    const refusal = failure('cannot_open', /refusing to sign: .*has signed size 10, as the witness "slow" shows/);
    await expect(tempServer({ policy }, { data: restored })).rejects.toMatchObject(refusal);
    await expect(tempLog({ data: restored })).rejects.toMatchObject(refusal);
  });

  test('of the database, no command calls it checked or signs with it, also when only a guard elsewhere knows', async () => {
    const guard = join(tempFolder(), 'guard');
    const { data } = await closedLog(3, { guard });
    const restored = copyOf(data);
    await closedLog(5, { data, guard });
    const backup = tempFolder();
    for (const [code, ...command] of [
      [1, 'check'],
      [1, 'backup', backup],
      [2, 'keys', 'rotate'],
      [2, 'confirm-database'],
      [2, 'serve', '--port', 0],
    ]) {
      const ended = await treering([...command, '--data', restored]);
      expect([ended.code, ended.stdout + ended.stderr]).toEqual([code, expect.stringContaining('has signed size 5')]);
    }
    expect(existsSync(join(backup, 'log.db'))).toBe(false);
  });
});

test('a frozen log gets no new key', async () => {
  const data = tempFolder();
  const call = (...args) => treering([...args, '--data', data]);
  await call('logs', 'create', 'old', '--origin', 'log.example');
  await call('logs', 'freeze', 'old');
  expect(await call('keys', 'rotate', '--log', 'old')).toMatchObject({
    code: 2,
    stdout: '',
    stderr: expect.stringContaining('frozen'),
  });
  expect(JSON.parse((await call('keys', 'export', '--log', 'old')).stdout).keys).toHaveLength(1);
});

describe('a clock', () => {
  const START = 1_800_000_000;

  test('that jumps ahead or back for a moment leaves no trace, and time spent suspended counts', async () => {
    setClock(START);
    const logger = recordingLogger();
    const { log } = await tempLog({ logger });
    let n = 0;
    for (const jump of [YEAR, 0, -YEAR, 0]) {
      jumpClock(START + jump);
      await log.keepUp();
      expect(timeOf(await log.append({ n: n++ })) - START).toSatisfy((seconds) => seconds >= 0 && seconds < 60);
    }
    expect(logger.lines[0]).toMatch(/^warn: .*jumped ahead/);
    setClock(START + 86_400);
    expect(timeOf(await log.append({ n }))).toBe(START + 86_400);
  });

  test('that was ahead from the start can be reset, and the log still passes check and audit', async () => {
    setClock(START + YEAR);
    const { data } = await closedLog(3);
    setClock(START);
    const logger = recordingLogger();
    const { log, get, url } = await tempServer({}, { data, logger });
    expect(logger.lines).toContainEqual(expect.stringMatching(/^warn: .*treering reset-clock/));
    expect(timeOf(await log.append({ n: 3 }))).toBe(START + YEAR);

    const call = (...args) => treering([...args, '--data', data]);
    expect((await call('reset-clock')).stdout).toMatch(/goes back from 2028-01-15.* to 2027-01-15/);
    await log.keepUp();
    await log.keepUp();
    expect(payloadOf((await log.head()).rootSignature).timestamp).toBe(START);
    expect(timeOf(await log.append({ n: 4 }))).toBe(START);
    expect((await call('reset-clock')).stdout).toContain('needs no reset');
    expect((await (await get('/v1/info')).json()).clockResets).toEqual([
      { treeSize: '4', wrongTimestamp: START + YEAR, timestamp: START },
    ]);
    expect((await call('check')).code).toBe(0);
    const keys = join(tempFolder(), 'keys.json');
    writeFileSync(keys, JSON.stringify(await log.keys()));
    const audit = (of) => treering(['audit', '--url', of, '--keys', keys, '--state', tempFolder()]);
    expect(await audit(url)).toMatchObject({
      code: 0,
      stdout: expect.stringContaining('size 5 goes back in time; the log says'),
    });
    const silent = await dishonestServer(log);
    silent.lie = async (path, honest) =>
      path === '/v1/info' ? Response.json({ ...(await (await honest()).json()), clockResets: undefined }) : undefined;
    expect(await audit(silent.url)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('size 5 goes back in time'),
    });

    const state = tempFolder();
    const monitor = () => treering(['monitor', '--once', '--url', silent.url, '--keys', keys, '--state', state]);
    expect((await monitor()).code).toBe(0);
    // A cache that still has a head from before the reset does not make the log a liar.
    silent.lie = (path, honest) => (path === '/v1/head' ? honest('/v1/heads/4') : undefined);
    expect(await monitor()).toMatchObject({ code: 3, stdout: expect.stringContaining('lagging') });

    // The reset excuses only the heads that were wrong. Time still does not go back after it.
    setClock(START + 50);
    await log.append({ n: 5 });
    await log.close();
    setClock(START + 10);
    expect(timeOf(await (await tempLog({ data })).log.append({ n: 6 }))).toBe(START + 50);
  });
});
