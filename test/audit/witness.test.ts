import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { readPolicy } from '../../src/formats/c2sp/policy.js';
import { openLog } from '../../src/index.js';
import { SILENT } from '../../src/logger.js';
import { verify } from '../../src/verify/index.js';
import { serveWitness } from '../../src/witness/serve.js';
import { Witness } from '../../src/witness/witness.js';
import { copyOf, failure, freePort, LOOPBACK, standIn, tempFolder, tempLog, tempServer } from '../support/logs.js';
import { noteSigner } from '../support/notes.js';
import { base64, hex, numbered, sha256, treeOf } from '../support/reference.js';

async function witnessOf(vkey, { name, folder } = { name: 'w.example', folder: tempFolder() }) {
  const { verifierKey, url, close } = await serveWitness({
    ...LOOPBACK,
    data: folder,
    name,
    logs: readPolicy(vkey).logs,
    logger: SILENT,
  });
  onTestFinished(() => close());
  return { vkey: verifierKey, url, close };
}

async function newLog() {
  const { log, data } = await tempLog({ origin: 'log.example' });
  await log.appendBatch(numbered(3));
  await log.close();
  return { data, vkey: log.identity.noteKeys[0] };
}

const SOON = { timeout: 30_000, interval: 100 };

test("a witness answers with the protocol's statuses, and remembers across a restart", async () => {
  const log = noteSigner('log.example');
  const [tree, fork] = [treeOf(numbered(20)), treeOf(numbered(20, 100))];
  const folder = tempFolder();
  let witness = await witnessOf(log.vkey, { name: 'w.example', folder });
  const textOf = (size, of = tree, origin = 'log.example') => `${origin}\n${size}\n${base64(of.root(size))}\n`;
  async function send(old, text, { path = [], line = log.line(text) } = {}) {
    const response = await fetch(`${witness.url}/add-checkpoint`, {
      method: 'POST',
      body: `${[`old ${old}`, ...path].join('\n')}\n\n${text}\n${line}`,
    });
    return { status: response.status, type: response.headers.get('content-type'), body: await response.text() };
  }
  const pathOf = (old, size, of = tree) => ({ path: of.consistencyProof(old, size).consistencyPath });

  expect((await send(0, textOf(5), pathOf(3, 5))).status).toBe(422);
  expect((await send(0, textOf(5).replace('\n5', '\n0'))).status).toBe(422);
  const { body } = await send(0, textOf(5));
  const policy = `log ${log.vkey}\nwitness w ${witness.vkey}\nquorum w`;
  await verify(`${textOf(5)}\n${log.line(textOf(5))}${body}`, { policy });

  const first = witness;
  await first.close();
  await expect(send(5, textOf(5))).rejects.toThrow('fetch failed');
  witness = await witnessOf(log.vkey, { name: undefined, folder });
  expect(witness.vkey).toBe(first.vkey);
  expect(await send(0, textOf(9))).toEqual({ status: 409, type: 'text/x.tlog.size', body: '5\n' });
  for (const [status, ...request] of [
    [404, 5, textOf(9, tree, 'other.example')],
    [403, 5, textOf(9), { line: noteSigner('log.example').line(textOf(9)) }],
    [403, 5, textOf(9), { line: log.line(textOf(8)) }],
    [400, 5, textOf(4)],
    [400, '05', textOf(9)],
    [422, 5, textOf(5, fork)],
    [422, 5, textOf(9, fork), pathOf(5, 9, fork)],
    [413, 5, textOf(9), { line: 'x'.repeat(200_000) }],
    [200, 5, textOf(5)],
  ]) {
    expect((await send(...request)).status, JSON.stringify(request).slice(0, 200)).toBe(status);
  }
  const racing = await Promise.all([9, 12, 20].map((size) => send(5, textOf(size), pathOf(5, size))));
  expect(racing.map(({ status }) => status).sort()).toEqual([200, 409, 409]);
  const shown = await (await fetch(`${witness.url}/${hex(sha256(Buffer.from('log.example')))}/checkpoint`)).text();
  expect((await verify(shown, { policy })).treeSize).toBe(
    String([9, 12, 20][racing.findIndex(({ status }) => status === 200)]),
  );
  await expect(Witness.open({ data: folder, name: 'another.example', logs: [] })).rejects.toThrow(/cannot change/);
});

test('a witness writes evidence of each fork that it can prove, and no later request replaces what it keeps', async () => {
  const log = noteSigner('log.example');
  const [tree, fork] = [treeOf(numbered(20)), treeOf([...numbered(3), ...numbered(17, 100)])];
  const folder = tempFolder();
  const witness = await Witness.open({ data: folder, name: 'w.example', logs: readPolicy(log.vkey).logs });
  onTestFinished(() => witness.close());
  async function send(old, size, of, path = of.consistencyProof(old, size).consistencyPath) {
    const text = `log.example\n${size}\n${base64(of.root(size))}\n`;
    const { status, evidenceFile } = await witness.addCheckpoint(
      `${[`old ${old}`, ...path].join('\n')}\n\n${text}\n${log.line(text)}`,
    );
    return [status, evidenceFile];
  }
  expect([
    await send(0, 5, tree),
    await send(5, 9, fork),
    await send(5, 9, fork),
    await send(0, 5, fork),
    await send(5, 12, tree, []),
    await send(5, 8, tree),
    // From a power of two, the path does not show the old root. The fork is proved once the log reaches that size.
    await send(8, 16, fork),
    await send(8, 20, tree, []),
    await send(8, 16, tree),
  ]).toEqual([
    [200, undefined],
    [422, 'fork-5-9.json'],
    [422, 'fork-5-9.json'],
    [409, 'fork-5-5.json'],
    [422, undefined],
    [200, undefined],
    [422, undefined],
    [422, undefined],
    [200, 'fork-16-16.json'],
  ]);
  const files = readdirSync(folder).filter((name) => name.startsWith('fork'));
  expect(files).toHaveLength(3);
  for (const file of files)
    expect(await verify(readFileSync(join(folder, file)), { policy: log.vkey })).toMatchObject({ kind: 'fork' });
});

test('a log publishes what its quorum cosigned, whatever the silent, dead and lying witnesses do, and keeps it over a restart', async () => {
  const { data, vkey } = await newLog();
  const good = await witnessOf(vkey);
  // A start waits five seconds for a silent witness. Only the first of the three starts here is made to.
  let answersStarts = false;
  const silent = await standIn((request) =>
    answersStarts && request.method === 'GET'
      ? new Response(null, { status: 404 })
      : new Promise((resolve) => request.signal.addEventListener('abort', () => resolve(new Response()))),
  );
  const lying = noteSigner('lying', 4);
  const others = [
    [noteSigner('silent', 4).vkey, silent],
    [noteSigner('dead', 4).vkey, `http://127.0.0.1:${await freePort()}`],
    [lying.vkey, await standIn(() => new Response(lying.line('another text\n')))],
  ]
    .map(([key, url], i) => `witness w${i} ${key} ${url}\n`)
    .join('');
  const policyWith = (url) =>
    `log ${vkey}\n${others}witness good ${good.vkey} ${url}\ngroup one any w0 w1 w2 good\nquorum one\n`;
  const policy = policyWith(good.url);
  const published = async ({ get }) => verify(await (await get('/checkpoint')).text(), { policy });

  const first = await tempServer({ policy: readPolicy(policy) }, { data });
  for (const size of [10, 300]) {
    await first.log.appendBatch(numbered(size));
    await vi.waitFor(
      async () => expect(await published(first)).toMatchObject({ treeSize: String(size), witnesses: ['w.example'] }),
      SOON,
    );
  }
  await first.log.close();
  answersStarts = true;

  const second = await tempServer({ policy: readPolicy(policyWith(silent)) }, { data });
  expect((await second.client.append({ n: 300 })).proof.treeSize).toBe('301');
  expect(await published(second)).toMatchObject({ treeSize: '300' });
  await second.log.close();
  const third = await tempServer({ policy: readPolicy(policyWith(silent)) }, { data });
  expect(await published(third)).toMatchObject({ treeSize: '300' });

  // A policy that cannot be applied must not be passed over.
  const keys = await third.log.keys();
  const checkpoint = await (await third.get('/checkpoint')).text();
  for (const proof of [await third.log.inclusionProof(300), checkpoint])
    await expect(verify(proof, { keys, policy })).rejects.toMatchObject({ step: 'key' });
});

test('a witness that only claims to have seen more raises an alarm, and stops nothing', async () => {
  const { data, vkey } = await newLog();
  const forger = noteSigner('log.example');
  const forged = `log.example\n99\n${base64(sha256())}\n`;
  const url = await standIn((_request, path) =>
    path === '/add-checkpoint'
      ? new Response('99\n', { status: 409, headers: { 'content-type': 'text/x.tlog.size' } })
      : new Response(`${forged}\n${forger.line(forged)}`),
  );
  const { get, client } = await tempServer(
    { policy: readPolicy(`log ${vkey}\nwitness w ${noteSigner('w', 4).vkey} ${url}\nquorum w`) },
    { data },
  );
  await vi.waitFor(
    async () =>
      expect(await (await get('/metrics')).text()).toMatch(/treering_witnesses_failing 1.*treering_witness_alarms 1/s),
    SOON,
  );
  expect((await client.append({})).proof.treeSize).toBe('4');
});

test.each([
  ['is behind', 0, /ends at size 3, but the log has signed size 10/],
  ['has since grown another way', 30, /differs from the head signed at size 10/],
])(
  'a log that was rolled back with its guard and %s stops signing when a witness shows it, for good',
  async (_name, added, message) => {
    const { data, vkey } = await newLog();
    const restored = copyOf(data);
    const witness = await witnessOf(vkey);
    const policy = `log ${vkey}\nwitness w ${witness.vkey} ${witness.url}\nquorum w`;
    const original = await tempServer({ policy: readPolicy(policy) }, { data });
    await original.log.appendBatch(numbered(10));
    await vi.waitFor(
      async () =>
        expect((await verify(await (await original.get('/checkpoint')).text(), { policy })).treeSize).toBe('10'),
      SOON,
    );
    if (added > 0) {
      const { log } = await tempLog({ data: restored });
      await log.appendBatch(numbered(added, 100));
      await log.close();
    }

    // The witness is out of reach at the start, which would otherwise be refused.
    let isReachable = false;
    const late = await standIn(async (request, path) => {
      if (!isReachable) return new Response(null, { status: 502 });
      return fetch(witness.url + path, { method: request.method, body: (await request.text()) || undefined });
    });
    const { log, get } = await tempServer(
      { policy: readPolicy(policy.replace(witness.url, late)) },
      { data: restored },
    );
    isReachable = true;
    await vi.waitUntil(async () => (await get('/readyz')).status === 503, SOON);
    await expect(log.append({})).rejects.toMatchObject(failure('halted', message));
    await log.close();
    await expect(openLog({ data: restored })).rejects.toMatchObject(failure('cannot_open', message));
  },
);
