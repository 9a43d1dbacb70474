// The publisher's checks of its topic and its mirror node. The interop suite runs it with the real SDK.
import { expect, onTestFinished, test } from 'vitest';
import { Client } from '../../src/client/index.js';
import { MirrorNode } from '../../src/hedera/mirror-node.js';
import { Publisher } from '../../src/hedera/publisher.js';
import { StateFolder } from '../../src/io/state-folder.js';
import { failure, setClock, tempFolder } from '../support/logs.js';
import { mirrorNode } from '../support/mirror-node.js';
import { numbered } from '../support/reference.js';
import { PAYER, SOME_KEY, TOPIC, world } from './world.js';

const OUR_KEY = { _type: 'ED25519', key: '12'.repeat(32) };

async function publishing() {
  const base = await world();
  const { front, mirror, topic, post } = base;
  mirror.accounts.set(PAYER, OUR_KEY);
  topic.submit_key = OUR_KEY;
  const receipts = new Map();
  const ledger = {
    publicKey: OUR_KEY.key,
    givesReceipts: true,
    newTransactionId: () => `${PAYER}@${Math.floor(Date.now() / 1000)}.${receipts.size}`,
    async submit(id, _topic, text) {
      if (!receipts.has(id)) receipts.set(id, { status: 'SUCCESS', isFinal: true, sequenceNumber: post(text) });
      return 'OK';
    },
    receipt: async (id) => (ledger.givesReceipts ? receipts.get(id) : undefined),
  };
  const folder = new StateFolder(tempFolder(), 'test');
  onTestFinished(folder.release);
  const publisher = ({ url } = mirror, settle = 0) =>
    new Publisher({
      ...{ ledger, folder, settle, topic: TOPIC, payer: PAYER, stream: { registry: 'r', logId: 'l' } },
      client: new Client({ url: front.url }),
      mirror: new MirrorNode({ url, retries: 0 }),
    });
  return { ...base, ledger, receipts, publisher };
}

test.each([
  ['has no such topic', /has no topic/, (other) => other.topics.clear()],
  ["has someone else's topic there", /submit key/, (other) => other.createTopic(TOPIC, { submit_key: SOME_KEY })],
  ['has an open topic there, and no such account', /no account 0\.0\.100/, (other) => other.createTopic(TOPIC)],
  [
    "has an open topic there, and someone else's account",
    /another key/,
    (other) => [other.createTopic(TOPIC), other.accounts.set(PAYER, SOME_KEY)],
  ],
])('nothing is concluded from the mirror node of another network, which %s', async (_, reason, fill) => {
  const { log, topic, ledger, publisher, audit } = await publishing();
  const other = await mirrorNode();
  fill(other);
  for (let i = 0; i < 5 && other.topics.size > 0; i++) other.append(TOPIC, '0.0.7', 'hello');
  const expectRefusal = () =>
    expect(publisher(other).step()).rejects.toMatchObject(failure('invalid_argument', reason));

  await expectRefusal();
  expect(await publisher().step()).toMatchObject({ event: 'published' });
  await log.appendBatch(numbered(31));
  await expectRefusal();
  ledger.givesReceipts = false;
  expect(await publisher().step()).toMatchObject({ event: 'waiting' });
  setClock(Math.floor(Date.now() / 1000) + 600);
  await expectRefusal();
  expect(await publisher().step()).toMatchObject({ event: 'published', sequenceNumber: 2 });
  expect([topic.messages.length, await audit()]).toMatchObject([2, { code: 0, rejected: [] }]);
});

test.each([
  ['is deleted', /deleted/, { deleted: true }, []],
  ['is open and has another memo', /not an HCS-27 topic/, { submit_key: null, memo: 'weather' }, []],
  ["is open and has only strangers' messages", /not an HCS-27 topic/, { submit_key: null, memo: '' }, ['0.0.7']],
])('nothing is sent to a topic that %s', async (_, reason, fields, payers) => {
  const { topic, post, receipts, publisher } = await publishing();
  Object.assign(topic, fields);
  for (const payer of payers) post('hello', payer);
  await expect(publisher().step()).rejects.toMatchObject(failure('invalid_argument', reason));
  expect(receipts.size).toBe(0);
});

test.each([
  ['has our submit key and any memo', { memo: 'my log' }, []],
  ['has our key in a list', { submit_key: { _type: 'ProtobufEncoded', key: `32240a221220${OUR_KEY.key}` } }, []],
  ['is open and has the memo of HCS-27', { submit_key: null }, ['0.0.7']],
  ['is open and blank', { submit_key: null, memo: '' }, []],
  ['is open and has been used by the account', { submit_key: null, memo: 'my log' }, ['0.0.7', PAYER]],
])('a checkpoint is sent to a topic that %s', async (_, fields, payers) => {
  const { topic, post, publisher } = await publishing();
  Object.assign(topic, fields);
  for (const payer of payers) post('hello', payer);
  expect(await publisher().step()).toMatchObject({ event: 'published' });
});

test('a new topic is given time to reach the mirror node', async () => {
  const { mirror, publisher } = await publishing();
  const first = publisher();
  mirror.horizon = () => Date.now() - 15_000;
  expect(await first.step()).toMatchObject({ event: 'waiting', detail: expect.stringContaining('catch up') });
  mirror.horizon = () => Date.now();
  expect(await first.step()).toMatchObject({ event: 'published' });
});

test.each([
  ['no route for blocks', () => new Response('', { status: 404 }), 'waiting'],
  ['no blocks', () => Response.json({ blocks: [] }), 'waiting'],
  ['a block at a whole second', () => Response.json({ blocks: [{ timestamp: { to: '4000000000' } }] }), 'published'],
])('a mirror node may have %s', async (_, answer, event) => {
  const { mirror, publisher } = await publishing();
  mirror.lie = (path) => path.endsWith('blocks') && answer();
  const first = publisher();
  expect(await first.step()).toMatchObject({ event });
  setClock(Math.floor(Date.now() / 1000) + 22);
  expect(await first.step()).toMatchObject({ treeSize: '30' });
});

test.each([403, 503])('with a state, publishing goes on while the mirror node answers %i', async (status) => {
  const { log, mirror, publisher, audit } = await publishing();
  await publisher().step();
  await log.appendBatch(numbered(31));
  mirror.lie = () => new Response('', { status });
  expect(await publisher().step()).toMatchObject({ event: 'published', treeSize: '31' });
  mirror.lie = undefined;
  expect(await audit()).toMatchObject({ code: 0, rejected: [] });
});
