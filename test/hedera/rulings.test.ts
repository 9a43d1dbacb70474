// What the audit and `prove --topic` make of the cases that HCS-27 leaves open, and of a real mirror node's habits.
import { brotliCompressSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { payloadOf, setClock, twins } from '../support/logs.js';
import { treering } from '../support/process.js';
import { hex, numbered, sha256, treeOf } from '../support/reference.js';
import { digestOf, message, metadata, PAYER, rootAt, SOME_KEY, TOPIC, world } from './world.js';

const [MONDAY, YEAR] = [1_900_000_000, 365 * 86_400];
const timeOf = (seconds) => new Date(seconds * 1000).toISOString();
const saying = (code, text, stream = 'stderr') => ({ code, [stream]: expect.stringMatching(text) });

function fileOf(content) {
  const bytes = Buffer.from(JSON.stringify(content));
  return { bytes, stored: [brotliCompressSync(bytes), `${hex(sha256(bytes))}:brotli:base64`] };
}

describe('a checkpoint in an HCS-1 file', () => {
  const FILE = '0.0.600';
  const anchorOf = async (call, leaf) => JSON.parse((await call('prove', leaf)).stdout).anchor;

  test.each([
    ['dates from its file, if the pointer came first', false, MONDAY + YEAR],
    ['dates from its pointer, if that has the digest', true, MONDAY],
  ])('%s', async (_, hasDigest, seconds) => {
    const { post, store, call, audit } = await world();
    const { bytes, stored } = fileOf(metadata(10));
    setClock(MONDAY);
    post(message(`hcs://1/${FILE}`, hasDigest ? digestOf(bytes) : {}));
    setClock(MONDAY + YEAR);
    store(FILE, ...stored);
    const consensusTimestamp = expect.stringMatching(`^${seconds}\\.`);
    expect(await anchorOf(call, '3')).toMatchObject({ time: timeOf(seconds), consensusTimestamp, file: FILE });
    expect((await audit()).accepted).toMatchObject([{ sequenceNumber: 1, consensusTimestamp }]);
  });

  test('dates from the message that completes the file, and not from earlier or later ones', async () => {
    const { mirror, post, call } = await world();
    const [compressed, memo] = fileOf(metadata(10)).stored;
    const text = compressed.toString('base64');
    setClock(MONDAY);
    mirror.createTopic(FILE, { memo, submit_key: SOME_KEY });
    mirror.append(FILE, PAYER, JSON.stringify({ o: 0, c: `data:application/json;base64,${text.slice(0, 8)}` }));
    post(message(`hcs://1/${FILE}`));
    setClock(MONDAY + 50);
    mirror.append(FILE, PAYER, JSON.stringify({ o: 1, c: text.slice(8) }));
    setClock(MONDAY + 99);
    mirror.append(FILE, PAYER, JSON.stringify({ o: 2, c: 'junk' }));
    expect(await anchorOf(call, '3')).toMatchObject({ time: timeOf(MONDAY + 50) });
  });

  test('dates from its pointer if the file came first, and yields to a later message with an earlier time', async () => {
    const { post, store, call } = await world();
    setClock(MONDAY);
    store(FILE, ...fileOf(metadata(10)).stored);
    setClock(MONDAY + 1);
    post(message(`hcs://1/${FILE}`));
    post(message('hcs://1/0.0.601'));
    setClock(MONDAY + 2);
    post(message(metadata(30, 20)));
    setClock(MONDAY + YEAR);
    store('0.0.601', ...fileOf(metadata(20, 10)).stored);
    expect([await anchorOf(call, '3'), await anchorOf(call, '15')]).toMatchObject([
      { sequenceNumber: 1, time: timeOf(MONDAY + 1) },
      { sequenceNumber: 3, time: timeOf(MONDAY + 2) },
    ]);
  });

  test("needs a submit key and no admin key, but the payer's digest still binds the log to its root", async () => {
    const { post, store, audit } = await world();
    const NO_KEY = { _type: 'ProtobufEncoded', key: '3200' };
    const { bytes, stored } = fileOf(metadata(10));
    const keys = [{ submit_key: null }, { submit_key: NO_KEY }, { admin_key: SOME_KEY }, { admin_key: NO_KEY }];
    for (const [i, fields] of keys.entries()) {
      store(`0.0.60${i}`, ...stored, fields);
      post(message(`hcs://1/0.0.60${i}`, digestOf(bytes)));
    }
    const forged = fileOf(metadata(20, 10, { root: rootAt(20, treeOf(numbered(20, 9))) }));
    store('0.0.700', ...forged.stored, { admin_key: SOME_KEY });
    post(message('hcs://1/0.0.700'));
    expect(await audit()).toMatchObject({
      code: 0,
      accepted: [{ sequenceNumber: 4 }],
      rejected: ['no submit key', 'no submit key', 'admin key', 'admin key'].map((reason) => ({
        reason: expect.stringContaining(reason),
      })),
    });
    post(message('hcs://1/0.0.700', digestOf(forged.bytes)));
    expect(await audit()).toMatchObject({ code: 1, alarms: [{ kind: 'contradiction', sequenceNumber: 6 }] });
  });

  test("is not rejected for the mirror node's own failure", async () => {
    const { mirror, post, store, audit } = await world();
    store(FILE, ...fileOf(metadata(10)).stored);
    post(message(`hcs://1/${FILE}`));
    for (const topic of [FILE, TOPIC]) {
      mirror.lie = (path) => path.endsWith(`${topic}/messages`) && new Response(Buffer.alloc(3 << 20));
      expect(await audit('--retries', '0')).toMatchObject(saying(3, /mirror node.*limit/));
    }
  });
});

describe('a mistake in naming the topic', () => {
  test('is refused if the mirror node has no such topic, although it lists its messages as empty', async () => {
    const { front, mirror, call } = await world();
    mirror.topics.clear();
    const dryRun = ['hedera', 'publish', '--dry-run', '--url', front.url, '--topic', TOPIC, '--account', PAYER];
    expect([
      await call('hedera', 'audit'),
      await call('hedera', 'audit', '--max-age', '5'),
      await call('prove', '3'),
      await treering([...dryRun, '--mirror', mirror.url]),
    ]).toMatchObject(Array(4).fill({ ...saying(2, /has no topic 0\.0\.500.*network/), stdout: '' }));
  });

  test("passes no audit if it names someone else's topic or account", async () => {
    const { topic, post, call, audit } = await world();
    expect(await call('hedera', 'audit')).toMatchObject(saying(0, /nothing was verified/, 'stdout'));
    topic.memo = 'weather in Oslo';
    expect(await call('hedera', 'audit')).toMatchObject(saying(3, /"weather in Oslo".*--topic/, 'stdout'));
    topic.memo = 'hcs-27:0:60:0';
    post(message(metadata(10)), '0.0.101');
    expect(await audit()).toMatchObject({ code: 3, doubt: expect.stringMatching(/0\.0\.101.*--payer/) });
    expect(await call('prove', '3')).toMatchObject(saying(3, /--payer/));
    topic.memo = '';
    post(message(metadata(10)));
    expect(await audit()).toMatchObject({ code: 0, accepted: [{ sequenceNumber: 2 }] });
  });
});

describe('a sig', () => {
  const sigOf = ({ rootSignature }) => ({
    sig: { alg: 'ES256', kid: payloadOf(rootSignature, 0).kid, b64u: rootSignature.split('.')[2] },
  });

  test('that is not that of the stored head is not checked, and contradicts nothing', async () => {
    const { front, post, call, audit, sigAt } = await world();
    // The twin of a log signs the same tree of 30 entries with the same key, and gets another signature.
    const [log, twin] = await twins(numbered(10));
    for (const each of [log, twin]) await each.appendBatch(numbered(30));
    front.log = log;
    post(message(metadata(10, undefined, sigOf(await log.head(10)))));
    post(message(metadata(15, 10, await sigAt(10))));
    post(message(metadata(30, 15, sigOf(await twin.head(30)))));
    post(message(metadata(30, 30)));
    const { code, accepted } = await audit('--grace', '0');
    expect([code, accepted.map(({ signed, sigChecked }) => [signed, sigChecked])]).toEqual([
      0,
      [
        [true, true],
        [true, false],
        [true, false],
        [false, false],
      ],
    ]);
    expect(await call('hedera', 'audit')).toMatchObject(
      saying(0, /Not checked: the sig of 2 checkpoints.*\nVerified/, 'stdout'),
    );
    expect(await call('prove', '20')).toMatchObject({ code: 0 });
  });

  test('is not checked if the head is by a key that the auditor does not trust', async () => {
    const [{ front, post, audit }, other] = [await world(), await world()];
    post(message(metadata(10, undefined, await other.sigAt(10))));
    front.lie = async (path) => (path === '/v1/heads/10' ? Response.json(await other.log.head(10)) : undefined);
    expect(await audit('--grace', '0', '--retries', '0')).toMatchObject({ code: 0, accepted: [{ sigChecked: false }] });
  });

  test('is not asked for again and again from a log that fails to give its heads', async () => {
    const { front, post, audit, sigAt } = await world();
    for (const [size, prev] of [[10], [20, 10], [30, 20]]) post(message(metadata(size, prev, await sigAt(size))));
    let requests = 0;
    front.lie = (path) => (path.startsWith('/v1/heads/') && ++requests ? new Response('', { status: 503 }) : undefined);
    expect(await audit('--retries', '0')).toMatchObject({ code: 0, accepted: Array(3).fill({ sigChecked: false }) });
    expect(requests).toBe(1);
  });

  test('leads to an alarm if the head that the log shows for it has another root', async () => {
    const { front, post, audit } = await world();
    const [log, fork] = await twins(numbered(10));
    for (const size of [20, 30]) await log.appendBatch(numbered(size));
    await fork.appendBatch(numbered(10, 100));
    front.log = log;
    front.lie = async (path) => (path === '/v1/heads/20' ? Response.json(await fork.head(20)) : undefined);
    post(message(metadata(20, undefined, sigOf(await log.head(20)))));
    expect(await audit()).toMatchObject({
      code: 1,
      alarms: [{ kind: 'contradiction' }],
    });
  });
});

test('heartbeats are valid any number of times, keep a stream fresh, and cost the log one proof', async () => {
  const { front, post, call, audit, sigAt } = await world();
  setClock(MONDAY);
  post(message(metadata(10)));
  setClock(MONDAY + 1000);
  const heartbeat = message(metadata(10, 10, await sigAt(10)));
  for (let i = 0; i < 50; i++) post(heartbeat);
  post(message(metadata(20, 10)));
  post(heartbeat);
  const paths = [];
  front.lie = (path) => void paths.push(path);
  const { code, accepted, rejected } = await audit('--max-age', '900');
  expect([code, accepted.length, rejected.map(({ sequenceNumber }) => sequenceNumber)]).toEqual([0, 52, [53]]);
  expect(paths.length).toBeLessThan(15);
  expect(JSON.parse((await call('prove', '3')).stdout).anchor).toMatchObject({ time: timeOf(MONDAY) });
});

test.each([
  ['1700000000', '2023-11-14T22:13:20.000Z'],
  ['1700000000.5', '2023-11-14T22:13:20.500Z'],
  ['1700000000.999999999', '2023-11-14T22:13:20.999Z'],
])('the consensus timestamp %s is %s', async (consensusTimestamp, time) => {
  const { topic, post, call } = await world();
  post('an old message, whose payer the mirror node does not know', null);
  post(message(metadata(10)));
  topic.messages[1].consensus_timestamp = consensusTimestamp;
  expect(JSON.parse((await call('prove', '3')).stdout).anchor).toMatchObject({ consensusTimestamp, time });
});
