// What each of the other tools makes of an honest log that has revoked a key, and of what that key signed.
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { readPolicy } from '../../src/formats/c2sp/policy.js';
import { Keyring } from '../../src/log/keys/keyring.js';
import { rotateKey } from '../../src/log/keys/rotate.js';
import { DataFolder } from '../../src/log/open/data-folder.js';
import { SILENT } from '../../src/logger.js';
import { verify } from '../../src/verify/index.js';
import { serveWitness } from '../../src/witness/serve.js';
import { message, metadata, world } from '../hedera/world.js';
import { LOOPBACK, storeOf, TOKEN, tempFolder, tempLog, tempServer } from '../support/logs.js';
import { treering } from '../support/process.js';
import { numbered } from '../support/reference.js';
import { robbedLog } from '../support/robbed-log.js';
import { collection, item, smallCatalog, stacServer } from '../support/stac.js';

const SOON = { timeout: 60_000, interval: 50 };
const REVOKED = { code: 1, stderr: expect.stringContaining('is revoked') };

/** Replaces and revokes the key of a running log. Returns the path of a file with the new keys. */
async function replaceKey({ log, data }) {
  const { kid } = (await log.keys()).keys.at(-1);
  await rotateKey(storeOf(log), new DataFolder(data).keys);
  await log.keys();
  expect(await treering(['keys', 'revoke', kid, '--data', data])).toMatchObject({ code: 0 });
  const file = join(tempFolder(), 'keys.json');
  writeFileSync(file, JSON.stringify(await log.keys()));
  return file;
}

test('a witness and a mirror go on, since the key of checkpoints has not changed', async () => {
  const { log: fresh, data } = await tempLog();
  const [vkey] = fresh.identity.noteKeys;
  await fresh.close();
  const { logs } = readPolicy(vkey);
  const witness = await serveWitness({ ...LOOPBACK, data: tempFolder(), name: 'w.example', logs, logger: SILENT });
  onTestFinished(() => witness.close());
  const policy = `log ${vkey}\nwitness w ${witness.verifierKey} ${witness.url}\nquorum w`;
  const server = await tempServer({ policy: readPolicy(policy) }, { data });
  const copy = tempFolder();
  async function expectMirrored(size) {
    await server.log.appendBatch(numbered(size));
    const cosigned = async () => (await verify(await (await server.get('/checkpoint')).text(), { policy })).treeSize;
    await vi.waitFor(async () => expect(await cosigned()).toBe(String(size)), SOON);
    expect(await treering(['mirror', copy, '--url', server.url])).toMatchObject({ code: 0 });
    expect((await verify(readFileSync(join(copy, 'checkpoint')), { policy })).treeSize).toBe(String(size));
  }
  await expectMirrored(3);
  await replaceKey(server);
  await expectMirrored(5);
});

test('the checkpoints on Hedera still pass the audit, and still anchor proofs', async () => {
  const { log, data, post, audit, call, sigAt } = await world();
  post(message(metadata(10, undefined, await sigAt(10))));
  post(message(metadata(30, 10, await sigAt(30))));
  const old = (await call('prove', '3')).stdout;
  const keys = readFileSync(await replaceKey({ log, data }));
  expect(await audit()).toMatchObject({ code: 0, alarms: [], accepted: [{ treeSize: '10' }, { treeSize: '30' }] });
  await expect(verify(old, { keys })).rejects.toThrow(/is revoked/);
  const proof = JSON.parse((await call('prove', '3')).stdout);
  expect([proof.treeSize, proof.anchor]).toEqual(['10', JSON.parse(old).anchor]);
  await verify(proof, { keys, entry: { n: 3 } });
});

test("a STAC catalog's seal fails until the catalog is stamped again", async () => {
  const server = await tempServer();
  const { folder } = smallCatalog();
  const stamp = () => treering(['stac', 'stamp', folder, '--url', server.url, '--token', TOKEN]);
  await stamp();
  const keys = await replaceKey(server);
  const check = () => treering(['stac', 'verify', folder, '--keys', keys]);
  const refused = await check();
  expect([refused.code, refused.stdout + refused.stderr]).toEqual([1, REVOKED.stderr]);
  await stamp();
  expect([(await check()).code, server.log.size]).toEqual([0, 1]);
});

test('a STAC API renews its seals when it starts', async () => {
  const server = await tempServer();
  const flags = ['--url', server.url, '--token', TOKEN];
  async function sealOf({ get }) {
    const { links, 'merkle:root': root } = await get('/collections/a');
    const seal = await get(links.find(({ rel }) => rel === 'merkle-seal').href);
    expect(seal.entry.root).toBe(root);
    return seal;
  }
  const first = await stacServer(flags);
  await first.send('POST', '/collections', collection('a'));
  await first.send('POST', '/collections/a/items', item(1));
  const old = await vi.waitFor(() => sealOf(first), SOON);
  await first.stop();
  const keys = readFileSync(await replaceKey(server));
  await expect(verify(old, { keys })).rejects.toThrow(/is revoked/);
  const second = await stacServer(flags, first.data);
  await vi.waitFor(async () => verify(await sealOf(second), { keys }), SOON);
  expect((await sealOf(second)).proof.leafIndex).toBe(old.proof.leafIndex);
});

test("a lookup's old answer fails, and a new one verifies although the revoked key signed its notice", async () => {
  const server = await tempServer();
  await server.log.append({ n: 1 });
  await server.log.setRules({ indexes: [['/n']] });
  const ask = async () => (await server.get('/v1/lookup?/n=1')).text();
  const old = await ask();
  const keys = await replaceKey(server);
  const check = (input) => treering(['verify', '-', '--keys', keys, '--where', '/n=1'], { input });
  expect(await check(old)).toMatchObject(REVOKED);
  expect(await check(await ask())).toMatchObject({ code: 0 });
});

test("a monitor overlooks the revoked key's head beside a proof that a cache has kept", async () => {
  const { log, front, rotate, revoke, monitor } = await robbedLog();
  await monitor();
  await log.append({ n: 5 });
  const signedHead = await log.head();
  await log.append({ n: 6 });
  await rotate();
  await revoke();
  front.lie = async (path, honest) =>
    path === '/v1/proofs/consistency/5/7'
      ? Response.json({ ...(await (await honest()).json()), signedHead })
      : undefined;
  expect(await monitor('--grace', 0)).toMatchObject({ code: 0, last: { event: 'ok' } });
});

/** Stops a log, puts a backup of its database in place, and starts it. */
async function restore({ log, data, front }, backup) {
  await log.close();
  cpSync(join(backup, 'log.db'), join(data, 'log.db'));
  front.log = (await tempLog({ data })).log;
  return front.log;
}

async function backupOf({ data }) {
  const folder = join(tempFolder(), 'backup');
  expect(await treering(['backup', folder, '--data', data])).toMatchObject({ code: 0 });
  return folder;
}

test('a restore that undoes a revocation is no alarm, and the key can be revoked again', async () => {
  const robbed = await robbedLog();
  const { data, proof, thief, rotate, revoke, monitor } = robbed;
  await rotate();
  const backup = await backupOf(robbed);
  await revoke();
  await monitor();
  const log = await restore(robbed, backup);
  expect(await monitor('--grace', 0)).toMatchObject({ code: 0, events: ['ok'] });
  await treering(['keys', 'revoke', thief.jwk.kid, '--data', data]);
  await expect(verify(proof, { keys: await log.keys() })).rejects.toThrow(/is revoked/);
  expect(await monitor('--grace', 0)).toMatchObject({ code: 0, events: ['ok'] });
});

test('a restore cannot give a key two successors: the guard refuses it, or nobody was shown the first', async () => {
  // Within one second, nothing but the key tells the heads of one size apart.
  vi.spyOn(Date, 'now').mockReturnValue(Date.now());
  const robbed = await robbedLog();
  const { data, rotate, monitor } = robbed;
  const backup = await backupOf(robbed);
  const signing = vi.spyOn(Keyring.prototype, 'sign').mockRejectedValue(new Error('the signer is down'));
  await rotate();
  expect(await monitor()).toMatchObject({ code: 0 });
  await robbed.log.close();
  signing.mockRestore();

  const log = await restore(robbed, backup);
  await rotateKey(storeOf(log), new DataFolder(data).keys);
  await log.keys();
  expect(await monitor()).toMatchObject({ code: 0, events: ['rotated', 'ok'] });
  await expect(restore({ ...robbed, log }, backup)).rejects.toThrow(/guard|key/);
});
