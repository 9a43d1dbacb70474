import { expect, test } from 'vitest';
import { tempFolder } from '../support/logs.js';
import { treering } from '../support/process.js';

test('a target that only starts like a PostgreSQL URL is refused without a warning about TLS', async () => {
  const { code, stderr } = await treering(['migrate', '--to', 'postgresql', '--data', tempFolder()]);
  expect([code, stderr]).toEqual([2, expect.not.stringContaining('TLS')]);
});
