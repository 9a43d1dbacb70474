import {
  chownSync,
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { openLog } from '../../src/index.js';
import { createNamedLog } from '../../src/log/admin/named-logs.js';
import { rotateKey } from '../../src/log/keys/rotate.js';
import { DataFolder } from '../../src/log/open/data-folder.js';
import { GuardFile, readGuard } from '../../src/log/safety/guard-file.js';
import { verify } from '../../src/verify/index.js';
import {
  copyOf,
  expectSound,
  failure,
  flipStoredBit,
  setClock,
  sql,
  storeOf,
  tempFolder,
  tempLog,
  tempServer,
} from '../support/logs.js';
import { ROOT } from '../support/process.js';
import { numbered, treeOf } from '../support/reference.js';

/** Adds entries to the log in a folder, and closes it. */
async function grown(entries, options = {}) {
  const { log, data } = await tempLog(options);
  await log.appendBatch(entries);
  await log.close();
  return data;
}

const take = (name, from, to) => {
  rmSync(join(to, name), { recursive: true, force: true });
  cpSync(join(from, name), join(to, name), { recursive: true });
};
const refuses = (options, message, code = 'cannot_open') =>
  expect(openLog(options)).rejects.toMatchObject(failure(code, message));

describe('the guard', () => {
  test('refuses a stale database, which can still be served read-only, and accepts the newest again', async () => {
    const data = await grown(numbered(3));
    const stale = copyOf(data);
    const newest = copyOf(await grown(numbered(5), { data }));
    take('log.db', stale, data);
    await refuses({ data }, /ends at size 3, but the log has signed size 5.*Restore a newer copy.*--read-only/);
    await refuses({ data, newGuard: true }, /ends at size 3/);
    const { get, post, log } = await tempServer({}, { data, readOnly: true });
    expect([
      (await get('/v1/entries/2')).status,
      (await get('/readyz')).status,
      (await post('/v1/entries', '{}')).status,
    ]).toEqual([200, 200, 403]);
    await log.close();
    take('log.db', newest, data);
    await expectSound(await grown(numbered(6), { data }), 6);
  });

  test('refuses a database that went another way, however large it is', async () => {
    const data = await grown(numbered(3));
    const fork = await grown(numbered(9, 100), { data: copyOf(data) });
    await grown(numbered(5), { data });
    take('log.db', fork, data);
    await refuses({ data }, /differs from the head signed at size 5/);
  });

  test('refuses a missing database, and makes no new one', async () => {
    const data = await grown(numbered(3));
    rmSync(join(data, 'log.db'));
    await refuses({ data }, /log.db is missing.*would fork/);
    expect(existsSync(join(data, 'log.db'))).toBe(false);
  });

  test('on another disk, catches the restore or the loss of the whole folder, and is not shared', async () => {
    const guard = join(tempFolder(), 'guard');
    const data = await grown(numbered(3));
    const stale = copyOf(data);
    await grown(numbered(5), { data, guard });
    await refuses({ data: stale, guard }, /ends at size 3/);
    await refuses({ data: tempFolder(), guard }, /shows that there was a log/);
    await refuses({ data: await grown(numbered(9)), guard }, /belongs to another log/);
  });

  test('on another disk, is not quietly made again when that disk is gone', async () => {
    const guard = join(tempFolder(), 'guard');
    const data = await grown(numbered(3), { guard });
    rmSync(guard);
    await refuses({ data, guard }, new RegExp(`${guard} is missing.*--new-guard`));
    await expectSound(await grown(numbered(4), { data, guard, newGuard: true }), 4);
  });

  test('refuses a database of the same size from before a rotation', async () => {
    const data = await grown(numbered(3));
    const stale = copyOf(data);
    setClock(Date.now() / 1000 + 5);
    const { log } = await tempLog({ data });
    await rotateKey(storeOf(log), new DataFolder(data).keys);
    await log.keepUp();
    await log.close();
    take('log.db', stale, data);
    await refuses({ data }, /from before the rotation/);
  });

  test('when lost or unreadable, needs the word of the operator', async () => {
    const data = await grown(numbered(3));
    writeFileSync(join(data, 'keys/guard'), 'something else');
    await refuses({ data, newGuard: true }, /not a guard file/);
    rmSync(join(data, 'keys/guard'));
    await refuses({ data }, /guard .* is missing.*--new-guard/);
    await grown(numbered(4), { data, newGuard: true });
    await expectSound(await grown(numbered(5), { data }), 5);
  });

  test('is not tripped by a crash before it was written, or by a torn write', async () => {
    const data = await grown(numbered(3));
    const before = copyOf(data);
    const { log } = await tempLog({ data });
    const { rootSignature } = (await log.append({ n: 3 })).proof;
    await log.close();
    take('keys', before, data);

    const path = join(data, 'keys/guard');
    const guard = new GuardFile(path);
    guard.keep(4, rootSignature);
    guard.close();
    expect(readGuard(path).treeSize).toBe(4n);
    writeFileSync(path, readFileSync(path).fill(0, 300, 4096));
    expect(readGuard(path).treeSize).toBeLessThan(4n);
    await expectSound(await grown(numbered(5), { data }), 5);
  });

  test('has a head before any writer does', async () => {
    const { log, data } = await tempLog();
    await log.appendBatch(numbered(7));
    expect(readGuard(join(data, 'keys/guard')).treeSize).toBe(7n);
  });
});

describe('a start', () => {
  test('refuses missing, swapped or replaced keys, and makes no new ones', async () => {
    const [data, other] = [await grown(numbered(3)), await grown(numbered(3))];
    const keyFile = (folder) =>
      join(
        folder,
        'keys',
        readdirSync(join(folder, 'keys')).find((name) => name.startsWith('es256')),
      );
    cpSync(keyFile(other), keyFile(data));
    await refuses({ data }, /do not belong together/);
    take('keys', other, data);
    await refuses({ data }, /es256-.*is missing/);
    rmSync(join(data, 'keys'), { recursive: true });
    await refuses({ data }, /is missing/);
    expect(existsSync(join(data, 'keys'))).toBe(false);
  });

  test('refuses another origin, and one that is no host name', async () => {
    await refuses(
      { data: await grown([{}], { origin: 'a.example' }), origin: 'b.example' },
      /"a.example", not "b.example"/,
    );
    await refuses({ data: tempFolder(), origin: 'https://a.example/' }, /host name/, 'invalid_argument');
  });

  test('refuses a newer format or a foreign file, and leaves it untouched', async () => {
    const data = await grown(numbered(3));
    for (const [pragma, message] of [
      ['user_version = 3', /format 3/],
      ['application_id = 7', /not a Treering database/],
    ]) {
      sql(data, `PRAGMA ${pragma}`);
      const before = readFileSync(join(data, 'log.db'));
      await refuses({ data }, message);
      expect(readFileSync(join(data, 'log.db')).equals(before)).toBe(true);
    }
  });

  test.each([
    ['the right edge', 'tiles', 'hashes', 'id = 1', 5],
    ['the last head', 'heads', 'signature', 'tree_size = 20', 300],
    ['the identity', 'records', 'value', "name = 'identity'", 13],
    ['the public key', 'records', 'value', "name = 'key/0'", 40],
  ])('refuses a flipped bit in %s', async (_name, ...place) => {
    const data = await grown(numbered(20));
    flipStoredBit(data, ...place);
    await refuses({ data }, /damaged/, 'damaged');
  });

  test('refuses a second writer, but not a reader, which follows the first', async () => {
    const { log, data } = await tempLog();
    await refuses({ data }, /in use by another server/);
    const reader = (await tempLog({ data, readOnly: true })).log;
    const [{ proof }] = await log.appendBatch(numbered(40));
    await reader.keepUp();
    await reader.keepUp();
    expect(await reader.inclusionProof(proof.leafHash)).toEqual(proof);
  });

  test('finishes or redoes a creation that a crash cut short', async () => {
    const { log, data } = await tempLog();
    const keys = await log.keys();
    await log.close();
    renameSync(join(data, 'keys'), join(data, 'keys.new'));
    const early = copyOf(data);
    expect(await (await tempLog({ data })).log.keys()).toEqual(keys);
    renameSync(join(early, 'log.db'), join(early, 'log.db.new'));
    mkdirSync(join(early, 'keys'));
    await expectSound(await grown(numbered(2), { data: early }), 2);
  });
});

test("root makes no key in another user's folder", async () => {
  const { log, data } = await tempLog();
  const { keys } = new DataFolder(data);
  if (process.getuid() === 0) chownSync(keys.path, 1234, 1234);
  const getuid = vi.spyOn(process, 'getuid').mockReturnValue(0);
  onTestFinished(() => getuid.mockRestore());
  for (const make of [() => rotateKey(storeOf(log), keys), () => createNamedLog(data, 'a', 'localhost', undefined)])
    await expect(make()).rejects.toMatchObject(failure('invalid_argument', /run this as that user/));
});

test('a database that is deleted under a running log acknowledges nothing more', async () => {
  const { log, data } = await tempLog();
  await log.append({ n: 0 });
  rmSync(join(data, 'log.db'));
  await expect(log.append({ n: 1 })).rejects.toMatchObject(failure('commit_failed', /deleted or replaced/));
});

test('a data folder of format 1 opens whole, and goes on', async () => {
  const fixture = `${ROOT}test/fixtures/format-1`;
  const { keys, heads, tokens, info } = JSON.parse(readFileSync(`${fixture}/expected.json`, 'utf8'));
  const { log, data, get, post } = await tempServer({}, { data: copyOf(`${fixture}/data`) });
  await expectSound(data, 300);
  expect(await log.keys()).toMatchObject(keys);
  expect(await (await get('/v1/info')).json()).toMatchObject(info);
  for (const head of heads) expect(await log.head(head.treeSize)).toEqual(head);
  const send = (token, n) => post('/v1/entries', JSON.stringify({ n }), { authorization: `Bearer ${token}` });
  expect([(await send(tokens.revoked, 300)).status, (await send(tokens.live, 7)).status]).toEqual([401, 200]);
  const proof = await (await send(tokens.live, 300)).json();
  expect(proof).toMatchObject(treeOf(numbered(301)).inclusionProof(300, 301));
  await verify(proof, { keys });
});
