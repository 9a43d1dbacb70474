// A visitor goes through a log's entries, heads and keys in the explorer.
import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { createApp } from '../../src/index.js';
import { rotateKey } from '../../src/log/keys/rotate.js';
import { DataFolder } from '../../src/log/open/data-folder.js';
import { verify } from '../../src/verify/index.js';
import { executablePath, PHONE, visit } from '../support/browser.js';
import { dishonestServer, setClock, storeOf, tempLog, tempServer, twins } from '../support/logs.js';
import { treering } from '../support/process.js';
import { numbered, treeOf } from '../support/reference.js';
import { stealKey } from '../support/thief.js';

async function checkSaved({ page }, saved) {
  await page
    .getByLabel('Your saved head', { exact: true })
    .fill(typeof saved === 'string' ? saved : JSON.stringify(saved));
  await page.getByRole('button', { name: 'Check', exact: true }).press('Enter');
}

describe.skipIf(!executablePath)("a log's history in the explorer", () => {
  test('pages through all entries and heads, and dates each entry by its own commit', async () => {
    const start = Date.UTC(2026, 0, 1) / 1000;
    setClock(start);
    const { log, url } = await tempServer();
    for (let day = 0; day < 30; day++) {
      setClock(start + day * 86_400);
      // A page of these entries passes the 1 MiB at which the server cuts it short.
      await log.appendBatch(numbered(2, 2 * day).map((entry) => ({ ...entry, text: 'x'.repeat(50_000) })));
    }
    const { page, fits, cells, opens, verifiesOffline } = await visit(`${url}/#/entries`, PHONE);
    async function allRows(name) {
      const rows = [];
      for (const older = page.getByText('Older →').first(); ; await opens(() => older.press('Enter'))) {
        rows.push(...(await cells()).slice(1));
        await fits(name);
        if ((await older.count()) === 0) return rows;
      }
    }
    const dateOf = (day) => `2026-01-${String(day + 1).padStart(2, '0')} 00:00:00 UTC`;
    expect((await allRows('entries')).map((row) => [row[0], row[1], row.at(-1)])).toEqual(
      numbered(60)
        .reverse()
        .map(({ n }) => [String(n), String(n), dateOf(Math.floor(n / 2))]),
    );
    await opens(() => page.getByText('← Newer').first().click());
    expect((await cells())[1][0]).toBe('34');

    await opens(() => page.goto(`${url}/#/heads`));
    expect((await allRows('heads')).map((row) => [row[0], row[2], row.at(-1)])).toEqual(
      numbered(31)
        .reverse()
        .map(({ n }) => [String(2 * n), n > 0 ? '+2' : '', 'Verified']),
    );
    await page.getByLabel('Go to the size').fill('41');
    await opens(() => page.keyboard.press('Enter'));
    expect((await cells())[1].slice(0, 2)).toEqual(['40', dateOf(19)]);
    expect(await verifiesOffline()).toMatchObject({ code: 0 });
  });

  test('catches a head of another history in the list of heads', async () => {
    const [log, fork] = await twins(numbered(3));
    await log.appendBatch(numbered(9));
    await fork.appendBatch(numbered(2, 100));
    const front = await dishonestServer(log);
    const heads = [await log.head(), await fork.head()];
    front.lie = (path) => (path.startsWith('/v1/heads/before') ? Response.json({ heads }) : undefined);
    const { sees, cells } = await visit(`${front.url}/#/heads`);
    expect((await cells())[2]).toEqual(['5', expect.stringMatching(/^Failed: .*forked/)]);
    await sees('This log has forked', '#alarm');
  });

  test('checks that the log extends a saved head, proof or checkpoint, in a browser that has never seen it', async () => {
    const [log, fork] = await twins(numbered(5));
    const { url } = await dishonestServer(log);
    const earlier = await visit(url);
    const file = await earlier.saved(earlier.page.getByText('Save this head'));
    const { proof } = await log.append({ n: 5 });
    await log.append({ n: 6 });
    const checkpoint = await (await createApp(log).request('/checkpoint')).text();
    await log.appendBatch(numbered(20));
    await fork.appendBatch(numbered(3, 100));

    const visitor = await visit(`${url}/#/consistency`, PHONE);
    const { page, sees, fits, saved, verifiesOffline } = visitor;
    await sees('The tree of size 20 extends that of size 10');
    expect(await verifiesOffline()).toMatchObject({ code: 0 });
    await page.getByLabel('Choose a file: your saved head').setInputFiles(file);
    await page.getByRole('button', { name: 'Check', exact: true }).click();
    await sees("The log's latest head, of size 20, extends the tree of size 5 that you saved");
    expect((await page.locator('.verdict').boundingBox()).y).toBeLessThan(PHONE.viewport.height);
    await fits('saved-head');
    expect(await page.locator('.command').innerText()).toContain(JSON.parse(readFileSync(file, 'utf8')).rootHash);
    expect(await verifiesOffline()).toMatchObject({ code: 0 });
    const other = (await (await tempLog()).log.append({})).proof;
    for (const [given, expected] of [
      [proof, 'extends the tree of size 6 that you saved'],
      [checkpoint, 'extends the tree of size 7 that you saved'],
      ['', 'Paste or drop a head first'],
      ['hello', 'Expected a head, a checkpoint or a proof'],
      [other, 'Not a head of this log'],
      [{ ...(await fork.head()), rootSignature: undefined }, 'has another root at size 8'],
    ]) {
      await checkSaved(visitor, given);
      await sees(expected);
      expect(await page.locator('#alarm').innerText()).toBe('');
    }

    await checkSaved(visitor, await fork.head());
    await sees('This log has forked', '#alarm');
    const evidence = readFileSync(await saved(page.getByText('Save the evidence')));
    expect(await verify(evidence, { keys: await log.keys() })).toMatchObject({ kind: 'fork', treeSize: '8' });
  });

  test('warns of a log that is now smaller than a saved head', async () => {
    const now = Date.now() / 1000;
    setClock(now - 200);
    const [log, restored] = await twins(numbered(5));
    const { proof } = await log.append({ lost: true });
    await log.appendBatch(numbered(9));
    const head = await log.head();
    setClock(now);
    await restored.append({ lost: true });
    expect((await restored.head()).rootHash).toBe(proof.rootHash);
    const visitor = await visit(`${(await dishonestServer(restored)).url}/#/consistency`);
    await checkSaved(visitor, head);
    await visitor.sees('This log has gone back', '#alarm');
    expect(await visitor.page.locator('.verdict.good').count()).toBe(0);
  });

  test('refuses a larger head from a retired key, verifies its old proofs, and shows bounds and revocations', async () => {
    const { log, data } = await tempLog();
    const [{ proof }] = await log.appendBatch(numbered(5));
    const { kid } = (await log.keys()).keys[0];
    const thief = stealKey(data, log.identity, kid);
    const front = await dishonestServer(log);
    // This browser pins the key while it is still in use.
    const visitor = await visit(`${front.url}/#/keys`, PHONE);
    const { page, sees, fits, cells, opens, verifiesOffline } = visitor;
    await sees('Key 1: in use');
    await rotateKey(storeOf(log), new DataFolder(data).keys);
    await log.keys();

    const forged = numbered(5).concat({ forged: true });
    const forgedProof = { ...treeOf(forged).inclusionProof(5, 6), ...thief.head(forged) };
    const lies = { '/v1/head': thief.head(forged), '/v1/proofs/inclusion/5': forgedProof, '/v1/entries/5': forged[5] };
    front.lie = (path) => lies[path] && Response.json(lies[path]);
    for (const view of ['entries/5', '']) {
      await page.goto('about:blank');
      await page.goto(`${front.url}/#/${view}`);
      await sees('was retired at size 5, and cannot vouch for size 6', '#alarm');
      await sees('Failed at step “key”');
      expect(await page.locator('.good').count()).toBe(0);
    }
    await fits('retired-key-refused');

    front.lie = undefined;
    await log.appendBatch(numbered(8));
    async function verifyUnderLogsKeys(given, expected) {
      await page.locator('textarea').first().fill(JSON.stringify(given));
      await page.locator('textarea').nth(1).fill('');
      await page.getByText("Use this log's keys").click();
      await expect.poll(() => page.locator('textarea').nth(1).inputValue(), { timeout: 60_000 }).toContain(kid);
      await page.getByRole('button', { name: 'Verify', exact: true }).click();
      await sees(expected);
    }
    await opens(() => page.goto(`${front.url}/#/verify`));
    await verifyUnderLogsKeys(proof, 'index 0 in the tree of size 5');
    await verifyUnderLogsKeys(forgedProof, 'cannot vouch for size 6');
    await page.goto(`${front.url}/#/keys`);
    for (const text of [
      'Key 2: in use',
      'Key 1: retired at size 5',
      'extends the tree of size 5 at which it was retired',
    ])
      await sees(text);
    expect(await page.locator('.card', { hasText: 'Key 2' }).innerText()).toMatch(new RegExp(`${kid}\\s+Since\\s+20`));
    await fits('keys');
    expect(await verifiesOffline()).toMatchObject({ code: 0 });

    expect(await treering(['keys', 'revoke', kid, '--data', data])).toMatchObject({ code: 0 });
    await page.reload();
    await sees('Key 1: revoked');
    await opens(() => page.goto(`${front.url}/#/heads`));
    expect((await cells()).slice(1, 3).map((row) => [row[0], row.at(-1)])).toEqual([
      ['8', 'Verified'],
      ['5', 'In the history, but its key is revoked'],
    ]);
    await page.goto(`${front.url}/#/consistency`);
    await checkSaved(visitor, proof);
    await sees('extends the tree of size 5 that you saved');
    await opens(() => page.goto(`${front.url}/#/verify`));
    await verifyUnderLogsKeys(proof, 'is revoked');
    expect(await page.locator('#alarm').innerText()).toBe('');
  });
});
