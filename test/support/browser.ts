// A visitor to the explorer, in Chromium.
import { existsSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { chromium } from 'playwright-core';
import { afterAll, expect, onTestFinished } from 'vitest';
import { tempFolder } from './logs.js';
import { MAIN, run } from './process.js';
import { hex, leaf } from './reference.js';

export const executablePath = [process.env.TREERING_CHROMIUM, '/usr/bin/chromium', '/usr/bin/google-chrome'].find(
  (path) => path && existsSync(path),
);
if (!executablePath)
  console.warn('Skipping the tests in a browser: Chromium is not installed, and TREERING_CHROMIUM does not name it.');
// No host but loopback can be resolved.
const browser =
  executablePath &&
  (await chromium.launch({ executablePath, args: ['--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1'] }));
afterAll(() => browser?.close());

export const PHONE = { viewport: { width: 360, height: 740 }, colorScheme: 'dark', deviceScaleFactor: 2 };

/** A new profile. The test fails if its page breaks the CSP, throws, posts anything or asks another host. */
export async function visit(url, options = {}) {
  const context = await browser.newContext({ viewport: { width: 1120, height: 800 }, ...options });
  const page = await context.newPage();
  const [faults, requests] = [[], []];
  page.on('pageerror', (error) => faults.push(error.message));
  page.on('console', (message) => /Content Security|Trusted/.test(message.text()) && faults.push(message.text()));
  page.on('request', (request) => {
    requests.push(request.url());
    if (request.method() !== 'GET' || !request.url().startsWith(new URL(url).origin)) faults.push(request.url());
  });
  onTestFinished(async () => {
    await context.close();
    expect(faults).toEqual([]);
  });
  page.setDefaultTimeout(60_000);
  await page.goto(url);
  const sees = (text, where = 'main') => page.locator(where).getByText(text).first().waitFor();
  const settles = () => page.locator('.waiting').first().waitFor({ state: 'detached' });
  /** Also saves a screenshot, if TREERING_SCREENSHOTS names a folder. */
  async function fits(name) {
    await settles();
    expect(await page.evaluate(() => document.documentElement.scrollWidth - innerWidth), name).toBeLessThanOrEqual(0);
    const folder = process.env.TREERING_SCREENSHOTS;
    if (folder) mkdirSync(folder, { recursive: true });
    if (folder) await page.screenshot({ path: `${folder}/${name}.png`, fullPage: true });
  }
  /** Runs `action`, and waits until another view has taken the place of the present one. */
  async function opens(action) {
    const old = await page.locator('h1').elementHandle();
    await action();
    await old.waitForElementState('hidden');
    await page.locator('h1').waitFor();
  }
  const find = (text) =>
    opens(async () => {
      await page.getByRole('searchbox').fill(text);
      await page.keyboard.press('Enter');
    });
  /** Presses Tab until the focus is on the element. */
  async function tabTo(locator) {
    for (let i = 0; !(await locator.evaluate((element) => element === document.activeElement)); i++) {
      expect(i, 'presses of Tab').toBeLessThan(100);
      await page.keyboard.press('Tab');
    }
  }
  /** The texts of the cells of a table, with its headings first. */
  async function cells(nth = 0) {
    const table = page.locator('table').nth(nth);
    await table.waitFor();
    await settles();
    return table.locator('tr').evaluateAll((rows) => rows.map((row) => [...row.cells].map((cell) => cell.textContent)));
  }
  async function saved(button, folder = tempFolder()) {
    const [download] = await Promise.all([page.waitForEvent('download'), button.click()]);
    const path = join(folder, download.suggestedFilename());
    await download.saveAs(path);
    return path;
  }
  /** Downloads the files that the page offers, and gives its command to bash. `tamper` may change the folder first. */
  async function verifiesOffline(tamper = (_folder) => {}) {
    const cwd = tempFolder();
    const command = await page.locator('.file .command').textContent();
    for (const button of await page.getByRole('button', { name: /^Download / }).all()) {
      await saved(button, cwd);
      // Chromium drops downloads that come faster than ten a second.
      await page.waitForTimeout(120);
    }
    tamper(cwd);
    const script = `treering() { "$NODE" "$MAIN" "$@"; }\n${command}`;
    return { cwd, ...(await run('bash', ['-c', script], { cwd, env: { NODE: process.execPath, MAIN } })) };
  }
  return { page, sees, fits, requests, opens, find, tabTo, cells, saved, verifiesOffline };
}

export const release = (n) => ({
  name: `${['aspen', 'birch', 'cedar', 'larch', 'maple'][n % 5]}-${['cli', 'core', 'sdk'][n % 3]}`,
  version: `${1 + (n % 4)}.${n % 17}.${Math.floor(n / 68)}`,
  artifact: { sha256: hex(leaf(String(n))), bytes: 20_000 + ((n * 7919) % 90_000) },
});
