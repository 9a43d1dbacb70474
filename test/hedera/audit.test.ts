import { brotliCompressSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { MirrorNode } from '../../src/hedera/mirror-node.js';
import { readStreamOf } from '../../src/hedera/stream.js';
import { verify } from '../../src/verify/index.js';
import { setClock, tempFolder } from '../support/logs.js';
import { spawnTreering, treering } from '../support/process.js';
import { hex, numbered, sha256, treeOf } from '../support/reference.js';
import { digestOf, message, metadata, PAYER, rootAt, SOME_KEY, TOPIC, tree, world } from './world.js';

/** Made by libzstd: the metadata of an empty log's checkpoint in the stream r/l. */
const ZSTD =
  'KLUv/WDRAxUGACLNKhcQnwOWi2SeG4T6z0mCtQI8JSIAAIACAfmP8+u+kL830Rx6UOB3wViWtOvWNbpDVzJ8rdWFg8g9FaPCmhQtyDtPI8qDymL1xDvf75TrPZ4fd35+3/iF/A2laEgzfuc7u8a9feGDYHZ73QGZVAFT7OwLryTGIKLyO3+y4uPO58++82Uani/7wsfvvB3Pcnr2+HHnW7HHs/zCF/Uwu+kLr2RHyUF2xXe+w/b8eAYA4/MSHTYNok4MXhCgOUOIa0YB';
const ZSTD_SHA256 = '263d3431f0337a08cff3f041e504473dbafa698cf403da89dffa59e65db37ba6';

test('a dry run prints the message that the standard describes, and needs no account and no SDK', async () => {
  const { front, mirror, post, sigAt } = await world();
  const call = ['hedera', 'publish', '--dry-run', '--url', front.url];
  expect((await treering([...call, '--stream', 'r/l'])).stdout).toBe(
    `${message(metadata(30, undefined, await sigAt(30)))}\n`,
  );
  post(message(metadata(10)));
  const next = await treering([
    ...call,
    '--stream',
    'r/l',
    '--topic',
    TOPIC,
    '--account',
    PAYER,
    '--mirror',
    mirror.url,
  ]);
  expect(next.stdout).toBe(`${message(metadata(30, 10, await sigAt(30)))}\n`);
  expect(await treering([...call, '--stream', `r/${'x'.repeat(500)}`])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('too long'),
  });

  const create = (runner, ...flags) =>
    runner(['hedera', 'create-topic', '--account', PAYER, ...flags], {
      cwd: tempFolder(),
      env: { TREERING_HEDERA_KEY: '00', NODE_PATH: '' },
    });
  expect(await create(treering)).toMatchObject({ code: 2, stderr: expect.stringContaining('there is no default') });
  expect(await create(spawnTreering, '--network', '127.0.0.1:1=0.0.3')).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('npm install @hiero-ledger/sdk'),
  });
});

test('bad, repeated and foreign messages are rejected one by one, through paging and 429s, and the rest is accepted', async () => {
  const { mirror, topic, post, audit, sigAt } = await world();
  const first = message(metadata(10, undefined, await sigAt(10)), { unknown: 1, m: '😀'.repeat(299) });
  post(first);
  const bad = [
    [first, /repeats/],
    ['{"p":', /not JSON/],
    [Buffer.of(0xff), /UTF-8/],
    [message(metadata(20, 10), { op: 'update' }), /op must be/],
    [message(metadata(20, 10), { m: 'x'.repeat(300) }), /299/],
    [message(metadata(20, 10, { root: { ...rootAt(20), treeSize: 20 } })), /root.treeSize/],
    [
      message(metadata(20, 10, { root: { ...rootAt(20), rootHashB64u: tree.root(20).toString('base64') } })),
      /base64url/,
    ],
    [message(metadata(20, 10, { stream: { registry: '', log_id: 'l' } })), /registry/],
    [message(metadata(20)), /no prev/],
    [message(metadata(20, 9)), /not the last accepted/],
    [message(metadata(5, 10)), /below the size 10/],
  ];
  for (const [text] of bad) post(text);
  while (topic.messages.length < 197)
    post(message(metadata(20, 10, { root: rootAt(20, treeOf(numbered(20, 9))) })), '0.0.666');
  const long = message(metadata(25, 10), { pad: 'x'.repeat(1000) });
  const chunk = (number) => ({
    initial_transaction_id: { account_id: PAYER, transaction_valid_start: '1.2' },
    number,
    total: 2,
  });
  post(long.slice(1024), PAYER, chunk(2));
  post('a stranger claims to have the first chunk', '0.0.666', chunk(1));
  post(long.slice(0, 1024), PAYER, chunk(1));
  mirror.refusals = 2;

  const { code, accepted, rejected, alarms } = await audit();
  expect([code, alarms]).toEqual([0, []]);
  expect(accepted).toMatchObject([
    { sequenceNumber: 1, treeSize: '10', signed: true },
    { sequenceNumber: 200, treeSize: '25' },
  ]);
  expect(rejected.slice(0, bad.length).map(({ reason }) => reason)).toEqual(
    bad.map(([, reason]) => expect.stringMatching(reason)),
  );
  expect(rejected.slice(bad.length).map(({ reason }) => reason)).toEqual(
    Array(197 - bad.length).fill(expect.stringContaining('0.0.666')),
  );
});

test("strangers' messages past the first 1,000 are only counted, and hide none of the payer's", async () => {
  const { post, audit, call } = await world();
  post(message(metadata(10)));
  for (let n = 0; n < 1003; n++) post('spam', '0.0.666');
  post('{"p":');
  post(message(metadata(20, 10)));
  const { code, accepted, rejected, unlisted } = await audit();
  expect([code, accepted.length, rejected.length, unlisted]).toEqual([0, 2, 1001, 3]);
  expect(rejected.at(-1)).toMatchObject({ sequenceNumber: 1005, reason: expect.stringContaining('not JSON') });
  expect((await call('hedera', 'audit')).stdout).toContain('Rejected 3 more messages from other accounts.');
});

test("a topic with more of the payer's messages than the limit is refused", async () => {
  const { log, mirror, post } = await world();
  const topic = { mirror: new MirrorNode({ url: mirror.url }), topic: TOPIC, payer: PAYER };
  const read = async () => readStreamOf(topic, await log.head(), undefined, 2);
  post(message(metadata(10)));
  post('spam', '0.0.666');
  post(message(metadata(20, 10)));
  expect((await read()).messages).toHaveLength(3);
  post(message(metadata(30, 20)));
  await expect(read()).rejects.toThrow(`limit of 2 messages from ${PAYER}`);
});

test('pointers to HCS-1 files are resolved, within bounds', async () => {
  const { mirror, post, store, audit } = await world();
  function pointer(compressed, digest, algorithm, extra = {}) {
    const id = `0.0.${600 + mirror.topics.size}`;
    store(id, compressed, `${digest}:${algorithm}:base64`);
    post(message(`hcs://1/${id}`, extra));
    return id;
  }
  const file = Buffer.from(JSON.stringify(metadata(10, 0)));
  const huge = Buffer.alloc(1 << 20, ' ');
  // A frame that asks for a window of 1 GiB, then a thousand blocks that each repeat one byte 128 Ki times.
  const zstdBomb = Buffer.from(`28b52ffd00a0${'02001020'.repeat(1000)}03001020`, 'hex');
  pointer(Buffer.from(ZSTD, 'base64'), ZSTD_SHA256, 'zstd');
  pointer(brotliCompressSync(file), hex(sha256(file)), 'brotli', digestOf(huge));
  pointer(brotliCompressSync(file), ZSTD_SHA256, 'brotli');
  pointer(brotliCompressSync(huge), hex(sha256(huge)), 'brotli');
  pointer(zstdBomb, ZSTD_SHA256, 'zstd');
  post(message('hcs://1/0.0.999'));
  mirror.topics.get(pointer(brotliCompressSync(file), hex(sha256(file)), 'brotli')).admin_key = SOME_KEY;
  const last = pointer(brotliCompressSync(file), hex(sha256(file)), 'brotli', digestOf(file));
  for (let o = 2; o < 200; o++) mirror.append(last, PAYER, JSON.stringify({ o, c: 'junk' }));
  const { code, accepted, rejected } = await audit();
  expect([code, accepted.map(({ treeSize }) => treeSize)]).toEqual([0, ['0', '10']]);
  const reasons = [
    /metadata_digest/,
    /hash in its memo/,
    /limit of 65536/,
    /limit of 65536/,
    /does not exist/,
    /admin key/,
  ];
  expect(rejected.map(({ reason }) => reason)).toEqual(reasons.map((reason) => expect.stringMatching(reason)));
});

test('another root, a withheld proof and an old checkpoint fail the audit; a silent mirror node decides nothing', async () => {
  const { front, mirror, post, audit } = await world();
  const stream = (name) => ({ stream: { registry: 'r', log_id: name } });
  post(message(metadata(20, undefined, { ...stream('root'), root: rootAt(20, treeOf(numbered(20, 9))) })));
  post(message(metadata(20, undefined, { ...stream('ahead'), root: { ...rootAt(20), treeSize: '99' } })));
  post(message(metadata(20)));
  post(message(metadata(10, undefined, stream('unchained'))));
  post(message(metadata(20, undefined, { ...stream('unchained'), root: rootAt(20, treeOf(numbered(20, 9))) })));
  setClock(Date.now() / 1000 + 1000);
  const failed = (kind) => ({ code: 1, alarms: [{ kind }] });
  expect(
    await Promise.all([
      audit(),
      ...['root', 'ahead', 'unchained', 'l'].map((name) => audit('--stream', `r/${name}`, '--grace', '0')),
      audit('--stream', 'r/l', '--max-age', '900'),
    ]),
  ).toMatchObject([
    { code: 2, stderr: expect.stringContaining('--stream') },
    failed('contradiction'),
    failed('withheld'),
    { ...failed('contradiction'), rejected: [{ sequenceNumber: 5 }] },
    {
      code: 0,
      accepted: [{ sequenceNumber: 3 }],
      rejected: [],
      otherStreams: ['r/root', 'r/ahead', 'r/unchained'],
    },
    failed('stale'),
  ]);
  front.lie = (path) => (path.includes('proofs') ? new Response('', { status: 500 }) : undefined);
  expect(await audit('--stream', 'r/l', '--retries', '0', '--grace', '0')).toMatchObject(failed('withheld'));
  mirror.refusals = 99;
  expect(await audit('--stream', 'r/l', '--retries', '0')).toMatchObject({ code: 3 });
});

test('a log is not accused for a proof that fails once, or that a proxy replaces with a page of its own', async () => {
  const { front, post, audit } = await world();
  post(message(metadata(10)));
  post(message(metadata(20, 10)));
  const failures = [new Response('', { status: 503 }), Response.json({ message: 'please sign in' })];
  front.lie = (path) => (path.includes('proofs') ? failures.shift() : undefined);
  expect(await audit('--retries', '0')).toMatchObject({
    code: 0,
    alarms: [],
    stderr: expect.stringContaining('Asking for up to 300 s'),
  });
  expect(failures).toEqual([]);
  front.lie = () => new Response('<html>Down for maintenance</html>');
  expect(await audit('--retries', '0')).toMatchObject({ code: 3, stderr: expect.stringContaining('not JSON') });
});

test('prove --topic uses the first checkpoint that covers the entry, and gives its consensus time', async () => {
  setClock(1_700_000_000);
  const { keys, post, call, sigAt } = await world();
  post(message(metadata(10)));
  post(message(metadata(20, 10, await sigAt(20))));
  post(message(metadata(25, 20)));
  const proof = JSON.parse((await call('prove', '10')).stdout);
  expect(proof).toMatchObject({
    ...tree.inclusionProof(10, 20),
    anchor: { topic: TOPIC, sequenceNumber: 2, time: '2023-11-14T22:13:20.000Z' },
  });
  await verify(proof, { keys, entry: { n: 10 } });
  expect(await call('prove', '25')).toMatchObject({
    code: 3,
    stderr: expect.stringContaining('no checkpoint on the ledger covers'),
  });
});
