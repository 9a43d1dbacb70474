import { describe, expect, test } from 'vitest';
import { Client } from '../../src/client/index.js';
import { verify } from '../../src/verify/index.js';
import { failure } from '../support/logs.js';
import { PlainLog } from '../support/plain-log.js';
import { jsonLines, treering } from '../support/process.js';
import { servePlainLog } from '../support/served-plain-log.js';

const where = { '/name': 'a' };
const now = () => Math.floor(Date.now() / 1000);

async function registry(options?) {
  const log = new PlainLog([['/name'], ['/name', '/version']], options).setRules();
  log.append(...[...'abaaba'].map((name, version) => ({ name, version }))).notice();
  log.pageSize = 3;
  const front = await servePlainLog(log);
  return { log, front, client: new Client({ url: front.url, keys: front.keys, retries: 0 }) };
}

describe('Client.lookup', () => {
  test('gives every page as one answer that verifies offline, the latest entry, or proven absence', async () => {
    const { log, client } = await registry();
    const answer = await client.lookup(where);
    expect(answer).toMatchObject({ found: true, asOf: { treeSize: '8' } });
    expect(answer.entries.map(({ entry }) => entry.version)).toEqual([5, 3, 2, 0]);
    expect((await verify(JSON.stringify(answer), { keys: log.keys, where })).entries).toHaveLength(4);
    expect((await client.lookup('/name=a', { latest: true })).entries).toMatchObject([{ leafIndex: '6' }]);
    expect(await client.lookup({ '/version': 1, ...where })).toMatchObject({ found: false, entries: [] });
    expect((await client.rules()).notice.rules).toEqual({ indexes: log.fields });
  });

  test('never calls a thing absent that it cannot look up', async () => {
    const { front, client } = await registry();
    const listing = /its indexes are \["\/name"\], \["\/name", "\/version"\]/;
    await expect(client.lookup('/version=1')).rejects.toMatchObject(failure('invalid_argument', listing));
    for (const [status, code, expected] of [
      [404, 'not_found', 'invalid_argument'],
      [503, 'unavailable', 'unavailable'],
    ]) {
      front.intercept = () => Response.json({ code, detail: 'not yet' }, { status });
      await expect(client.lookup(where)).rejects.toMatchObject(failure(expected, /not yet/));
    }
  });

  test('takes an old index only while it is current, and never an old head', async () => {
    const { log, front, client } = await registry({ time: now() - 1000 });
    await expect(client.lookup(where)).rejects.toMatchObject(
      failure('pending', /its head is dated 1,00\d seconds ago/),
    );
    expect((await client.lookup(where, { maxAge: 0 })).found).toBe(true);
    log.time = undefined;
    expect((await client.lookup(where)).found).toBe(true);
    log.append({ name: 'a' });
    await expect(client.lookup(where)).rejects.toMatchObject(failure('pending', /its index is dated/));
    expect((await client.lookup(where, { maxAge: 2000 })).asOf.treeSize).toBe('7');

    front.intercept = (path) => void (path.endsWith('?covering=9') && log.notice());
    const patient = new Client({ url: front.url, retries: 1 });
    expect((await patient.lookup(where)).entries).toHaveLength(5);
  });

  test("must cover the client's own appends", async () => {
    const { log, front, client } = await registry();
    front.intercept = (path) =>
      path === '/v1/entries' ? Response.json(log.append({ name: 'c' }).proof(8)) : undefined;
    await client.append({ name: 'c' });
    await expect(client.lookup('/name=c')).rejects.toMatchObject(failure('pending', /has added entry 8/));
    expect(front.paths.at(-1)).toMatch(/\?covering=9$/);
    log.notice();
    expect((await client.lookup('/name=c')).found).toBe(true);
  });

  test('follows a rotation, and does not accuse a log whose notice is older than the keys given', async () => {
    const { log, front, client } = await registry();
    log.rotate();
    expect((await client.lookup(where)).found).toBe(true);
    const late = new Client({ url: front.url, keys: { keys: log.keys.keys.slice(1) }, retries: 0 });
    await expect(late.lookup(where)).rejects.toMatchObject(failure('pending', /retired keys/));
  });

  test('refuses an older page that is empty, and a head of another history', async () => {
    const { log, front, client } = await registry();
    front.intercept = (path) =>
      path.includes('/pages/') ? Response.json(log.page(path.split('/')[3], 1, 1)) : undefined;
    await expect(client.lookup(where)).rejects.toMatchObject({ step: 'index' });
    const twin = new PlainLog(log.fields, { signer: log.signer }).append(...Array(7).fill({})).notice();
    front.intercept = (path) => twin.answer(path);
    await expect(client.lookup(where)).rejects.toMatchObject({ evidence: { type: 'treering-fork-evidence/v1' } });
  });
});

describe('treering lookup', () => {
  test('says what it found and as of when, and exits as --expect says', async () => {
    const { front } = await registry();
    const { code, stdout } = await front.run('lookup', '/name=a', '--latest');
    expect([code, ...stdout.split('\n')]).toEqual([
      0,
      expect.stringMatching(/^found: 4 entries have \/name="a", as of size 8 at \S+\. Only the newest is shown\.$/),
      'entry 6: {"name":"a","version":5}',
      '',
    ]);
    expect((await front.run('lookup', '/name=z')).stdout).toMatch(/^absent: no entry has \/name="z"/);
    for (const [args, expected] of [
      ['/name=z', 0],
      ['/name=z --expect absent', 0],
      ['/name=z --expect present', 1],
      ['/name=a /version=2 --expect absent', 1],
      ['/version=2 --expect absent', 2],
      ['name', 2],
    ])
      expect([args, (await front.run('lookup', ...args.split(' '))).code]).toEqual([args, expected]);
  });

  test('with --json prints what `verify --where` accepts, older pages included', async () => {
    const { front } = await registry();
    const { stdout } = await front.run('lookup', '/name=a', '--json');
    expect(jsonLines(stdout)).toMatchObject([{ entries: { length: 4 } }]);
    const verified = await treering(['verify', '-', '--keys', front.keysFile, '--where', '/name=a'], { input: stdout });
    expect(verified).toMatchObject({ code: 0, stdout: expect.stringContaining('found: 4 entries') });
  });
});
