// Accounts' keys in the forms that OpenSSL and Hedera's SDK write, and the creation of topics, with the real SDK.
import { execFileSync } from 'node:child_process';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Ledger } from '../../src/hedera/ledger.js';
import { failure } from '../support/logs.js';
import { mirrorNode } from '../support/mirror-node.js';
import { startTreering } from '../support/process.js';
import { consensusNode, createAccount, hasSdk, require } from './hedera/node.js';

vi.mock('../../src/hedera/sdk.js', () => ({ loadSdk: () => require('@hiero-ledger/sdk') }));

const PAYER = '0.0.100';
const openssl = (line, input?) => execFileSync('openssl', line.split(' '), { input, stdio: 'pipe' });

describe.skipIf(!hasSdk)('with the real SDK and stand-in nodes,', () => {
  async function world() {
    const mirror = await mirrorNode();
    const node = await consensusNode(mirror);
    const key = createAccount(mirror, PAYER);
    const now = Date.now;
    let skipped = 0;
    const clock = vi.spyOn(Date, 'now').mockImplementation(() => now() + skipped);
    onTestFinished(() => clock.mockRestore());
    function create(flags = [], TREERING_HEDERA_KEY = key) {
      const args = ['hedera', 'create-topic', '--network', node.network, '--account', PAYER, ...flags];
      const command = startTreering(args, { env: { TREERING_HEDERA_KEY } });
      onTestFinished(() => command.stop());
      const waiting = () => vi.waitUntil(() => command.output.stderr.includes('Waiting'), 30_000);
      return { ...command, waiting };
    }
    const skip = (seconds) => {
      skipped += seconds * 1000;
    };
    return { mirror, node, create, skip };
  }

  test('each form of a private key signs for its account', async () => {
    const { mirror, create } = await world();
    const { PrivateKey } = require('@hiero-ledger/sdk');
    const [ec, ed] = [openssl('ecparam -name secp256k1 -genkey'), openssl('genpkey -algorithm ed25519')];
    expect(String(ec)).toContain('BEGIN EC PARAMETERS');
    const ecPublic = openssl('ec -pubout -outform DER -conv_form compressed', ec).subarray(-33).toString('hex');
    const edPublic = openssl('pkey -pubout -outform DER', ed).subarray(-32).toString('hex');
    const [sdkEc, sdkEd] = [PrivateKey.generateECDSA(), PrivateKey.generateED25519()];
    const forms = [
      ...[
        ec,
        openssl('ec', ec),
        openssl('ec -text', ec),
        openssl('pkcs8 -topk8 -nocrypt', ec),
        openssl('ec -outform DER', ec).toString('hex'),
        openssl('ec -outform DER -no_public', ec).toString('hex'),
        openssl('ec -outform DER -conv_form compressed', ec).toString('hex'),
        openssl('pkcs8 -topk8 -nocrypt -outform DER', ec).toString('hex'),
      ].map((text) => ['ECDSA_SECP256K1', ecPublic, text]),
      ['ED25519', edPublic, ed],
      ['ECDSA_SECP256K1', sdkEc.publicKey.toStringRaw(), sdkEc.toStringDer()],
      ['ECDSA_SECP256K1', sdkEc.publicKey.toStringRaw(), `0x${sdkEc.toStringRaw()}`, '--key-type', 'ecdsa'],
      ['ED25519', sdkEd.publicKey.toStringRaw(), sdkEd.toStringDer()],
      ['ED25519', sdkEd.publicKey.toStringRaw(), sdkEd.toStringRaw(), '--key-type', 'ed25519'],
    ];
    for (const [_type, key, text, ...flags] of forms) {
      mirror.accounts.set(PAYER, { _type, key });
      const { code, stdout, stderr } = await create(flags, String(text)).ended;
      expect([code, mirror.topics.get(stdout.trim())?.submit_key], `${text}\n${stderr}`).toEqual([0, { _type, key }]);
    }
  });

  test("the SDK's public keys are refused", async () => {
    const { node } = await world();
    const { PrivateKey } = require('@hiero-ledger/sdk');
    for (const { publicKey } of [PrivateKey.generateECDSA(), PrivateKey.generateED25519()]) {
      await expect(
        Ledger.connect({ network: node.network, id: PAYER, key: publicKey.toStringDer() }),
      ).rejects.toMatchObject(failure('invalid_argument', /is a public key/));
    }
  });

  test('create-topic waits for a slow transaction, and makes one topic through a busy node or a lost reply', async () => {
    const { mirror, node, create } = await world();
    node.faults.push({ isHeld: true });
    const slow = create();
    await slow.waiting();
    node.release();
    expect(await slow.ended).toMatchObject({ code: 0, stdout: '0.0.500\n' });
    node.faults.push(...Array(7).fill('BUSY'));
    expect(await create().ended).toMatchObject({ code: 0, stdout: '0.0.501\n' });
    node.faults.push({ losesReply: true });
    expect(await create().ended).toMatchObject({ code: 0, stdout: '0.0.502\n' });
    expect(mirror.topics.size).toBe(3);
  });

  test('create-topic gives up at once when it is refused', async () => {
    const { node, create } = await world();
    for (const fault of ['INSUFFICIENT_PAYER_BALANCE', { receipt: 'INSUFFICIENT_PAYER_BALANCE' }]) {
      node.faults.push(fault);
      expect(await create().ended).toMatchObject({ code: 3, stderr: expect.stringMatching(/no topic was.*more HBAR/) });
    }
  });

  test('without a receipt, create-topic asks the mirror node, or says how to', async () => {
    const { mirror, node, create, skip } = await world();
    const inDoubt = /may have.*api\/v1\/transactions\/(0\.0\.100-\d+-\d{9})/;
    node.faults.push({ receipt: 'FAIL_INVALID', lands: true });
    expect(await create(['--mirror', mirror.url]).ended).toMatchObject({ code: 0, stdout: '0.0.500\n' });

    node.faults.push({ receipt: 'FAIL_INVALID' });
    const failed = create(['--mirror', mirror.url]);
    await failed.waiting();
    skip(121);
    expect(await failed.ended).toMatchObject({ code: 3, stderr: expect.stringContaining('no topic was created') });

    node.givesReceipts = false;
    const stopped = create();
    await stopped.waiting();
    expect(await stopped.stop()).toMatchObject({ code: 3, stderr: expect.stringMatching(inDoubt) });

    const unanswered = create();
    await unanswered.waiting();
    skip(200);
    const { code, stderr } = await unanswered.ended;
    const { transactions } = await (await fetch(`${mirror.url}/api/v1/transactions/${inDoubt.exec(stderr)[1]}`)).json();
    expect([code, transactions]).toMatchObject([3, [{ entity_id: '0.0.502' }]]);
  });
});
