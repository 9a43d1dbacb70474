import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { verify } from '../../src/verify/index.js';
import { tempFolder } from '../support/logs.js';
import { PlainLog, plainSigner, without } from '../support/plain-log.js';
import { jsonLines, treering } from '../support/process.js';
import { servePlainLog } from '../support/served-plain-log.js';

let serial = 0;
const releases = (names) => [...names].map((name) => ({ name, version: serial++ }));
const evidenceIn = (folder) =>
  readdirSync(folder)
    .filter((name) => name.includes('false-index'))
    .map((name) => join(folder, name));

/** Entries 0 to 3 are a, b, a and the rules, and entry 4 is a true index notice. */
async function registry(fields = [['/name'], ['/type']], options = {}) {
  const log = new PlainLog(fields, options)
    .append(...releases('aba'))
    .setRules()
    .notice();
  log.pageSize = 2;
  const [front, state] = [await servePlainLog(log), tempFolder()];
  const audit = (...flags) => front.run('audit', '--state', state, ...flags);
  async function monitor(...flags) {
    front.paths.length = 0;
    const { code, stdout } = await front.run('monitor', '--state', state, '--once', '--json', ...flags);
    const events = jsonLines(stdout);
    const matches = events.filter(({ event }) => event === 'match').map(({ leafIndex }) => Number(leafIndex));
    return { code, matches, ...events.at(-1), hasRead: front.paths.some((path) => path.startsWith('/v1/entries')) };
  }
  const faults = () =>
    Promise.all(evidenceIn(state).map(async (file) => (await verify(readFileSync(file), { keys: front.keys })).fault));
  return { log, front, state, audit, monitor, faults };
}

describe('an audit', () => {
  test('checks every index notice, across rotations, lookalikes, lagging notices and new rules', async () => {
    // A lagging notice would be false if it were dated after a larger head, so the log's clock stands still.
    const { log, audit } = await registry(undefined, { time: Math.floor(Date.now() / 1000) });
    log
      .rotate()
      .append(log.entries[4], ...releases('ca'))
      .notice({ treeSize: 6 })
      .notice({ treeSize: 2 });
    log.append(log.signed({ index: {} }, { signer: plainSigner() })).notice();
    log.setRules([['/version']]).notice();
    expect(await audit()).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(/and 5 index notices.*entry 10 may be a notice/),
    });
  });

  test('resumes from its saved index, and rebuilds one that is damaged or missing', async () => {
    const { log, front, state, audit } = await registry();
    await audit();
    const file = join(state, 'audit-index.bin');
    const damages = [() => {}, () => writeFileSync(file, readFileSync(file).fill(7, 40, 41)), () => rmSync(file)];
    for (const [i, damage] of damages.entries()) {
      damage();
      log.append(...releases('a')).notice();
      front.paths.length = 0;
      expect(JSON.parse((await audit('--json')).stdout)).toMatchObject({ verified: true, notices: 1 });
      expect(front.paths.some((path) => path.startsWith('/v1/entries/from/0/'))).toBe(i > 0);
    }
  });

  test.each([
    ['root', (log) => log.notice({ seen: without(1) })],
    ['format', (log) => log.notice({ claims: { treeSize: '99' } })],
    ['format', (log) => log.append(log.signed({ rules: {}, name: 'a' }))],
    ['timestamp', (log) => log.notice({ treeSize: 1, claims: { timestamp: log.now() + 5 } })],
    ['timestamp', (log) => log.notice({ claims: { timestamp: log.now() + 5 } })],
  ])('convicts a log of a false %s, on every run, although later notices are true (%#)', async (fault, lie) => {
    const { log, front, state, audit, faults } = await registry();
    await audit();
    lie(log.rotate()).notice();
    for (const _ of [1, 2]) {
      const expected = /the notice at 5 is false.*the evidence is in/;
      expect(await audit()).toMatchObject({ code: 1, stderr: expect.stringMatching(expected) });
    }
    expect(await faults()).toEqual([fault]);
    const { code, stdout } = await treering(['verify', evidenceIn(state)[0], '--keys', front.keysFile]);
    expect([code, stdout]).toEqual([0, expect.stringContaining("THE LOG'S INDEX IS FALSE")]);
  });

  test('still raises the alarm when the log refuses what the evidence needs', async () => {
    const { log, front, audit, faults } = await registry();
    log.notice({ seen: without(1) });
    front.intercept = (path) => (path.includes('/inclusion/') ? new Response('', { status: 500 }) : undefined);
    expect(await audit()).toMatchObject({ code: 1, stderr: expect.stringContaining('no evidence could be gathered') });
    expect(await faults()).toEqual([]);
  });

  test('goes back for the notices that --no-index or Treering 0.1.0 passed over', async () => {
    const { log, state, audit } = await registry();
    log.notice({ seen: without(1) });
    expect(await audit('--no-index')).toMatchObject({ code: 0, stdout: expect.stringContaining('were not checked') });
    expect((await audit()).code).toBe(1);
    const { version, head, frontier } = JSON.parse(readFileSync(join(state, 'audit.json'), 'utf8'));
    writeFileSync(join(state, 'audit.json'), JSON.stringify({ version, head, frontier }));
    expect((await audit()).code).toBe(1);
  });

  test('cannot tell, and does not accuse, when a notice may be under a key that it lacks', async () => {
    const log = new PlainLog([['/type']]).setRules();
    log.rotate().notice();
    log.keys = { keys: log.keys.keys.slice(1) };
    log.heads.delete(0);
    log.heads.delete(1);
    const front = await servePlainLog(log);
    // The log owes nothing, so the end of the grace period makes no alarm of the doubt.
    expect(await front.run('audit', '--grace', '0')).toMatchObject({
      code: 3,
      stderr: expect.stringContaining('entry 0 may be a notice'),
    });
  });
});

describe('a monitor', () => {
  const MATCH = ['--match', '/name=a'];

  test('finds matches by the index, and reads only the entries that the index has not reached', async () => {
    const { log, monitor } = await registry();
    expect(await monitor(...MATCH)).toMatchObject({ code: 0, matches: [0, 2], hasRead: false });
    expect(await monitor(...MATCH)).toMatchObject({ code: 0, matches: [], hasRead: false });
    log
      .append(...releases('abaa'))
      .notice()
      .append(...releases('a'));
    expect(await monitor(...MATCH)).toMatchObject({ code: 0, matches: [5, 7, 8, 10], hasRead: true });
    log.append(...releases('a')).notice();
    expect(await monitor(...MATCH)).toMatchObject({ code: 0, matches: [11], hasRead: false });
    const again = await monitor(...MATCH, '--match-all', '{"/name":"b"}', '--from', 1);
    expect(again).toMatchObject({ code: 0, matches: [1, 2, 5, 6, 7, 8, 10, 11], hasRead: false });
  });

  test.each([
    [['--match', '/name=null'], [5]],
    [['--match', '/name=["a"]'], [6]],
    [
      ['--match', '/type=treering-notice/v1'],
      [3, 4, 8],
    ],
    [
      ['--match', '/other=1', ...MATCH],
      [0, 2, 7],
    ],
    [['--match-prefix', '/name=b'], [1]],
    [
      ['--scan', ...MATCH],
      [0, 2],
    ],
  ])('reads the log for %j, which the index cannot answer', async (flags, matches) => {
    const { log, monitor } = await registry();
    log.append({ name: null }, { name: ['a'] }, { other: 1 }).notice();
    expect(await monitor(...flags)).toMatchObject({ code: 0, matches, hasRead: true });
  });

  test.each([
    ['drops the newest entry', 'omission', undefined, without(2), [0, 2, 5]],
    ['drops the key', 'omission', undefined, without(0, 2, 5), [0, 2, 5]],
    ['drops an old entry and adds a new one', 'root', undefined, without(0), [0, 2, 5]],
    ['brings back an old entry that it hid', 'root', without(0), undefined, [0, 2, 6]],
    ['brings back the newest entry that it hid', 'root', without(2), undefined, [0, 2, 6]],
  ])(
    'catches an index that %s, and then reads what it had taken on trust',
    async (_, fault, before, after, matches) => {
      const { log, state, monitor, faults } = await registry();
      if (before) log.notice({ seen: before });
      expect((await monitor(...MATCH)).code).toBe(0);
      log.append(...releases('a')).notice({ seen: after });
      expect(await monitor(...MATCH)).toMatchObject({ code: 1, event: 'false-index', matches });
      expect(await faults()).toEqual([fault]);
      log.notice();
      expect(await monitor()).toMatchObject({ code: 1, event: 'false-index', evidenceFile: evidenceIn(state)[0] });
      rmSync(evidenceIn(state)[0]);
      expect(await monitor(...MATCH)).toMatchObject({ code: 0, matches: [] });
    },
  );

  test('keeps the alarm while the log withholds the evidence', async () => {
    const { log, front, monitor, faults } = await registry();
    await monitor(...MATCH);
    log.append(...releases('a')).notice({ seen: without(0) });
    front.intercept = (path) => (path.startsWith('/v1/entries') ? new Response('', { status: 500 }) : undefined);
    expect(await monitor(...MATCH)).toMatchObject({ code: 1, detail: expect.stringContaining('no evidence yet') });
    front.intercept = () => undefined;
    log.notice();
    expect(await monitor(...MATCH)).toMatchObject({ code: 1, matches: [0, 2, 5] });
    expect(await faults()).toEqual(['root']);
  });

  test('loses no match to an answer that is old, refused or false', async () => {
    const { log, front, monitor } = await registry();
    const old = log.lookup({ '/name': 'a' });
    log.append(...releases('a')).notice();
    await monitor(...MATCH);
    for (const [answer, code] of [
      [() => Response.json(old), 0],
      [() => new Response('', { status: 503 }), 0],
      [() => Response.json({ ...log.lookup({ '/name': 'a' }), entries: [] }), 3],
    ]) {
      log.append(...releases('a')).notice();
      front.intercept = (path) => (path.startsWith('/v1/lookup') ? answer() : undefined);
      expect(await monitor(...MATCH)).toMatchObject({ code, matches: [log.size - 2] });
    }
  });
});
