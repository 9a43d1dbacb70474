import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Client } from '../../src/client/index.js';
import { auditLedger } from '../../src/hedera/audit.js';
import { Ledger } from '../../src/hedera/ledger.js';
import { MirrorNode } from '../../src/hedera/mirror-node.js';
import { Publisher } from '../../src/hedera/publisher.js';
import { StateFolder } from '../../src/io/state-folder.js';
import { dishonestServer, failure, tempFolder, twins } from '../support/logs.js';
import { mirrorNode } from '../support/mirror-node.js';
import { jsonLines, MAIN, spawnTreering, start } from '../support/process.js';
import { numbered } from '../support/reference.js';
import { consensusNode, createAccount, hasSdk, NODE_PATH, require } from './hedera/node.js';

const [TOPIC, PAYER] = ['0.0.500', '0.0.100'];

describe.skipIf(!hasSdk)('the real SDK, against stand-in nodes,', () => {
  async function world() {
    const [log, fork] = await twins(numbered(1));
    const [front, mirror] = [await dishonestServer(log), await mirrorNode()];
    const node = await consensusNode(mirror);
    const key = createAccount(mirror, PAYER);
    mirror.createTopic(TOPIC, { submit_key: mirror.accounts.get(PAYER) });
    // Time passes as it does, and jumps when a test says so.
    const now = Date.now;
    let skipped = 0;
    const clock = vi.spyOn(Date, 'now').mockImplementation(() => now() + skipped);
    onTestFinished(() => clock.mockRestore());
    const ledger = await Ledger.connect({ network: node.network, id: PAYER, key }, require('@hiero-ledger/sdk'));
    onTestFinished(() => ledger.close());
    const anchorage = { mirror: new MirrorNode({ url: mirror.url, retries: 0 }), topic: TOPIC, payer: PAYER };
    const newFolder = () => {
      const folder = new StateFolder(tempFolder(), 'test');
      onTestFinished(folder.release);
      return folder;
    };
    const folder = newFolder();
    const client = () => new Client({ url: front.url });
    let size = 1;
    return {
      ...{ front, fork, mirror, node, key, ledger, folder, newFolder },
      grow: () => log.appendBatch(numbered(++size)),
      skip(seconds) {
        skipped += seconds * 1000;
      },
      /** Each step is by a new publisher, as after a restart. */
      step: (options = {}) =>
        new Publisher({
          ...anchorage,
          client: client(),
          ledger,
          folder,
          stream: { registry: 'r', logId: 'l' },
          settle: 0,
          ...options,
        }).step(),
      async expectChain(...sizes) {
        mirror.horizon = () => Date.now();
        const { accepted, rejected, alarms } = await auditLedger(client(), anchorage, {});
        expect([accepted.map(({ treeSize }) => Number(treeSize)), rejected, alarms]).toEqual([sizes, [], []]);
      },
    };
  }
  const published = (size) => ({ event: 'published', treeSize: String(size) });
  const waiting = (detail) => ({ event: 'waiting', detail: expect.stringMatching(detail) });

  test('lands each checkpoint once through BUSY, a lost reply, an expired id, throttling and an empty account', async () => {
    const { node, grow, skip, step, expectChain } = await world();
    node.faults.push('BUSY', 'BUSY');
    expect([await step(), await step()]).toMatchObject([published(1), { event: 'unchanged' }]);
    let size = 1;
    for (const [fault, detail, pause] of [
      ['TRANSACTION_EXPIRED', /clock/, 0],
      [{ receipt: 'THROTTLED_AT_CONSENSUS' }, /THROTTLED/, 0],
      ['INSUFFICIENT_PAYER_BALANCE', /more HBAR/, 0],
      ['INSUFFICIENT_PAYER_BALANCE', /more HBAR/, 600],
    ]) {
      await grow();
      node.faults.push(fault);
      expect(await step()).toMatchObject(waiting(detail));
      skip(pause);
      expect(await step()).toMatchObject(published(++size));
    }
    await grow();
    node.faults.push({ losesReply: true });
    await vi.waitFor(async () => expect((await step()).event).not.toBe('waiting'), { timeout: 60_000, interval: 1000 });
    await expectChain(1, 2, 3, 4, 5, 6);
    expect(new Set(node.transactions.map(({ memo }) => memo))).toEqual(new Set(['hcs-27:op:0:0']));
  });

  test.each([0, 600])(
    'lands each once through a crash before or after any step, and a restart %i s later',
    async (pause) => {
      const { ledger, folder, grow, skip, step, expectChain } = await world();
      await step();
      const sizes = [1];
      for (let crashAt = 1, hasCrashed = true; hasCrashed; crashAt++) {
        await grow();
        sizes.push(sizes.length + 1);
        let moments = 0;
        const tick = () => {
          if (++moments === crashAt) throw new Error('a crash');
        };
        const write = (...args) => [tick(), folder.write(...args), tick()];
        const crashing =
          (name) =>
          async (...args) =>
            [tick(), await ledger[name](...args), tick()][1];
        const fragile = {
          folder: { read: folder.read.bind(folder), write },
          ledger: {
            publicKey: ledger.publicKey,
            newTransactionId: () => ledger.newTransactionId(),
            submit: crashing('submit'),
            receipt: crashing('receipt'),
          },
        };
        hasCrashed = await step(fragile).then(
          () => false,
          (error) => error.message === 'a crash' || Promise.reject(error),
        );
        skip(pause);
        expect(await step()).toMatchObject({ treeSize: String(sizes.length) });
      }
      expect(sizes.length).toBeGreaterThan(10);
      await expectChain(...sizes);
    },
  );

  test('waits for a lagging mirror node only when it must: with no receipt, or with no state', async () => {
    const { mirror, ledger, newFolder, grow, skip, step, expectChain } = await world();
    await step();
    const stopped = Date.now();
    mirror.horizon = () => stopped;
    skip(1);
    await grow();
    expect(await step()).toMatchObject(published(2));
    await grow();
    const deaf = {
      publicKey: ledger.publicKey,
      newTransactionId: () => ledger.newTransactionId(),
      submit: ledger.submit.bind(ledger),
      receipt: async () => undefined,
    };
    expect(await step({ ledger: deaf })).toMatchObject(waiting(/no receipt yet/));
    skip(600);
    await grow();
    const folder = newFolder();
    expect([await step(), await step({ folder })]).toMatchObject([
      waiting(/whether .* landed/),
      waiting(/no earlier state/),
    ]);
    mirror.horizon = () => Date.now();
    expect([await step(), await step({ folder })]).toMatchObject([published(3), published(4)]);
    await expectChain(1, 2, 3, 4);
  });

  test.each(['FAIL_INVALID', 'DUPLICATE_TRANSACTION', 'INVALID_NODE_ACCOUNT', 'INVALID_PAYER_SIGNATURE'])(
    'after a receipt of %s, sends nothing new until the mirror node shows what happened',
    async (receipt) => {
      const { mirror, node, grow, skip, step, expectChain } = await world();
      await step();
      await grow();
      const stopped = Date.now();
      mirror.horizon = () => stopped;
      skip(1);
      node.faults.push({ receipt, lands: true });
      expect([await step(), await step()]).toMatchObject([waiting(receipt), waiting(receipt)]);
      mirror.horizon = () => Date.now();
      expect(await step()).toMatchObject({ ...published(2), sequenceNumber: 2 });

      await grow();
      node.faults.push({ receipt });
      expect([await step(), await step()]).toMatchObject([waiting(receipt), waiting(receipt)]);
      skip(120);
      expect(await step()).toMatchObject(published(3));
      await expectChain(1, 2, 3);
    },
  );

  test('keeps an id that is slow to reach consensus, or that a node calls expired after it has landed', async () => {
    const { mirror, node, ledger, grow, skip, step, expectChain } = await world();
    node.faults.push({ isHeld: true });
    expect(await step()).toMatchObject(waiting(/no receipt yet/));
    node.release();
    expect(await step()).toMatchObject(published(1));

    await grow();
    const stopped = Date.now();
    mirror.horizon = () => stopped;
    skip(1);
    // The SDK reports only the last of its attempts. Here the first one lands.
    const late = {
      publicKey: ledger.publicKey,
      newTransactionId: () => ledger.newTransactionId(),
      submit: (...args) => ledger.submit(...args).then(() => 'TRANSACTION_EXPIRED'),
      receipt: async () => undefined,
    };
    expect(await step({ ledger: late })).toMatchObject(waiting(/EXPIRED/));
    expect(await step()).toMatchObject(published(2));
    await expectChain(1, 2);
  });

  test('publishes nothing for a log that has forked', async () => {
    const { front, fork, grow, step, node } = await world();
    await grow();
    await step();
    await fork.appendBatch(numbered(5, 100));
    front.log = fork;
    await expect(step()).rejects.toMatchObject(
      failure('verification_failed', /does not extend the checkpoint of size 2/),
    );
    expect(node.transactions).toHaveLength(1);
  });

  test('as commands: creates a topic, publishes once and on an interval, and passes the audit', async () => {
    const { front, mirror, node, key, grow } = await world();
    const options = {
      cwd: tempFolder(),
      env: { NODE_PATH, TREERING_URL: front.url, TREERING_HEDERA_KEY: key, TREERING_HEDERA_ACCOUNT: PAYER },
    };
    const topic = (await spawnTreering(['hedera', 'create-topic', '--network', node.network], options)).stdout.trim();
    const { memo, submitKey, adminKey, autoRenewAccount, autoRenewPeriod } = node.transactions[0].consensusCreateTopic;
    expect([autoRenewAccount.accountNum, autoRenewPeriod.seconds].map(Number)).toEqual([100, 90 * 86_400]);
    expect([topic, memo, submitKey.ed25519.length, adminKey]).toEqual(['0.0.501', 'hcs-27:0:86400:0', 32, null]);

    const where = ['--topic', topic, '--mirror', mirror.url];
    const publish = ['hedera', 'publish', '--network', node.network, ...where, '--settle', '0', '--json'];
    node.faults.push('INSUFFICIENT_PAYER_BALANCE');
    expect(await spawnTreering([...publish, '--once'], options)).toMatchObject({
      code: 3,
      stdout: expect.stringContaining('more HBAR'),
    });
    expect(await spawnTreering([...publish, '--once'], options)).toMatchObject({
      code: 0,
      stdout: expect.stringContaining('published'),
    });
    expect(
      await spawnTreering([...publish, '--state', 'long', '--stream', `r/${'x'.repeat(500)}`], options),
    ).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('too long'),
    });
    front.lie = () => new Response('', { status: 502 });
    const { output, stop } = start(process.execPath, [MAIN, ...publish, '--interval', '1', '--retries', '0'], options);
    onTestFinished(() => stop());
    await vi.waitUntil(() => output.stdout.includes('502'), 60_000);
    front.lie = undefined;
    await vi.waitUntil(() => output.stdout.includes('unchanged'), 60_000);
    await grow();
    await vi.waitUntil(() => output.stdout.includes('published'), 60_000);
    expect((await stop()).code).toBe(0);
    const audit = await spawnTreering(['hedera', 'audit', ...where, '--payer', PAYER, '--keys', '-', '--json'], {
      ...options,
      input: JSON.stringify(await front.log.keys()),
    });
    expect(jsonLines(audit.stdout)).toMatchObject([
      { accepted: [{ treeSize: '1', signed: true }, { treeSize: '2' }], rejected: [], alarms: [] },
    ]);
  });
});
