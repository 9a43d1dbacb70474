import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { STATUSES } from '../src/http/problem.js';
import { ROOT } from './support/process.js';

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
