// A log's key is stolen, and the operator rotates and revokes it.
import { renameSync } from 'node:fs';
import { describe, expect, test, vi } from 'vitest';
import { Client } from '../../src/client/index.js';
import { Keyring } from '../../src/log/keys/keyring.js';
import { rotateKey } from '../../src/log/keys/rotate.js';
import { DataFolder } from '../../src/log/open/data-folder.js';
import { verify } from '../../src/verify/index.js';
import {
  checked,
  copyOf,
  dishonestServer,
  expectSound,
  failure,
  payloadOf,
  sql,
  storeOf,
  TOKEN,
  tempLog,
  tempServer,
} from '../support/logs.js';
import { jsonLines, treering } from '../support/process.js';
import { base64, numbered, treeOf } from '../support/reference.js';
import { robbedLog } from '../support/robbed-log.js';
import { expectExactBounds, kidOf, whileWriting } from '../support/rotations.js';
import { forger } from '../support/thief.js';

const refused = (message) => ({ step: 'key', message: expect.stringMatching(message) });

describe('a rotation', () => {
  test('of a stopped log binds the old key before the command ends', async () => {
    const { log, data, proof, thief } = await robbedLog();
    await log.close();
    const rotated = await treering(['keys', 'rotate', '--data', data]);
    expect(rotated).toMatchObject({ code: 0, stderr: '', stdout: expect.stringContaining('retired at size 5') });
    const keys = (await treering(['keys', 'export', '--data', data])).stdout;
    const tree = { treeSize: '5', rootHash: base64(treeOf(numbered(5)).root(5)) };
    expect(payloadOf(JSON.parse(keys).keys[1].retirement)).toEqual({ raid: log.identity.raid, revoked: [], ...tree });
    await verify(proof, { keys, entry: { n: 0 } });
    await expect(verify(thief.head(numbered(6)), { keys })).rejects.toMatchObject(refused(/retired at size 5/));
    await expectSound(data, 5);

    sql(data, `UPDATE records SET value = replace(value, '"retirement":"e', '"retirement":"f')`);
    expect((await checked(data)).damage).toMatchObject([{ detail: expect.stringContaining('retirement') }]);
  });

  test('under load binds each key to exactly the last tree that it signed', async () => {
    const { log, data, url } = await tempServer();
    const proofs = await whileWriting([{ url, token: TOKEN }], async () => {
      await log.waitForGrowth(0, AbortSignal.timeout(60_000));
      await treering(['keys', 'rotate', '--data', data]);
    });
    await expectExactBounds(proofs, await log.keys());
  });

  test('that lands between a notice and its head leaves the notice within its bound', async () => {
    const { log, data } = await tempLog();
    const { signNotice } = Keyring.prototype;
    vi.spyOn(Keyring.prototype, 'signNotice').mockImplementationOnce(async function (...args) {
      const notice = await signNotice.apply(this, args);
      await rotateKey(storeOf(log), new DataFolder(data).keys);
      return notice;
    });
    await log.setRules({ schema: { type: 'object' } });
    const keys = await log.keys();
    expect(keys.keys[1].retirement).toBeDefined();
    expect(await verify(await log.rules(), { keys })).toMatchObject({ kind: 'rules' });
  });

  test("makes every reader refuse the thief's larger head, whatever keys come with it", async () => {
    const { log, oldKeys, thief, front, save, run, rotate, show, monitor } = await robbedLog();
    const client = new Client({ url: front.url, retries: 0 });
    const oldKeysFile = save('old.json', oldKeys);
    await client.head();
    await rotate();
    await log.append({ n: 5 });
    await client.head();
    expect(await monitor('--keys', oldKeysFile)).toMatchObject({ code: 0, events: ['rotated', 'ok'] });

    const head = thief.head(numbered(7));
    show(head, oldKeys);
    await expect(client.head()).rejects.toMatchObject(refused(/retired at size 5/));
    for (const flags of [[], ['--keys', oldKeysFile]])
      expect(await monitor(...flags)).toMatchObject({ code: 1, last: { event: 'invalid', refusedHead: head } });
    const keysFile = save('keys.json', await client.keys());
    for (const command of ['head', 'audit'])
      expect(await run(command, '--keys', keysFile)).toMatchObject({
        code: 1,
        stderr: expect.stringMatching(/retired/),
      });

    // A successor that the thief endorses for a made-up log does not help either.
    const rival = forger({ ...log.identity, raid: 'other' });
    show(rival.head(numbered(7)), { keys: [thief.jwk, thief.endorse(rival.jwk, { raid: 'other' })] });
    expect(await run('head', '--keys', keysFile)).toMatchObject({ code: 1 });

    front.lie = undefined;
    expect(kidOf(await client.inclusionProof(0, 3))).toBe(thief.jwk.kid);
    expect(await monitor()).toMatchObject({ code: 0 });
  });
});

test('COSE receipts are held to the same bound, and to a revocation', async () => {
  const { log, data, front, rotate, revoke } = await robbedLog();
  const receiptsOf = (url) =>
    Promise.all(
      ['inclusion/0', 'consistency/3'].map(async (path) => {
        return new Uint8Array(await (await fetch(`${url}/v1/receipts/${path}`)).arrayBuffer());
      }),
    );
  const subjects = [{ entry: { n: 0 } }, { root: treeOf(numbered(3)).root(3) }];
  const outcomes = (receipts, keys) =>
    Promise.all(receipts.map((receipt, i) => verify(receipt, { keys, ...subjects[i] }).then(() => 'ok', String)));
  const old = await receiptsOf(front.url);
  const { log: stolen } = await tempLog({ data: copyOf(data) });
  await stolen.appendBatch(numbered(6));
  const forged = await receiptsOf((await dishonestServer(stolen)).url);

  const keys = await rotate();
  expect(await outcomes(old, keys)).toEqual(['ok', 'ok']);
  expect(await outcomes(forged, keys)).toEqual(Array(2).fill(expect.stringContaining('retired at size 5')));
  await revoke();
  expect(await outcomes(old, await log.keys())).toEqual(Array(2).fill(expect.stringContaining('is revoked')));
  expect(await outcomes(await receiptsOf(front.url), await log.keys())).toEqual(['ok', 'ok']);
});

describe('two successors', () => {
  test.each(['the real one', "the thief's"])(
    'are an alarm for good, with evidence, if %s comes first',
    async (first) => {
      const { log, oldKeys, thief, front, save, run, rotate, show, monitor } = await robbedLog();
      const rival = forger(log.identity);
      const views = [
        () => show(undefined),
        () => show(rival.head(numbered(5)), { keys: [thief.jwk, thief.endorse(rival.jwk)] }),
      ];
      if (first !== 'the real one') views.reverse();
      const keys = await rotate();
      const client = new Client({ url: front.url, keys: oldKeys, retries: 0 });
      views[0]();
      await client.head();
      expect((await monitor()).code).toBe(0);

      views[1]();
      const { evidence } = await client.head().catch((error) => error);
      expect(await verify(evidence, { keys })).toMatchObject({ kind: 'two-successors', key: thief.jwk.kid });
      const { code, last } = await monitor();
      expect([code, last.event]).toEqual([1, 'two-successors']);
      expect(await treering(['verify', last.evidenceFile, '--keys', save('old.json', oldKeys)])).toMatchObject({
        code: 0,
        stdout: expect.stringContaining('TWO SUCCESSORS'),
      });

      views[0]();
      await expect(client.head()).rejects.toMatchObject({ evidence });
      expect(await monitor()).toMatchObject({ code: 1, last: { evidenceFile: last.evidenceFile } });
      renameSync(last.evidenceFile, save('moved.json', ''));
      expect((await monitor()).code).toBe(0);

      show(undefined, { keys: [...keys.keys, thief.endorse(rival.jwk)] });
      expect(await run('head')).toMatchObject({ code: 1, stderr: expect.stringContaining('two successors') });
    },
  );
});

describe('a revocation', () => {
  test('ends the old proofs, and `prove` renews them', async () => {
    const { log, proof, thief, save, run, rotate, revoke } = await robbedLog();
    await rotate();
    const keys = await revoke();
    await expect(verify(proof, { keys })).rejects.toMatchObject(refused(/is revoked.*--renew/));

    const keysFile = save('keys.json', keys);
    const seal = { type: 'treering-seal/v1', entry: { n: 0 }, proof };
    const old = [
      { ...proof, entry: { n: 0 } },
      { proof, duplicate: false },
      seal,
      { ...proof, anchor: { topic: '0.0.1' } },
    ];
    const renewed = await run(
      'prove',
      '--renew',
      save('old.jsonl', old.map((each) => JSON.stringify(each)).join('\n')),
    );
    expect(jsonLines(renewed.stdout)).toMatchObject([
      { treeSize: '5', entry: { n: 0 } },
      { duplicate: false },
      { type: seal.type, entry: seal.entry },
      { treeSize: '3', anchor: { topic: '0.0.1' } },
    ]);
    expect(await treering(['verify', '-', '--keys', keysFile], { input: renewed.stdout })).toMatchObject({ code: 0 });
    for (const each of [
      await log.inclusionProof(1, 3),
      await log.inclusionProof(1, 5),
      await log.consistencyProof(1, 3),
    ])
      await verify(each, { keys });
    expect(await run('prove', '--from', save('old.json', proof), '--keys', keysFile)).toMatchObject({ code: 0 });

    const entries = numbered(3, 100);
    const forged = save('forged.json', { ...treeOf(entries).inclusionProof(0, 3), ...thief.head(entries) });
    expect(await run('prove', '--renew', forged)).toMatchObject({ code: 1, stderr: expect.stringMatching(/forged/) });
    expect(await run('prove', '--from', forged, '--keys', keysFile)).toMatchObject({ code: 1, stdout: '' });
    expect(await run('prove', '--renew', save('head.json', await log.head()))).toMatchObject({ code: 2 });
  });

  test('never makes an honest log, or a cache in front of it, a liar', async () => {
    const { log, proof, oldKeys, front, save, run, rotate, revoke, show, monitor } = await robbedLog();
    await log.setRules({ indexes: [['/n']] });
    await log.lookup({ '/n': 1 });
    const oldHead = await log.head();
    await monitor();
    await rotate();
    const keys = await revoke();
    const keysFile = save('keys.json', keys);
    expect(await monitor('--match', '/n=1', '--from', 0)).toMatchObject({
      code: 0,
      events: ['rotated', 'revoked', 'match', 'ok'],
    });
    for (const args of [['audit'], ['lookup', '/n=1'], ['get', 1]])
      expect(await run(...args, '--keys', keysFile), args[0]).toMatchObject({ code: 0 });

    expect(await new Client({ url: front.url, keys }).head(3)).toMatchObject({ rootSignature: proof.rootSignature });
    front.lie = (path) => (path === '/v1/proofs/inclusion/0/3' ? Response.json(proof) : undefined);
    await verify(await new Client({ url: front.url, keys }).inclusionProof(0, 3), { keys });

    show(oldHead, oldKeys);
    await expect(new Client({ url: front.url, keys }).head()).rejects.toMatchObject(failure('pending', /revoked/));
    expect(await monitor()).toMatchObject({ code: 3, last: { detail: expect.stringContaining('revoked') } });
    expect(await monitor('--grace', 0)).toMatchObject({ code: 1, last: { event: 'withheld' } });
    show(undefined);
    expect(await monitor('--grace', 0)).toMatchObject({ code: 0 });
  });

  test("does not let the thief's old head pass as the log's", async () => {
    const { thief, front, rotate, revoke } = await robbedLog();
    const keys = await rotate();
    await revoke();
    front.lie = (path) => (path === '/v1/heads/3' ? Response.json(thief.head(numbered(3, 100))) : undefined);
    const error = await new Client({ url: front.url, keys }).head(3).catch((failed) => failed);
    expect([error.step, error.evidence]).toEqual(['consistency', undefined]);
  });

  test('outlasts the next rotation, and is only for a retired key of the log', async () => {
    const { data, proof, thief, rotate, revoke } = await robbedLog();
    const attempt = (kid) => treering(['keys', 'revoke', kid, '--data', data]);
    expect(await attempt(thief.jwk.kid)).toMatchObject({ code: 2, stderr: expect.stringContaining('keys rotate') });
    for (const kid of [
      'nothing',
      `-${'A'.repeat(42)}`,
      `-h${'A'.repeat(41)}`,
      `-V${'A'.repeat(41)}`,
      `--${'A'.repeat(41)}`,
    ])
      expect(await attempt(kid)).toMatchObject({ code: 2, stderr: expect.stringContaining('has no key') });
    await rotate();
    expect(await revoke()).toEqual(await revoke());
    await expect(verify(proof, { keys: await rotate() })).rejects.toMatchObject(refused(/is revoked/));
  });
});
