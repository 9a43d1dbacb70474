import { cpSync, existsSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { createProgram } from '../src/cli/program.js';
import { STATUSES } from '../src/http/problem.js';
import { tempFolder } from './support/logs.js';
import { ROOT } from './support/process.js';
import { blocksOf, followReadme } from './support/readme.js';

const PAGES = [
  'README.md',
  'vectors/README.md',
  ...readdirSync(`${ROOT}docs`)
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];

test("the README's first screen ends with a proof that verifies, and the manual's commands work from there", async () => {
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
  const examples = PAGES.filter((page) => page.startsWith('docs')).flatMap((page) => blocksOf(page, 'sh'));
  const { code, stderr } = await terminal([setup, 'set -xo pipefail', ...examples].join('\n'));
  expect(code, stderr).toBe(0);
});

test('links in the docs lead somewhere, and every error code is explained', () => {
  for (const page of PAGES) {
    for (const [, target] of readFileSync(ROOT + page, 'utf8').matchAll(/\]\((?!http)([^)#]+)/g)) {
      expect(existsSync(join(ROOT, dirname(page), target)), `${page}: ${target}`).toBe(true);
    }
  }
  for (const code of Object.keys(STATUSES))
    expect(readFileSync(`${ROOT}docs/http.md`, 'utf8')).toContain(`\`${code}\``);
});

test('each test that the conformance table names exists', () => {
  const rows = [...readFileSync(`${ROOT}docs/conformance.md`, 'utf8').matchAll(/`(\S+\.test\.ts)` \| (.+) \|/g)];
  expect(rows.length).toBeGreaterThan(15);
  for (const [, file, name] of rows)
    expect(readFileSync(`${ROOT}test/${file}`, 'utf8').includes(name), `${file}: ${name}`).toBe(true);
});

test("every command's help has an example, which uses only flags that it has", () => {
  const commands = createProgram().commands.flatMap((command) =>
    command.commands.length > 0 ? command.commands : command,
  );
  expect(commands.length).toBeGreaterThan(30);
  for (const command of commands) {
    const parts = [];
    command.configureOutput({ writeOut: (text) => void parts.push(text) }).outputHelp();
    const [usage, example = ''] = parts.join('').split('\nExample:\n');
    expect(example, command.name()).toContain(` ${command.name()}`);
    for (const [flag] of example.matchAll(/--[a-z-]+/g)) expect(usage, command.name()).toContain(flag);
  }
});
