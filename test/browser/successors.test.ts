import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { verify } from '../../src/verify/index.js';
import { executablePath, visit } from '../support/browser.js';
import { numbered } from '../support/reference.js';
import { robbedLog } from '../support/robbed-log.js';
import { forger } from '../support/thief.js';

test.skipIf(!executablePath)('the explorer warns of two successors of a key, and remembers the evidence', async () => {
  const { log, oldKeys, thief, front, rotate, show } = await robbedLog();
  await rotate();
  const { page, sees } = await visit(`${front.url}/#/entries/3`);
  await sees('Verified');
  const rival = forger(log.identity);
  show(rival.head(numbered(7)), { keys: [thief.jwk, thief.endorse(rival.jwk)] });
  await page.goto('about:blank');
  await page.goto(front.url);
  await sees('endorsed two successors', '#alarm');

  show(undefined);
  await page.reload();
  await sees('endorsed two successors', '#alarm');
  const [download] = await Promise.all([page.waitForEvent('download'), page.getByText('Save the evidence').click()]);
  expect(await verify(readFileSync(await download.path()), { keys: oldKeys })).toMatchObject({
    kind: 'two-successors',
  });
});
