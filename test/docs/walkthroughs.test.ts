import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { ROOT } from '../support/process.js';
import { hasShell } from '../support/shell.js';
import { expectShown, followPage } from '../support/transcript.js';

test.skipIf(!hasShell).each(readdirSync(`${ROOT}docs/walkthroughs`))(
  'in an empty folder, the commands of %s print what the page shows',
  (name) => followPage(`docs/walkthroughs/${name}`),
);

test('output may differ from the page only in its hashes, indexes and times', () => {
  const shown = '1 entry at index 2: {"version":"1.0.0","root":"Rw+i…"}\nexit code 0\n';
  const output = '1 entry at index 31: {"version":"1.0.0","root":"abc="}\nexit code 0\n';
  expectShown(output, shown);
  for (const [from, to] of [
    ['1 entry', '2 entry'],
    ['1.0.0', '1.0.1'],
    ['code 0', 'code 1'],
    ['root', 'leaf'],
  ])
    expect(() => expectShown(output.replace(from, to), shown), to).toThrow();
});
