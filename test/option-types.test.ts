import { expect, test } from 'vitest';
import { ROOT, run } from './support/process.js';

test('the options of every entry point take undefined under exactOptionalPropertyTypes', async () => {
  const flags = '--ignoreConfig --noEmit --strict --exactOptionalPropertyTypes --skipLibCheck --module nodenext';
  const args = [`${ROOT}node_modules/typescript/bin/tsc`, ...flags.split(' '), 'test/fixtures/exact-options.ts'];
  expect(await run(process.execPath, args, { cwd: ROOT })).toEqual({ code: 0, stdout: '', stderr: '' });
});
