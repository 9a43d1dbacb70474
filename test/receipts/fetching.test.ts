import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { PassThrough } from 'node:stream';
import { buffer, text } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { run } from '../../src/cli/run.js';
import { Client } from '../../src/client/index.js';
import { rotateKey } from '../../src/log/keys/rotate.js';
import { DataFolder } from '../../src/log/open/data-folder.js';
import { verify } from '../../src/verify/index.js';
import { dishonestServer, failure, storeOf, tempFolder, tempLog, twins } from '../support/logs.js';
import { treering } from '../support/process.js';
import { assembled, partsOf } from '../support/receipts.js';
import { base64, hex, leafOf, numbered, treeOf } from '../support/reference.js';

/** A log of seven entries, with the files of a user who saved its head at size 3. */
async function user() {
  const [log, twin] = await twins(numbered(3));
  const [front, folder] = [await dishonestServer(log), tempFolder()];
  const save = (name, content) => {
    writeFileSync(join(folder, name), content instanceof Uint8Array ? content : JSON.stringify(content));
    return join(folder, name);
  };
  const [keys, head] = [save('keys', await log.keys()), save('head', await log.head())];
  await log.appendBatch(numbered(7));
  /** Runs `prove --format cose`, and saves its output as bytes. */
  async function prove(args, isTTY = false) {
    const [stdout, stderr] = [Object.assign(new PassThrough(), { isTTY }), new PassThrough()];
    const line = ['prove', '--format', 'cose', '--url', front.url, '--keys', keys, '--retries', '0', ...args];
    const code = await run(line, { stdout, stderr, env: {}, stdin: () => new PassThrough().end() } as never);
    const bytes = await buffer(stdout.end());
    return { code, length: bytes.length, stderr: await text(stderr.end()), file: save('receipt', bytes) };
  }
  return { log, twin, front, save, keys, head, prove };
}

const answeringReceipts = (bytes) => (path) => (path.includes('/receipts/') ? new Response(bytes) : undefined);
const refused = (code, words) => ({ code, length: 0, stderr: expect.stringMatching(words) });

test('prove writes a receipt that verify accepts, and that it refuses with a changed size or index', async () => {
  const { save, keys, prove } = await user();
  const entry = save('entry', { n: 5 });
  const check = (file) => treering(['verify', file, '--keys', keys, '--entry', entry]);
  for (const leaf of ['5', hex(leafOf({ n: 5 })), entry]) {
    const { code, stderr, file } = await prove([leaf]);
    expect([code, stderr]).toEqual([0, '']);
    expect((await check(file)).stdout).toMatch(/^Verified: the entry is at index 5 in the tree of size 7, signed by/);
  }
  const parts = partsOf(readFileSync((await prove(['5'])).file));
  for (const numbers of [
    [8, 5],
    [7, 4],
  ])
    expect((await check(save('changed', assembled({ ...parts, proof: [...numbers, parts.proof[2]] })))).code).toBe(1);
});

test('prove --from writes a receipt of consistency from a size or a saved head, or the evidence of a fork', async () => {
  const { twin, save, keys, head, prove } = await user();
  const root = base64(treeOf(numbered(3)).root(3));
  for (const from of ['3', head]) {
    const { stdout } = await treering(['verify', (await prove(['--from', from])).file, '--keys', keys, '--root', root]);
    expect(stdout).toMatch(/^Verified: the tree of size 7 .* extends the tree of size 3/);
  }
  await twin.append({ other: true });
  const { code, file } = await prove(['--from', save('forked', await twin.head())]);
  expect([code, (await treering(['verify', file, '--keys', keys])).stdout]).toEqual([
    1,
    expect.stringMatching(/FORKED/),
  ]);
});

test('a wrong call writes nothing, and says why', async () => {
  const { log, save, prove } = await user();
  for (const [args, words] of [
    [[], /of one leaf/],
    [[save('two', numbered(2))], /of one leaf/],
    [['1', '--size', '3'], /takes no size/],
    [['--from', '1', '3'], /takes no size/],
    [['--from', '0'], /at least 1/],
    [['--from', save('old', await log.inclusionReceipt(1))], /does not hold its root/],
    [['--from', save('checkpoint', Buffer.from(await log.checkpoint()))], /takes a head/],
  ])
    expect(await prove(args), String(args)).toMatchObject(refused(2, words));
  expect(await prove(['1'], true)).toMatchObject(refused(2, /binary/));
});

test('a receipt of another leaf, another history or another log is not passed on', async () => {
  const { log, twin, front, prove } = await user();
  await twin.appendBatch(numbered(2, 100));
  const stranger = (await tempLog()).log;
  await stranger.appendBatch(numbered(7));
  for (const [args, receipt, code, words] of [
    [['1'], await log.inclusionReceipt(2), 1, /no trusted key signed/],
    [['1'], await log.consistencyReceipt(1), 1, /other kind/],
    [['1'], await twin.inclusionReceipt(1), 1, /root/],
    [['--from', '3'], await twin.consistencyReceipt(3), 1, /root/],
    [['--from', '3'], await log.consistencyReceipt(2), 1, /size 2/],
    [['1'], Buffer.from('<html>'), 1, /COSE_Sign1/],
    [['1'], await stranger.inclusionReceipt(1), 3, /another key/],
  ]) {
    front.lie = answeringReceipts(receipt);
    expect(await prove(args), String(words)).toMatchObject(refused(code, words));
  }
});

test('an honest log is not accused when a cache shows an older receipt or an older head', async () => {
  const { log, front, prove } = await user();
  const [receipt, head] = [await log.inclusionReceipt(1), await log.head()];
  await log.append({ n: 7 });
  front.lie = answeringReceipts(receipt);
  expect((await prove(['1'])).code).toBe(0);
  front.lie = (path) => (path === '/v1/head' ? Response.json(head) : undefined);
  expect(await prove(['1'])).toMatchObject(refused(3, /smaller than its receipt/));
});

test('a client follows a rotation to get a receipt', async () => {
  const { log, data } = await tempLog();
  await log.appendBatch(numbered(3));
  const client = new Client({ url: (await dishonestServer(log)).url, keys: await log.keys(), retries: 1 });
  await client.head();
  await rotateKey(storeOf(log), new DataFolder(data).keys);
  const verified = await verify(await client.inclusionReceipt(1), { keys: await client.keys(), entry: { n: 1 } });
  expect(verified.signature.kid).toBe((await log.keys()).keys[1].kid);
  await expect(client.consistencyReceipt(4)).rejects.toMatchObject(failure('not_found', /has not reached 4/));
});
