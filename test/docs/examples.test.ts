import { cpSync, readdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { tempFolder } from '../support/logs.js';
import { ROOT } from '../support/process.js';
import { blocksOf, followReadme } from '../support/readme.js';
import { hasShell } from '../support/shell.js';

const MANUAL = readdirSync(`${ROOT}docs`)
  .filter((name) => name.endsWith('.md'))
  .map((name) => `docs/${name}`);

test.skipIf(!hasShell)(
  "the README's first screen ends with a proof that verifies, and the manual's commands work from there",
  async () => {
    const clone = tempFolder();
    for (const name of ['package.json', 'package-lock.json', 'tsconfig.json', 'src', 'scripts/build.mjs']) {
      cpSync(ROOT + name, join(clone, name), { recursive: true });
    }
    // test/package does the same with nothing installed.
    symlinkSync(`${ROOT}node_modules`, join(clone, 'node_modules'));
    const { terminal } = await followReadme(clone, { npm_config_cache: tempFolder(), npm_config_offline: 'true' });

    // Blocks marked "sh" are run. Those marked "bash" need something from outside, or never end.
    const setup =
      'treering() { node dist/cli/main.js "$@"; }; export TREERING_URL=http://127.0.0.1:8027 TREERING_TOKEN=$(treering tokens create)';
    const examples = MANUAL.flatMap((page) => blocksOf(page, 'sh'));
    const { code, stderr } = await terminal([setup, 'set -xo pipefail', ...examples].join('\n'));
    expect(code, stderr).toBe(0);
  },
);
