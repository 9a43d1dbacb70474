// A visitor looks for a package or a file in the explorer.
import { createHash } from 'node:crypto';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test, vi } from 'vitest';
import { Admission } from '../../src/log/rules/admission.js';
import { executablePath, PHONE, visit } from '../support/browser.js';
import { dishonestServer, setClock, tempLog, tempServer } from '../support/logs.js';
import { RULES, releases } from '../support/lookups.js';
import { acmeRules, plainOwner } from '../support/owners.js';

const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');

describe.skipIf(!executablePath)('finding things in the explorer', () => {
  test.each([
    ['desktop', {}],
    ['phone', PHONE],
  ])("shows a name's whole history on a %s, by keyboard alone", async (device, options) => {
    const { log, url } = await tempServer();
    await log.appendBatch(releases(220, 2));
    await log.setRules(RULES);
    await log.lookup({ '/name': 'pkg-1' });
    const { page, sees, fits, tabTo, cells, requests, verifiesOffline } = await visit(url, options);
    await sees('Latest entries');
    await tabTo(page.getByRole('searchbox'));
    await page.keyboard.type('pkg-1');
    await page.keyboard.press('Enter');
    await sees('Found 110 entries, as of', '.verdict.good');
    expect(page.url()).toBe(`${url}/#/lookup?/name=pkg-1`);
    expect(requests.filter((request) => request.includes('pkg-1'))).toEqual([]);
    await fits(`lookup-${device}`);

    await tabTo(page.getByText('Show older entries'));
    for (const shown of [25, 50, 75, 100]) {
      await sees(`The newest ${shown} of 110 are shown`);
      await page.keyboard.press('Enter');
    }
    await page.getByText('Show older entries').waitFor({ state: 'hidden' });
    const [headings, ...rows] = await cells();
    expect(headings).toEqual(['Entry', '/version', 'Logged']);
    expect(rows.map(([, version]) => version)).toEqual(Array.from({ length: 110 }, (_, i) => `1.0.${219 - 2 * i}`));
    const { code, stdout } = await verifiesOffline();
    expect([code, stdout]).toEqual([0, expect.stringContaining('found: 110 entries have /name="pkg-1"')]);
    expect(stdout).not.toContain('Only the newest');
    await page.getByRole('link', { name: '19', exact: true }).press('Enter');
    await sees('This entry is at index 19');
  });

  test('proves absence, takes conditions and shared links, and asks when a text is in several places', async () => {
    const { log, url } = await tempServer();
    await log.setRules(RULES);
    await log.appendBatch([
      { name: 'left-pad', version: '1.0.0+build' },
      { name: '1', version: '1' },
    ]);
    await log.lookup({ '/name': '1' });
    const permissions = ['clipboard-read', 'clipboard-write'];
    const visitor = await visit(`${url}/#/lookup?/name=left-pad&/version=1.0.0+build`, { permissions });
    const { page, sees, fits, find, opens, verifiesOffline } = visitor;
    await sees('Found 1 entry');
    await find('Left-Pad');
    await sees('Not in this log, as of', '.verdict.absent');
    await fits('absent');
    expect(await verifiesOffline()).toMatchObject({ code: 0, stdout: expect.stringContaining('absent: no entry') });
    for (const [what, expected] of [
      ['the link', `${url}/#/lookup?/name=Left-Pad`],
      ['the command', 'treering verify lookup.json --keys keys.json --where /name=Left-Pad'],
      ['keys.json', `${JSON.stringify(await log.keys())}\n`],
    ]) {
      await page.getByLabel(`Copy ${what}`).click();
      await expect.poll(() => page.evaluate(() => navigator.clipboard.readText()), { timeout: 60_000 }).toBe(expected);
    }

    for (const [text, expected] of [
      ['/version=1.0.0+build /name=left-pad', 'Found 1 entry'],
      ['/version=1', 'no index of exactly the fields'],
      ['1', 'It is in several places'],
    ]) {
      await find(text);
      await sees(expected);
    }
    await opens(() => page.getByText('1 entry with /name="1"').click());
    await page.getByLabel('/version', { exact: true }).fill('2');
    await page.keyboard.press('Enter');
    await sees('none has /name="1" and /version="2"');
    for (const [query, expected] of [
      ['/name=100%', 'write a percent sign as %25'],
      ['/name=a&/name=b', 'two values for one field'],
      ['name=a', 'a field is a JSON Pointer'],
    ]) {
      await page.goto(`${url}/#/lookup?${query}`);
      await sees(expected);
    }
  });

  test('says how to get an index, and never calls something absent without one', async () => {
    const { log, url } = await tempServer();
    await log.appendBatch([...releases(3), { digest: { sha256: sha256('logged') } }]);
    const { page, sees, fits, find, opens } = await visit(`${url}/#/lookup?/name=pkg-1`, PHONE);
    await sees('How to get an index');
    await find('pkg-1');
    await sees('Names cannot be looked up here');
    await fits('no-index');
    const rules = /echo '(.*)' > rules.json/.exec(await page.locator('.command').innerText())[1];
    for (const [content, expected] of [
      ['other', 'Files cannot be looked up here'],
      ['logged', 'This entry is at index 3'],
      [`\ufeff${JSON.stringify(releases(3)[1], null, 2)}\r\n`, 'This entry is at index 1'],
    ]) {
      const file = { name: 'file', mimeType: 'text/plain', buffer: Buffer.from(content) };
      await opens(() => page.getByLabel('Or drop a file').setInputFiles(file));
      await sees(expected);
    }
    await find('f'.repeat(64));
    await sees("That is the log's word", '.verdict.unsure');

    await log.setRules(rules);
    await log.lookup({ '/name': 'pkg-1' });
    await find('pkg-1');
    await sees('Found 1 entry');
  });

  test('hashes a dropped file in the browser, and looks it up', async () => {
    const { log, url } = await tempServer();
    const bytes = Buffer.alloc(5_000_000, 7);
    await log.setRules({ indexes: [['/name'], ['/digest/sha256']] });
    await log.append({ name: 'app', digest: { sha256: sha256(bytes) } });
    await log.lookup({ '/name': 'app' });
    const { page, sees, opens, verifiesOffline } = await visit(url);
    for (const [length, expected] of [
      [0, `none has /digest/sha256="${sha256('')}"`],
      [bytes.length - 1, 'Not in this log'],
      [bytes.length, `1 has /digest/sha256="${sha256(bytes)}"`],
    ]) {
      const dataTransfer = await page.evaluateHandle((size) => {
        const transfer = new DataTransfer();
        transfer.items.add(new File([new Uint8Array(size).fill(7)], 'app.tgz'));
        return transfer;
      }, length);
      await opens(() => page.locator('footer').dispatchEvent('drop', { dataTransfer }));
      await sees(expected);
    }
    expect(await verifiesOffline()).toMatchObject({ code: 0, stdout: expect.stringContaining('found: 1 entry') });
  });

  test('judges each entry by the owners of its time, and shows the rules with their changes', async () => {
    const { log, url } = await tempServer();
    const [first, second] = [await plainOwner(), await plainOwner('EdDSA')];
    const app = (version) => ({ name: '@acme/app', version });
    await log.append(app('1'));
    await log.setRules({ ...RULES, ...acmeRules(first) });
    await log.append(await first.sign(app('2')));
    await log.setRules({ ...RULES, ...acmeRules(second), schema: { required: ['name'] } });
    const { proof } = await log.append(await second.sign(app('3')));
    // The operator lets in an entry that the owner never signed.
    const bypass = vi.spyOn(Admission.prototype, 'decide').mockResolvedValue(['admitted']);
    const forged = await log.append(app('4'));
    bypass.mockRestore();
    await log.lookup({ '/name': '@acme/app' });

    const { page, sees, fits, cells, verifiesOffline } = await visit(`${url}/#/lookup?/name=@acme/app`);
    expect((await cells()).map((row) => row.slice(1, 3))).toEqual([
      ['/version', 'Owner'],
      ['4', expect.stringMatching(/^Breaks the log's rules: the entry belongs to "acme"/)],
      ['3', 'Signed by "acme"'],
      ['2', 'Signed by "acme", with a key that the rules no longer list for it'],
      ['1', 'Older than the rules, and not signed by its present owner'],
    ]);
    expect(await page.locator('.mark.good').count()).toBe(1);
    await fits('owners');
    await page.goto(`${url}/#/entries/${forged.proof.leafIndex}`);
    await sees('The log should have refused it', '.verdict.bad');

    await page.goto(`${url}/#/entries/${proof.leafIndex}`);
    await sees('Signed by "acme"', '.mark.good');
    expect(await verifiesOffline()).toMatchObject({ code: 0, stdout: expect.stringContaining('The owner signed') });
    const tamper = (folder) => {
      const file = join(folder, `entry-${proof.leafIndex}.json`);
      writeFileSync(file, readFileSync(file, 'utf8').replace('"3"', '"5"'));
    };
    expect(await verifiesOffline(tamper)).toMatchObject({ code: 1 });

    await page.goto(`${url}/#/rules`);
    await sees('/name=@acme/*');
    expect((await cells(1)).map((row) => row.at(-1))).toEqual([
      'Change',
      'the owner "acme" changed; "schema" added',
      'The earliest rules that the log lists',
    ]);
    await fits('rules');
    expect(await verifiesOffline()).toMatchObject({ code: 0 });
  });

  test('does not accuse a log whose rules come from a cache that lags', async () => {
    const { log } = await tempLog();
    const [first, second] = [await plainOwner(), await plainOwner()];
    await log.setRules({ ...RULES, ...acmeRules(first) });
    const stale = { '/v1/rules': await log.rules(), '/v1/info': { rulesNotices: ['0'] } };
    await log.setRules({ ...RULES, ...acmeRules(second) });
    const { proof } = await log.append(await second.sign({ name: '@acme/app' }));
    await log.setRules({ ...RULES, ...acmeRules(first, second) });
    const front = await dishonestServer(log);
    for (const [lagging, expected] of [
      ['/v1/rules', 'newer than this copy of them'],
      ['/v1/info', 'Signed by "acme"'],
    ]) {
      front.lie = (path) => (path === lagging ? Response.json(stale[path]) : undefined);
      const { page, sees } = await visit(`${front.url}/#/entries/${proof.leafIndex}`);
      await sees(expected);
      expect(await page.locator('.bad').count()).toBe(0);
    }
  });

  test('refuses false answers, and does not show an old or a partial one as current', async () => {
    const now = Date.now() / 1000;
    setClock(now - 3600);
    const { log } = await tempLog();
    await log.setRules(RULES);
    await log.appendBatch(releases(10));
    const [old, absence] = [await log.lookup({ '/name': 'pkg-1' }), await log.lookup({ '/name': 'none' })];
    const front = await dishonestServer(log);
    const { page, sees } = await visit(`${front.url}/#/lookup?/name=pkg-1`);
    await sees('so it may be out of date', '.verdict.unsure');
    await log.append({ name: 'pkg-1', version: 'hidden' });
    for (const [answer, expected] of [
      [old, /does not cover the log's latest \d entr/],
      [{ ...old, entries: old.entries.slice(1) }, 'Failed at step “index”'],
      [{ ...absence, key: old.key }, 'Failed at step “index”'],
      [undefined, 'this URL answers no lookups'],
    ]) {
      const lie = () => (answer ? Response.json(answer) : Response.json({ code: 'not_found' }, { status: 404 }));
      front.lie = (path) => (path.startsWith('/v1/lookup') ? lie() : undefined);
      await page.reload();
      await sees(expected);
      expect(await page.locator('.verdict.good, .verdict.absent').count()).toBe(0);
    }

    // Entry 1 is no notice, and the server lists it as one.
    await log.setRules({ indexes: [['/name']] });
    const rulesNotices = ['1', (await log.rules()).notice.leafIndex];
    front.lie = (path) => (path === '/v1/info' ? Response.json({ rulesNotices }) : undefined);
    await page.goto(`${front.url}/#/rules`);
    await sees('Failed at step “format”');
  });

  test('keeps hostile text as text, in tables, links and the offered command', async () => {
    const { log, url } = await tempServer();
    await log.setRules(RULES);
    const names = [
      "'; touch a; '$(touch b)`touch c` \\' & \"!$",
      '<img src=x onerror=alert(1)>\u202e\n#?&=%41+',
      'ünï code 名前',
    ];
    const odd = { [`<b>${'k'.repeat(300)}`]: `Z${'\u0301'.repeat(300)}`, constructor: 'W'.repeat(5000) };
    await log.appendBatch([...names.map((name) => ({ name, ...odd })), {}, JSON.stringify({ list: [null, []] })]);
    const lookalike = { type: 'treering-notice/v1', leafIndex: String(log.size), rules: {}, signature: 'a..b' };
    await log.append(lookalike);
    await log.lookup({ '/name': 'x' });
    const { page, sees, fits, cells, opens, verifiesOffline } = await visit(`${url}/#/entries`, PHONE);
    const rows = await cells();
    expect(rows.filter((row) => row.includes('The log set its rules.')).map(([index]) => index)).toEqual(['0']);
    await sees('/type="treering-notice/v1"');
    await sees('<img src=x onerror=alert(1)>\\u202e\\u000a');
    await fits('hostile');
    for (const name of names) {
      const [{ leafIndex }] = (await log.lookup({ '/name': name })).entries;
      await opens(() => page.goto(`${url}/#/entries/${leafIndex}`));
      await opens(() => page.locator('dd a').first().click());
      await sees('Found 1 entry');
      await fits('hostile-lookup');
      expect(await page.locator('main img, main b').count()).toBe(0);
      const { code, stdout, cwd } = await verifiesOffline();
      expect([code, stdout, readdirSync(cwd).sort()]).toEqual([
        0,
        expect.stringContaining('found: 1 entry'),
        ['keys.json', 'lookup.json'],
      ]);
    }
    await page.goto(`${url}/#/lookup?/name=a%00`);
    await sees('A command line cannot carry these conditions');
  });
});
