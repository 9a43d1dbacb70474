import { readFileSync } from 'node:fs';
import { gzipSync } from 'node:zlib';
import { Hono } from 'hono';
import { describe, expect, test } from 'vitest';
import { Batch } from '../../src/batch/index.js';
import { TileClient } from '../../src/client/index.js';
import { createApp } from '../../src/index.js';
import { Keyring } from '../../src/log/keys/keyring.js';
import { DataFolder } from '../../src/log/open/data-folder.js';
import { RecordCache } from '../../src/log/records/records.js';
import { verify } from '../../src/verify/index.js';
import { executablePath, PHONE, release, visit } from '../support/browser.js';
import {
  dishonestServer,
  served,
  setClock,
  standIn,
  storeOf,
  TOKEN,
  tempFolder,
  tempLog,
  tempServer,
  twins,
} from '../support/logs.js';
import { ROOT, treering } from '../support/process.js';
import { assembled, partsOf } from '../support/receipts.js';
import { hex, leafOf, node, numbered, referenceTree } from '../support/reference.js';

describe.skipIf(!executablePath)('the explorer', () => {
  test('is under 120 kB of compressed script, with a strict policy', async () => {
    expect(gzipSync(readFileSync(`${ROOT}dist/web/explorer.js`)).length).toBeLessThan(120_000);
    const { headers } = await (await tempServer()).get('/');
    expect(headers.get('content-security-policy')).toMatch(/^default-src 'none'; script-src 'self';/);
  });

  test.each([
    ['desktop', {}],
    ['phone', PHONE],
  ])('shows a log, an entry and a consistency proof on a %s, by keyboard alone', async (device, options) => {
    const now = Date.now() / 1000;
    setClock(now - 30 * 86_400);
    const { log, url } = await tempServer({}, { origin: 'log.example.com' });
    for (let day = 1, size = 0; day <= 30; size += 3 * day++) {
      setClock(now - (30 - day) * 86_400);
      await log.appendBatch(numbered(3 * day, size).map(({ n }) => release(n)));
    }
    const { page, sees, fits, tabTo, cells } = await visit(url, options);
    for (const text of ['log.example.com', '1,395', (await log.head()).rootHash, (await log.keys()).keys[0].kid])
      await sees(text);
    const [headings, newest] = await cells();
    expect(headings).toEqual(['Entry', '/name', '/version', '/artifact/bytes', '/artifact/sha256', 'Logged']);
    const { name, version, artifact } = release(1394);
    const logged = `${new Date(Math.floor(now) * 1000).toISOString().slice(0, 19).replace('T', ' ')} UTC`;
    expect(newest).toEqual([
      '1,394',
      name,
      version,
      String(artifact.bytes),
      `${artifact.sha256.slice(0, 12)}…`,
      logged,
    ]);
    // The line has only level and upright parts.
    expect(await page.locator('.drawing .spine').getAttribute('d')).toMatch(/^M[\d ]+(H[\d.]+V[\d.]+){20,}H\d+$/);
    await fits(`overview-${device}`);

    await tabTo(page.getByRole('searchbox'));
    await page.keyboard.type('700');
    await page.keyboard.press('Enter');
    await sees('This entry is at index 700 of 1,395');
    expect(JSON.parse(await page.locator('pre.json').innerText())).toEqual(release(700));
    expect(await page.locator('.drawing .plain').count()).toBe(11);
    await fits(`entry-${device}`);

    await page.goto(`${url}/#/consistency/300/1000`);
    await sees('The tree of size 1,000 extends that of size 300');
    await fits(`consistency-${device}`);
  });

  test('starts empty, updates live, finds entries by hash and by content, and shows markup as text', async () => {
    const { log } = await tempLog();
    const url = `${await served(new Hono().route('/logs/a', createApp(log)))}/logs/a`;
    const { page, sees, fits } = await visit(url);
    await sees('The log is empty');
    await fits('empty');
    for (const [view, expected] of [
      ['Entries', 'The log is empty'],
      ['Heads', 'Verified'],
      ['Rules', 'No rules'],
      ['Keys', 'Key 1: in use'],
      ['Consistency', 'Nothing to prove'],
      ['Overview', 'Nothing has been logged yet'],
    ]) {
      await page.getByRole('navigation').getByText(view).click();
      await sees(expected);
    }
    const hostile = { x: '<img src=x onerror=alert(1)></code><script>alert(1)</script>\u202e' };
    await log.appendBatch([{ n: 0 }, hostile]);
    await sees('<img src=x');
    for (const [query, expected] of [
      [JSON.stringify(hostile, null, 1), 'at index 1 of 2'],
      [hex(leafOf({ n: 0 })), 'at index 0 of 2'],
      ['{"n":9}', 'Not found'],
      ['{"n":', 'Not JSON'],
    ]) {
      await page.getByRole('searchbox').fill(query);
      await page.keyboard.press('Enter');
      await sees(expected, 'body');
      expect(await page.locator('main img, main script').count()).toBe(0);
    }
    await page.goto(`${url}/#/`);
    await page.reload();
    await sees('Proven to extend size 2');
  });

  test('draws a path in a tree of 10 million leaves legibly on a phone', async () => {
    const { log, data } = await tempLog();
    const plain = (n) => (n === 1n ? leafOf({}) : ((half) => node(half, half))(plain(n / 2n)));
    const tree = referenceTree(
      () => leafOf({}),
      (_start, n) => ((n & (n - 1n)) === 0n ? plain(n) : undefined),
    );
    const keyring = new Keyring(new RecordCache(storeOf(log)), async (kid) => new DataFolder(data).keys.signer(kid));
    const { wire } = await keyring.sign(10_000_000, tree.root(10_000_000), Math.floor(Date.now() / 1000));
    const front = await dishonestServer(log);
    front.lie = (path) =>
      path.includes('inclusion')
        ? Response.json({ ...tree.inclusionProof(5_432_109, 10_000_000), ...wire })
        : path.includes('entries')
          ? new Response('{}')
          : undefined;
    const { page, sees, fits } = await visit(`${front.url}/#/entries/5432109`, PHONE);
    await sees('Verified');
    const heights = await page
      .locator('.drawing text')
      .evaluateAll((texts) => texts.map((text) => text.getBoundingClientRect().height));
    expect([heights.length, Math.min(...heights) > 9]).toEqual([52, true]);
    await fits('ten-million');
  });

  test('names the step at which a lie fails, and on a later visit warns of a fork, a rollback and other keys', async () => {
    const [log, fork] = await twins(numbered(5));
    await log.appendBatch(numbered(9));
    const front = await dishonestServer(log);
    const { page, sees, fits } = await visit(`${front.url}/#/entries/3`);
    await sees('Verified');
    const changed = async (honest, change) => Response.json({ ...(await (await honest()).json()), ...change });
    for (const [target, lie, step] of [
      ['/v1/entries/3', () => new Response('{"n":33}'), 'entry'],
      ['/v1/proofs/inclusion/3', (honest) => honest('/v1/proofs/inclusion/4'), 'entry'],
      ['/v1/proofs/inclusion/3', (honest) => changed(honest, { path: [] }), 'inclusion'],
      ['/v1/proofs/inclusion/3', (honest) => changed(honest, { rootSignature: undefined }), 'signature'],
    ]) {
      front.lie = (path, honest) => (path === target ? lie(honest) : undefined);
      await page.reload();
      await sees(`Failed at step “${step}”`);
    }

    front.lie = undefined;
    await page.goto(`${front.url}/#/verify`);
    for (const [shown, warning] of [
      [fork, /This log (shows an older state|has gone back)/],
      [(await tempLog()).log, 'not signed by the keys that you trust'],
    ]) {
      front.log = shown;
      await page.goto(`${front.url}/#/consistency`);
      await page.reload();
      await sees(warning, '#alarm');
    }
    await fork.appendBatch(numbered(20, 100));
    front.log = fork;
    await page.goto(front.url);
    await sees('This log has forked', '#alarm');
    await fits('fork');
    front.log = log;
    await page.reload();
    await sees('This log has forked', '#alarm');
    const [download] = await Promise.all([page.waitForEvent('download'), page.getByText('Save the evidence').click()]);
    expect(await verify(readFileSync(await download.path()), { keys: await log.keys() })).toMatchObject({
      kind: 'fork',
      treeSize: '9',
    });
  });

  test('does not accuse a log whose proof fails once, and catches a checkpoint of another history', async () => {
    const [log, fork] = await twins(numbered(5));
    const front = await dishonestServer(log);
    const { page, sees } = await visit(`${front.url}/#/entries/3`);
    await sees('Verified');
    // This is all that the page of Treering 0.1.0 stored.
    const memory = JSON.stringify({ keys: await log.keys(), head: await log.head() });
    await page.evaluate((text) => localStorage.setItem('treering:/', text), memory);
    await log.appendBatch(numbered(9));
    front.lie = (path) => (path.includes('consistency') ? new Response('', { status: 500 }) : undefined);
    await page.reload();
    await sees('has not proved its history yet', '#alarm');
    expect(await page.locator('.bad').count()).toBe(0);
    front.lie = undefined;
    await page.reload();
    await sees('Verified');
    expect(await page.locator('#alarm').innerText()).toBe('');

    await fork.appendBatch(numbered(2, 100));
    front.lie = (path) => (path === '/checkpoint' ? createApp(fork).request(path) : undefined);
    await page.goto(`${front.url}/#/`);
    await sees('This log has forked', '#alarm');
  });

  test("verifies pasted and dropped proofs against the user's own trust, and sends nothing", async () => {
    const { log, url, client } = await tempServer();
    const [, { proof }] = await log.appendBatch(numbered(3));
    const [keys, vkey, batch] = [
      JSON.stringify(await log.keys()),
      log.identity.noteKeys[0],
      Batch.ofRecords(numbered(3)),
    ];
    const [batchProof, seal] = [
      JSON.stringify(batch.prove(batch.hashOf({ n: 1 }))),
      JSON.stringify(await batch.seal(client)),
    ];
    const tlogProof = await new TileClient({ url, policy: vkey }).tlogProof(1);
    const indexed = JSON.parse(readFileSync(`${ROOT}vectors/lookup.json`, 'utf8'));
    const { page, sees, fits, requests } = await visit(`${(await tempServer()).url}/#/verify`);
    await sees('nothing is uploaded');
    requests.length = 0;
    for (const [expected, ...texts] of [
      ['cannot vouch for itself', JSON.stringify(proof), '', '', ''],
      ['Failed at step “entry”', JSON.stringify(proof), keys, '{"n":2}', ''],
      ['which has the trusted root', JSON.stringify(proof), proof.rootHash, '{"n":1}', ''],
      ['index 1 in the tree of size 4', tlogProof, vkey, '{"n":1}', ''],
      [
        'found: 3 entries',
        JSON.stringify(indexed.lookups[0].answer),
        JSON.stringify(indexed.keys),
        '/name=left-pad\n',
        '',
      ],
      ['sealed at index 3', batchProof, keys, '{"n":1}', seal],
    ]) {
      for (const [i, text] of texts.entries()) await page.locator('textarea').nth(i).fill(text);
      await page.getByRole('button', { name: 'Verify', exact: true }).click();
      await sees(expected);
    }
    await fits('verify');
    await page.locator('textarea').nth(3).fill('');
    const dataTransfer = await page.evaluateHandle(
      (bytes) => {
        const transfer = new DataTransfer();
        transfer.items.add(new File([new Uint8Array(bytes)], 'proof.json'));
        return transfer;
      },
      [...Buffer.from(`\ufeff${JSON.stringify(proof)}`, 'utf16le')],
    );
    await page.locator('textarea').first().dispatchEvent('drop', { dataTransfer });
    await page.getByRole('button', { name: 'Verify', exact: true }).click();
    await sees('index 1 in the tree of size 3');
    expect(requests).toEqual([]);
  });

  test('verifies COSE receipts that are chosen as files', async () => {
    const { log, url } = await tempServer();
    const [{ proof }] = await log.appendBatch(numbered(6));
    await log.appendBatch(numbered(21));
    const inclusion = await log.inclusionReceipt(5);
    const parts = partsOf(inclusion);
    const { page, sees, fits } = await visit(`${url}/#/verify`, PHONE);
    await page
      .locator('textarea')
      .nth(1)
      .fill(JSON.stringify(await log.keys()));
    for (const [receipt, subject, expected] of [
      [inclusion, '{"n": 5}', 'index 5 in the tree of size 21'],
      [inclusion, '{"n": 6}', 'Failed at step “signature”'],
      [inclusion, '', 'give the entry'],
      [assembled({ ...parts, proof: [30, 5, parts.proof[2]] }), '{"n": 5}', 'the signed size is 21, not 30'],
      [await log.consistencyReceipt(6), `${proof.rootHash}\n`, 'extends the tree of size 6'],
    ]) {
      const file = { name: 'receipt.cose', mimeType: 'application/cose', buffer: Buffer.from(receipt) };
      await page.getByLabel('Choose a file: the proof').setInputFiles(file);
      await page.locator('textarea').nth(2).fill(subject);
      await page.getByRole('button', { name: 'Verify', exact: true }).click();
      await sees(expected);
    }
    await fits('receipt');
  });

  test('asks for a token on a private log', async () => {
    const { log, url } = await tempServer({ private: true });
    await log.setRules({ indexes: [['/name']] });
    await log.append({ name: 'plans', secret: 'inside' });
    const { page, sees } = await visit(`${url}/#/lookup?/name=plans`);
    await sees('This log is private');
    for (const [token, expected] of [
      ['wrong', 'Not accepted'],
      [TOKEN, 'inside'],
    ]) {
      await page.getByLabel('Token').fill(token);
      await page.keyboard.press('Enter');
      await sees(expected);
    }
    await page.goto(`${url}/#/`);
    await sees('inside');
    await log.append({ name: 'plans', secret: 'later' });
    await sees('later');
  });

  test('lists the named logs, and titles each by its name, also behind a proxy that strips a prefix', async () => {
    const data = tempFolder();
    await (await tempLog({ data })).log.close();
    expect(await treering(['logs', 'create', '2027', '--data', data])).toMatchObject({ code: 0 });
    const { url } = await tempServer({}, { data });
    const proxy = await standIn(async (request, path) => {
      if (!path.startsWith('/some/where/')) return new Response(null, { status: 404 });
      const answer = await fetch(url + path.slice('/some/where'.length) + new URL(request.url).search);
      const headers = { 'content-type': answer.headers.get('content-type') };
      return new Response(await answer.arrayBuffer(), { status: answer.status, headers });
    });
    const { page, sees } = await visit(`${proxy}/some/where/`);
    await page.getByRole('link', { name: '2027' }).click();
    await sees('localhost/logs/2027', 'h1');
    await sees('First visit');
    expect(await page.title()).toBe('localhost/logs/2027 · Treering');
    await page.getByText("The server's default log").click();
    await sees('Named logs');
    expect([page.url(), await page.locator('#alarm').innerText()]).toEqual([`${proxy}/some/where/`, '']);
  });
});
