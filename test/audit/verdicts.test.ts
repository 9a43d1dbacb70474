// Each way in which a lying log could pass, or an honest one be accused, as the commands meet it.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { CompactSign, exportJWK, generateKeyPair } from 'jose';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { createApp } from '../../src/index.js';
import { dishonestServer, setClock, standIn, tempFolder, tempLog, twins } from '../support/logs.js';
import { noteSigner } from '../support/notes.js';
import { jsonLines, startTreering, treering } from '../support/process.js';
import { base64, numbered, sha256 } from '../support/reference.js';

const ends = (code, text = /(?:)/) => ({ code, output: expect.stringMatching(text) });
const at = (pattern, answer) => (path) => (pattern.test(path) ? answer(path) : undefined);

/** A folder with the log's keys, in which `call` runs commands against a front that shows the log. */
async function watching(log) {
  const [front, cwd] = [await dishonestServer(log), tempFolder()];
  const save = (name, value) =>
    writeFileSync(join(cwd, name), typeof value === 'string' ? value : JSON.stringify(value));
  save('keys', await log.keys());
  async function call(line, ...more) {
    const connection = line.startsWith('verify') ? [] : ['--url', front.url, '--retries', 0];
    const result = await treering([...line.split(' '), ...connection, ...more], { cwd });
    return { ...result, output: result.stdout + result.stderr };
  }
  return { front, cwd, save, call, vkey: log.identity.noteKeys[0] };
}

async function logOf(entries) {
  const { log } = await tempLog();
  await log.appendBatch(entries);
  return log;
}

const MONITOR = 'monitor --once --state watch --keys keys';
const AUDIT = 'audit --state audit --keys keys';

describe('a lying log does not pass', () => {
  test('with one history at /v1 and another in its checkpoint, be that smaller or larger', async () => {
    const [log, other] = await twins(numbered(5));
    await log.appendBatch(numbered(9));
    const { front, call, vkey } = await watching(log);
    front.lie = at(/^\/(checkpoint|tile)/, (path) => createApp(other).request(path));
    for (const [added, line, file] of [
      [2, MONITOR, 'watch/fork-7-9.json'],
      [20, 'audit --keys keys', 'fork-9-25.json'],
    ]) {
      await other.appendBatch(numbered(added, 100));
      const { code, output } = await call(line);
      expect([code, output.includes(file), output.includes(vkey)], output).toEqual([1, true, true]);
      expect(await call(`verify ${file} --keys keys --vkey ${vkey}`)).toMatchObject(ends(0, /HAS FORKED/));
      expect(await call(`verify ${file} --keys keys`)).toMatchObject(ends(2, /--vkey/));
    }
  });

  test('and no honest log can be framed with the checkpoint of another', async () => {
    const log = await logOf(numbered(5));
    const { call, save, vkey } = await watching(log);
    const [stranger, sibling] = [noteSigner('localhost.example'), noteSigner('localhost/logs/other')];
    for (const [signer, code] of [
      [stranger, 1],
      [sibling, 2],
    ]) {
      const text = `${signer.vkey.split('+')[0]}\n5\n${base64(sha256())}\n`;
      save('evidence', {
        type: 'treering-fork-evidence/v1',
        smaller: await log.head(),
        larger: `${text}\n${signer.line(text)}`,
      });
      const own = code === 2 ? ` --vkey ${vkey}` : '';
      expect(await call(`verify evidence --keys keys --vkey ${signer.vkey}${own}`)).toMatchObject(ends(code, /log/));
    }
  });

  test('by keeping /v1 at a prefix of its checkpoint, or by hiding a checkpoint that it has shown', async () => {
    const [log, ahead] = await twins(numbered(5));
    await ahead.append({ name: 'hidden' });
    const { front, call } = await watching(log);
    front.lie = at(/^\/checkpoint/, () => new Response('', { status: 404 }));
    expect(await call(MONITOR)).toMatchObject(ends(0, /serves no checkpoint/));
    const hide = front.lie;
    front.lie = undefined;
    expect(await call(MONITOR)).toMatchObject(ends(0));
    front.lie = hide;
    expect(await call(MONITOR)).toMatchObject(ends(3, /no valid checkpoint/));
    front.lie = at(/^\/(checkpoint|tile)/, (path) => createApp(ahead).request(path));
    expect(await call(`${MONITOR} --match /name=hidden`)).toMatchObject(ends(3, /from size 5 to 6/));
  });

  test("without its witnesses' quorum on all that it shows", async () => {
    const log = await logOf(numbered(5));
    const { front, call, save, vkey } = await watching(log);
    const witness = noteSigner('w.example', 4);
    save('policy', `log ${vkey}\nwitness w ${witness.vkey}\nquorum w\n`);
    const note = await (await createApp(log).request('/checkpoint')).text();
    const lines = [MONITOR, AUDIT, 'mirror copy'].map((line) => `${line} --policy policy`);
    for (const line of lines) {
      expect(await call(line), line).toMatchObject(ends(3, /quorum/));
      expect(await call(`${line} --grace 0`), line).toMatchObject(ends(1, /quorum/));
    }
    front.lie = at(/^\/checkpoint/, () => new Response(note + witness.line(`${note.split('\n\n')[0]}\n`)));
    for (const line of lines) expect(await call(line), line).toMatchObject(ends(0));
    expect(await call(lines[0])).toMatchObject(ends(0, /cosignatures are over 600 s old/));
    await log.append({ name: 'unwitnessed' });
    expect(await call(lines[0])).toMatchObject(ends(3, /size 6 lacks .* only size 5/));
  });

  test('by showing a forked smaller head once, and then the trusted one again', async () => {
    const [log, fork] = await twins(numbered(5));
    await fork.appendBatch(numbered(15, 100));
    await log.appendBatch(numbered(30));
    const { front, call } = await watching(log);
    for (const [shown, code] of [
      [log, 0],
      [fork, 3],
      [log, 1],
    ]) {
      front.log = shown;
      for (const line of [MONITOR, AUDIT]) expect(await call(line), line).toMatchObject(ends(code));
    }
    for (const folder of ['watch', 'audit'])
      expect(await call(`verify ${folder}/fork-20-30.json --keys keys`)).toMatchObject(ends(0, /differ at size 20/));
  });

  test('by listing no heads, or with a tree that could never be read', async () => {
    const { front, call, save } = await watching(await logOf(numbered(5)));
    front.lie = at(/^\/v1\/heads/, () => Response.json({ heads: [] }));
    expect(await call(AUDIT)).toMatchObject(ends(3, /lacks the head of size 5/));
    expect(await call(`${AUDIT} --grace 0`)).toMatchObject(ends(1, /withheld/));

    const { publicKey, privateKey } = await generateKeyPair('ES256');
    save('keys', { keys: [{ ...(await exportJWK(publicKey)), kid: 'k' }] });
    const show = async (treeSize, rootHash) => {
      const payload = Buffer.from(JSON.stringify({ treeSize, rootHash, timestamp: Math.floor(Date.now() / 1000) }));
      const rootSignature = await new CompactSign(payload)
        .setProtectedHeader({ alg: 'ES256', kid: 'k', typ: 'JWT' })
        .sign(privateKey);
      const head = { treeSize: String(treeSize), rootHash, rootSignature, treeVersion: 1 };
      front.lie = (path) =>
        path === '/v1/head' ? Response.json(head) : new Response('{}\n', { status: /entries/.test(path) ? 200 : 404 });
    };
    await show(2 ** 50, base64(sha256()));
    for (const line of ['audit --keys keys', `${MONITOR} --match /a=b`])
      expect(await call(line)).toMatchObject(ends(3, /limit of 2\^40/));
    await show(2 ** 39, base64(sha256()));
    expect(await call('audit --keys keys')).toMatchObject(ends(1, /got only 1/));

    // These heads name no origin, which the result must say.
    await show(0, base64(sha256()));
    for (const line of ['audit --keys keys', 'monitor --once --state other --keys keys']) {
      expect((await call(`${line} --origin log.example`)).stdout).toContain('names no origin');
      expect(JSON.parse((await call(`${line} --origin log.example --json`)).stdout).warnings[0]).toContain(
        'names no origin',
      );
    }
  });
});

describe('an honest log is not accused', () => {
  test('of a failed proof, until it has failed for the grace period over all runs', async () => {
    const log = await logOf(numbered(5));
    const { front, call } = await watching(log);
    const lines = [MONITOR, AUDIT, 'mirror copy'];
    const all = async (code, text?) => {
      for (const line of lines) expect(await call(line), line).toMatchObject(ends(code, text));
    };
    await all(0);
    await log.appendBatch(numbered(9));
    front.lie = at(/^\/(v1\/proofs|tile)/, () => Response.json({ code: 'cannot_open', detail: 'no' }, { status: 500 }));
    await all(3);
    setClock(Date.now() / 1000 + 301);
    await all(1, /withheld/);
    front.lie = undefined;
    await all(0);
  });

  test.each([
    ['this release', /^$/],
    ['Treering 0.1.0', /entries\/from|heads\/before/],
  ])('behind a cache that ignores queries, with the routes of %s', async (_name, missing) => {
    const log = await logOf(numbered(3));
    const { front, call } = await watching(log);
    const cache = new Map();
    front.lie = async (path, honest) => {
      const [key, query] = path.split('?');
      if (missing.test(path)) return honest('/none');
      if (query && !cache.has(key)) cache.set(key, await honest());
      return query && cache.get(key).clone();
    };
    for (const [size, from, match] of [
      [3, '0', '1'],
      [20, '3', '17'],
    ]) {
      await log.appendBatch(numbered(size));
      expect(JSON.parse((await call(`${AUDIT} --json`)).stdout)).toMatchObject({
        treeSize: String(size),
        from,
        heads: 1,
      });
      expect(await call(`${MONITOR} --match /n=${match}`)).toMatchObject(ends(0, new RegExp(`entry ${match}:`)));
    }
  });
});

describe('the webhook', () => {
  async function receiver() {
    const hook = { isUp: false, events: [], url: '' };
    hook.url = await standIn(async (request) => {
      const { event, leafIndex } = await request.json();
      if (hook.isUp) hook.events.push(leafIndex ?? event);
      return new Response('', { status: hook.isUp ? 200 : 500 });
    });
    return hook;
  }

  test('gets the matches and alarms that it missed, and hears of an outage that spans runs', async () => {
    const [log, hook] = [await logOf(numbered(20)), await receiver()];
    const { front, call } = await watching(log);
    const monitor = (more = '') =>
      call(`${MONITOR} --webhook ${hook.url} --webhook-matches --match /n=3 --match /n=7${more}`);
    expect(await monitor()).toMatchObject(ends(0, /entry 3.*entry 7.*webhook failed/s));
    expect(await monitor(' --origin other.example')).toMatchObject(ends(1));
    hook.isUp = true;
    for (const _ of [1, 2]) expect(await monitor()).toMatchObject(ends(0));
    expect(hook.events).toEqual(['invalid', '3', '7']);

    front.lie = () => new Response('', { status: 502 });
    expect([(await monitor()).code, hook.events.length]).toEqual([3, 3]);
    setClock(Date.now() / 1000 + 301);
    expect([(await monitor()).code, hook.events.at(-1)]).toEqual([3, 'unreachable']);
  });

  test('gets a fork although it was down, before the monitor exits', async () => {
    const [[log, fork], hook] = [await twins(numbered(5)), await receiver()];
    await Promise.all([log.append({ a: 1 }), fork.append({ b: 1 })]);
    const { front, call, cwd } = await watching(log);
    await call(MONITOR);
    front.log = fork;
    const { output, ended, stop } = startTreering([
      'monitor',
      '--url',
      front.url,
      '--state',
      join(cwd, 'watch'),
      '--webhook',
      hook.url,
    ]);
    onTestFinished(() => stop());
    await vi.waitUntil(() => output.stderr.includes('webhook failed'), 30_000);
    hook.isUp = true;
    expect([(await ended).code, hook.events]).toEqual([1, ['fork']]);
  });
});

test('matches take "*" on arrays, a prefix and several fields, and a field that no entry has is warned of', async () => {
  const { call } = await watching(
    await logOf([
      { name: '@acme/a', os: 'linux', tags: ['x', 'y'] },
      { name: '@acme/b', os: 'mac', tags: [] },
      { name: '@acme/*', gone: null },
      { name: 'other', os: 'linux', size: 10 },
    ]),
  );
  for (const [flags, indexes, warning = /^$/] of [
    [['--match', '/tags/*=y'], [0]],
    [['--match', '/name=@acme/*'], [2], /matches only a star/],
    [
      ['--match', '/gone=null', '--match', '/tags=[]'],
      [1, 2],
    ],
    [
      ['--match-prefix', '/name=@acme/'],
      [0, 1, 2],
    ],
    [
      ['--match-all', '{"/name":"@acme/*","/os":"linux"}', '--match-all', '{"/size":10}'],
      [0, 3],
    ],
    [['--match', '/nmae=other'], [], /\/nmae was not found in any of the 4 entries/],
  ]) {
    const { stdout, stderr } = await call(`${MONITOR} --json --from 0`, ...flags);
    const found = jsonLines(stdout).flatMap(({ leafIndex }) => (leafIndex ? Number(leafIndex) : []));
    expect([found, stderr], flags.join(' ')).toEqual([indexes, expect.stringMatching(warning)]);
  }
  for (const flags of [
    ['--match-all', '{}'],
    ['--match-all', '/a=b'],
    ['--match-all', '{"/a":null}'],
    ['--match-prefix', 'a=b'],
    ['--webhook-matches'],
  ])
    expect(await call(MONITOR, ...flags), flags.join(' ')).toMatchObject(ends(2, /--match/));
});

test('prove --from FILE shows that the log extends whatever it gave out, or gives evidence that it does not', async () => {
  const [log, fork] = await twins(numbered(5));
  const { front, call, save, cwd, vkey } = await watching(log);
  const receipts = [await log.append({ n: 5 }), ...(await log.appendBatch(numbered(2, 6)))];
  save('head', await log.head());
  save('receipts', receipts.map(({ proof }) => JSON.stringify(proof)).join('\n'));
  save('growth', (await call('prove --from 2')).stdout);
  save('tlog-proof', (await call('prove 1 --format tlog-proof')).stdout);
  save('unsigned', { ...(await log.head()), rootSignature: undefined });
  const files = ['head', 'receipts', 'growth', 'tlog-proof'];
  const trustFor = (file) => (file === 'tlog-proof' ? `--vkey ${vkey}` : '--keys keys');
  const { rootHash } = JSON.parse(readFileSync(join(cwd, 'head'), 'utf8'));

  await log.appendBatch(numbered(20));
  await fork.appendBatch(numbered(20, 100));
  for (const [shown, code, flags, verdict] of [
    [log, 0, ` --root ${rootHash} --size 8`, /size 20 .* extends/],
    [fork, 1, '', /HAS FORKED/],
  ]) {
    front.log = shown;
    for (const file of files) {
      const result = await call(`prove --from ${file} ${trustFor(file)}`);
      expect(result, file).toMatchObject(ends(code));
      save('result', result.stdout);
      expect(await call(`verify result ${trustFor(file)}${flags}`), file).toMatchObject(ends(0, verdict));
    }
    expect(await call('prove --from unsigned')).toMatchObject(ends(code));
  }

  front.log = log;
  expect(JSON.parse((await call('prove --from head --size 11')).stdout)).toMatchObject({
    newTreeSize: '11',
    signedHead: { treeSize: '20' },
  });
  save('mixed', [await log.head(), await fork.head(5), { ...(await fork.head()), treeSize: '7' }]);
  expect(await call('prove --from mixed')).toMatchObject(ends(1, /signed size is 25, not 7/));
  for (const file of ['keys', 'missing']) expect(await call(`prove --from ${file}`)).toMatchObject(ends(2));
  front.log = await logOf(numbered(20));
  for (const file of ['head', 'tlog-proof'])
    expect(await call(`prove --from ${file}`)).toMatchObject(ends(1, /replaced/));
});
