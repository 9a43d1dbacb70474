import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { STATUSES } from '../src/http/problem.js';
import { ROOT, treering } from './support/process.js';

const PAGES = [
  'README.md',
  'vectors/README.md',
  ...readdirSync(`${ROOT}docs`)
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];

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

/** The help of each command under `path`, by its name. */
async function helpPages(path = []) {
  const { stdout } = await treering([...path, '--help']);
  const names = [...(stdout.split('\nCommands:\n')[1] ?? '').matchAll(/^ {2}(?!help )([a-z-]+)/gm)];
  if (names.length === 0) return [[path.join(' '), stdout]];
  return (await Promise.all(names.map(([, name]) => helpPages([...path, name])))).flat();
}

test("every command's help has an example, which uses only flags that it has", async () => {
  const pages = await helpPages();
  expect(pages.length).toBeGreaterThan(30);
  for (const [name, help] of pages) {
    const [usage, example = ''] = help.split('\nExample:\n');
    expect(example, name).toContain(`treering ${name}`);
    for (const [flag] of example.matchAll(/--[a-z-]+/g)) expect(usage, name).toContain(flag);
  }
});
