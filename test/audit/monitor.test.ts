import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { auditLog } from '../../src/audit/audit.js';
import { readMatch } from '../../src/audit/match.js';
import { Monitor } from '../../src/audit/monitor.js';
import { StateFolder } from '../../src/io/state-folder.js';
import { rotateKey } from '../../src/log/keys/rotate.js';
import { DataFolder } from '../../src/log/open/data-folder.js';
import { verify } from '../../src/verify/index.js';
import {
  dishonestServer,
  failure,
  freePort,
  setClock,
  standIn,
  storeOf,
  TOKEN,
  tempFolder,
  tempLog,
  tempServer,
  twins,
} from '../support/logs.js';
import { jsonLines, startTreering, treering } from '../support/process.js';
import { numbered, treeOf } from '../support/reference.js';

/** Each look is by a new monitor on the same state, as after a restart. */
function watcher(front, defaults = {}) {
  const folder = new StateFolder(tempFolder(), 'test');
  onTestFinished(folder.release);
  const notices = [];
  const notify = async (notice) => void notices.push(notice);
  const look = (options = {}) =>
    new Monitor(folder, {
      url: front.url,
      retries: 0,
      maxAge: 600,
      grace: 300,
      matchers: [],
      notify,
      warn: (warning) => notices.push({ event: 'warning', warning }),
      ...defaults,
      ...options,
    }).look(0);
  return { look, notices, folder };
}
const refuse = (prefix, status) => (path) => (path.startsWith(prefix) ? new Response('', { status }) : undefined);
const found = (event, detail = /./) => ({ event, detail: expect.stringMatching(detail) });

describe('a monitor', () => {
  test('pins keys, follows growth, an endorsed rotation and a move to another URL, and refuses another log', async () => {
    const { log, data } = await tempLog();
    const { look, notices } = watcher(await dishonestServer(log));
    expect(await look()).toMatchObject(found('ok', /size 0/));
    await rotateKey(storeOf(log), new DataFolder(data).keys);
    await log.appendBatch(numbered(9));
    expect(await look({ url: (await dishonestServer(log)).url })).toMatchObject(found('ok', /size 9/));
    const kids = (await log.keys()).keys.map(({ kid }) => kid);
    expect(notices).toMatchObject([
      { event: 'pinned', fingerprints: [kids[0]] },
      { event: 'rotated', fingerprints: [kids[1]] },
    ]);
    expect(await look({ url: (await tempServer()).url })).toMatchObject(found('invalid', /"key"/));
  });

  test.each([
    ['of the same size', 8, 8, undefined],
    ['that is larger', 7, 30, undefined],
    ['that is smaller, at a size that it remembers', 30, 7, undefined],
    ['whose proof is labelled with the trusted root', 8, 30, treeOf(numbered(8)).consistencyProof(8, 8).oldRootHash],
  ])('catches a fork %s, with evidence that a third party can check', async (_name, size, forkSize, label) => {
    const [log, fork] = await twins(numbered(5));
    const front = await dishonestServer(log);
    const { look } = watcher(front);
    for (const step of [7, size]) {
      await log.appendBatch(numbered(step));
      await look();
    }
    await fork.appendBatch(numbered(forkSize - 5, 100));
    front.log = fork;
    front.lie = async (path, honest) =>
      label && path.includes('consistency')
        ? Response.json({ ...(await (await honest()).json()), oldRootHash: label })
        : undefined;
    const { event, evidenceFile, evidence } = await look();
    expect(event).toBe('fork');
    const keys = await log.keys();
    expect(await verify(readFileSync(evidenceFile), { keys })).toMatchObject({
      kind: 'fork',
      treeSize: String(Math.min(size, forkSize)),
    });
    await expect(verify(evidence, { keys: await (await tempLog()).log.keys() })).rejects.toMatchObject({ step: 'key' });

    Object.assign(front, { log, lie: undefined });
    expect(await look()).toMatchObject({ event: 'fork', evidenceFile });
    rmSync(evidenceFile);
    expect(await look()).toMatchObject(found('ok'));
  });

  test('does not take a wrong token, URL or start of the search for an outage', async () => {
    const { url } = await tempServer({ private: true });
    const { look } = watcher({ url }, { token: TOKEN });
    await expect(look({ token: 'wrong' })).rejects.toMatchObject(failure('unauthorized'));
    await expect(look({ url: `${url}/nothing` })).rejects.toMatchObject(failure('not_found'));
    await expect(look({ from: 1 })).rejects.toMatchObject(failure('invalid_argument', /has 0 entries/));
    expect(await look()).toMatchObject(found('ok'));
  });

  test('keeps its token from a log that does not ask for one', async () => {
    const [{ app }, sent] = [await tempServer(), new Set()];
    const url = await standIn((request) => sent.add(request.headers.get('authorization')) && app.fetch(request));
    expect(await watcher({ url }, { token: 'for-another-log' }).look()).toMatchObject(found('ok'));
    expect([...sent]).toEqual([null]);
  });

  test('cannot be used to frame an honest log', async () => {
    const { log } = await tempLog();
    for (const size of [4, 9]) await log.appendBatch(numbered(size));
    const [smaller, larger, proof, keys] = await Promise.all([
      log.head(4),
      log.head(9),
      log.consistencyProof(4),
      log.keys(),
    ]);
    for (const claim of [
      { smaller, larger, proof },
      { smaller, larger: smaller },
      { smaller, larger, proof: { ...proof, oldRootHash: larger.rootHash } },
      { smaller: larger, larger: smaller, proof },
      { smaller, larger, proof: { ...proof, oldTreeSize: '0', oldRootHash: larger.rootHash } },
    ]) {
      await expect(verify({ type: 'treering-fork-evidence/v1', ...claim }, { keys })).rejects.toMatchObject({
        step: 'consistency',
      });
    }
  });

  test('takes a smaller tree for a lagging cache, until it stays or is dated later', async () => {
    setClock(1_800_000_000);
    const [log, behind] = await twins(numbered(5));
    await log.appendBatch(numbered(9));
    const front = await dishonestServer(log);
    const { look } = watcher(front);
    await look();
    front.lie = (path, honest) => (path === '/v1/head' ? honest('/v1/heads/5') : undefined);
    expect(await look()).toMatchObject(found('lagging', /size 5 after size 9; the two are consistent/));
    expect(await look({ grace: 0 })).toMatchObject(found('rollback', /has for 0 s/));
    Object.assign(front, { log: behind, lie: undefined });
    expect(await look()).toMatchObject(found('lagging', /consistent/));
    setClock(1_800_000_040);
    await vi.waitFor(async () => expect(await look()).toMatchObject(found('rollback', /signed it later/)), 10_000);
    const { evidenceFile, evidence } = await look();
    const keys = await log.keys();
    expect(await verify(readFileSync(evidenceFile), { keys })).toMatchObject({ kind: 'rollback', treeSize: '5' });
    for (const framed of [{ smaller: await log.head(5) }, { smaller: evidence.larger, larger: await log.head(5) }])
      await expect(verify({ ...evidence, ...framed }, { keys })).rejects.toMatchObject({ step: 'consistency' });
    front.log = log;
    expect(await look()).toMatchObject(found('ok'));
  });

  test('tells a stale head, a withheld proof and an unreachable log apart, and trusts nothing unproven', async () => {
    const { log } = await tempLog();
    await log.appendBatch(numbered(5));
    const front = await dishonestServer(log);
    const { look, folder } = watcher(front);
    await look();
    await log.appendBatch(numbered(9));
    const garbage = (path) =>
      path.includes('proofs') ? Response.json(treeOf(numbered(9, 50)).consistencyProof(5, 9)) : undefined;
    for (const [lie, event] of [
      [refuse('/v1/proofs', 404), 'unproven'],
      [refuse('/v1/proofs', 503), 'unproven'],
      [garbage, 'unproven'],
      [refuse('/', 502), 'unproven'],
    ]) {
      front.lie = lie;
      expect(await look()).toMatchObject(found(event));
      expect(JSON.parse(readFileSync(join(folder.path, 'monitor.json'), 'utf8')).heads.at(-1).treeSize).toBe('5');
    }
    expect(await look({ grace: 0 })).toMatchObject(found('withheld'));
    front.lie = undefined;
    expect(await look({ grace: 0 })).toMatchObject(found('ok'));
    expect(await look({ url: `http://127.0.0.1:${await freePort()}` })).toMatchObject(found('unreachable'));
    front.lie = (path, honest) => (path === '/v1/head' ? honest('/v1/heads/9') : undefined);
    setClock(Date.now() / 1000 + 700);
    expect([(await look()).event, (await look({ maxAge: 0 })).event]).toEqual(['stale', 'ok']);

    writeFileSync(join(folder.path, 'monitor.json'), '{');
    expect(look).toThrow(/damaged/);
  });

  test('reports each matching entry once, and notices one that is hidden from it', async () => {
    const { log } = await tempLog();
    const front = await dishonestServer(log);
    const { look, notices } = watcher(front, { matchers: ['/owner/a~1b=me', '/ids/0=7'].map(readMatch) });
    await log.appendBatch([{ owner: { 'a/b': 'me' } }, { owner: 'me' }, { ids: [7] }, { ids: [8, 7] }]);
    await look();
    await log.appendBatch([{ n: 1 }, { n: 2, owner: { 'a/b': 'me' } }]);
    front.lie = async (path, honest) =>
      path.startsWith('/v1/entries') ? new Response((await (await honest()).text()).replace('me', 'xx')) : undefined;
    expect(await look()).toMatchObject(found('unproven', /entries from 4/));
    expect(await look({ grace: 0 })).toMatchObject(found('withheld', /entries from 4/));
    front.lie = undefined;
    await look();
    await look();
    expect(notices.filter(({ event }) => event === 'match').map(({ leafIndex }) => leafIndex)).toEqual(['0', '2', '5']);
  });

  test('as a command follows by long polling, and on a fork calls the webhook and exits 1', async () => {
    const [log, fork] = await twins(numbered(5));
    await fork.appendBatch(numbered(9, 100));
    const front = await dishonestServer(log);
    const calls = [];
    const hook = await standIn(
      async (request) => new Response(String(calls.push([new URL(request.url).search, await request.json()]))),
    );
    const state = tempFolder();
    const call = ['monitor', '--url', front.url, '--state', state, '--json', '--webhook', `${hook}/alarm?key=1`];
    expect((await treering([...call, '--once'])).code).toBe(0);
    const { output, ended, stop } = startTreering(call);
    onTestFinished(() => stop());
    await vi.waitUntil(() => output.stdout.includes('size 5'), 30_000);
    expect(await treering([...call, '--once'])).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('another monitor'),
    });
    front.lie = (path) => {
      if (path.includes('after=6')) front.log = fork;
    };
    await log.append({ n: 5 });
    const { code, stdout } = await ended;
    const events = jsonLines(stdout);
    expect([code, events.map(({ event }) => event)]).toEqual([1, ['ok', 'ok', 'fork']]);
    expect(calls).toMatchObject([['?key=1', { event: 'fork', evidence: { smaller: { treeSize: '6' } } }]]);
    const checked = await treering(['verify', events[2].evidenceFile, '--keys', '-'], {
      input: JSON.stringify(await log.keys()),
    });
    expect(checked).toMatchObject({ code: 0, stdout: expect.stringContaining('HAS FORKED') });
  });
});

describe('an audit', () => {
  /** 150 heads, then 50 entries so large that 21 fill a page. */
  async function auditable() {
    const { log } = await tempLog();
    for (const entry of numbered(150)) await log.append(entry);
    const large = (from) => numbered(25, from).map((entry) => ({ ...entry, text: 'x'.repeat(50_000) }));
    for (const from of [150, 175]) await log.appendBatch(large(from));
    const front = await dishonestServer(log);
    return { log, front, options: { url: front.url, keys: await log.keys(), retries: 0, grace: 300 } };
  }

  test('checks every head, catches a changed, dropped or loosely spelled entry, and resumes where it was cut off', async () => {
    const { log, front, options } = await auditable();
    expect(await auditLog(options)).toMatchObject({ head: { treeSize: '200' }, from: 0, heads: 152 });
    for (const [replacement, step, message] of [
      ['{"n":-1}\n', 'root', /size 78; they did at size 77/],
      ['', 'root', /size 78/],
      ['{"n": 77}\n', 'entry', /entry 77 is not .* canonical/],
    ]) {
      front.lie = async (path, honest) =>
        path.includes('from/0/')
          ? new Response((await (await honest()).text()).replace('{"n":77}\n', replacement))
          : undefined;
      await expect(auditLog(options)).rejects.toMatchObject({ ...failure('verification_failed', message), step });
    }

    const state = tempFolder();
    const audit = () =>
      treering(['audit', '--url', front.url, '--keys', '-', '--state', state, '--retries', '0', '--json'], {
        input: JSON.stringify(options.keys),
      });
    front.lie = refuse('/v1/entries/from/19', 503);
    expect((await audit()).code).toBe(3);
    front.lie = undefined;
    await log.append({ last: true });
    expect(JSON.parse((await audit()).stdout)).toMatchObject({
      verified: true,
      treeSize: '201',
      from: '175',
      heads: 2,
    });
  });

  test('catches a log that signed a non-canonical entry, or a head of another history', async () => {
    const [log, fork] = await twins(numbered(5));
    await log.appendBatch(numbered(9));
    await fork.appendBatch(numbered(2, 100));
    const front = await dishonestServer(log);
    const [options, folder] = [{ url: front.url, keys: await log.keys(), grace: 300 }, watcher(front).folder];
    front.lie = async (path) =>
      path.startsWith('/v1/heads/before')
        ? Response.json({ heads: [await fork.head(), await log.head(0)] })
        : undefined;
    await expect(auditLog(options, folder)).rejects.toMatchObject(failure('verification_failed', /differ at size 7/));
    const evidence = readFileSync(join(folder.path, 'fork-7-9.json'));
    expect(await verify(evidence, { keys: options.keys })).toMatchObject({ kind: 'fork' });
    front.lie = undefined;
    await expect(auditLog(options, folder)).rejects.toMatchObject(failure('verification_failed', /fork-7-9.json/));
    await log.submit([Buffer.from('{"a":1,"a":2}')]);
    await expect(auditLog(options)).rejects.toMatchObject(failure('verification_failed', /entry 9/));
  });
});
