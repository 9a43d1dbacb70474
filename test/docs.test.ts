import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { posix } from 'node:path';
import { expect, test } from 'vitest';
import { STATUSES } from '../src/http/problem.js';
import { ROOT } from './support/process.js';

const markdownIn = (folder, recursive = false) =>
  readdirSync(ROOT + folder, { recursive, encoding: 'utf8' })
    .filter((name) => name.endsWith('.md'))
    .map((name) => posix.join(folder, name.replaceAll('\\', '/')));
const PAGES = [...markdownIn('.'), ...markdownIn('vectors'), ...markdownIn('docs', true)];
const read = (file) => readFileSync(ROOT + file, 'utf8');
const proseOf = (page) => read(page).replace(/^ *```.*?^ *```/gms, '');

/** The anchors that GitHub gives a page's headings. A repeated heading gets a number. */
function anchorsOf(page) {
  const names = [...proseOf(page).matchAll(/^#+ (.+)/gm)].map(([, heading]) =>
    heading
      .replace(/\]\(.*?\)/g, '')
      .toLowerCase()
      .replace(/[^\p{L}\p{N}_ -]/gu, '')
      .replaceAll(' ', '-'),
  );
  return names.map((name, i) => {
    const earlier = names.slice(0, i).filter((other) => other === name).length;
    return earlier > 0 ? `${name}-${earlier}` : name;
  });
}

/** A page's links within the repository, each as a path from its root with any anchor. */
function linksOf(page) {
  const targets = proseOf(page)
    .replace(/`[^`\n]*`/g, '')
    .matchAll(/\]\((?!https?:)([^)]+)\)/g);
  return [...targets].map(([, target]) =>
    target.startsWith('#') ? page + target : posix.join(posix.dirname(page), target),
  );
}

function leadsSomewhere(link) {
  const [file, anchor] = link.split('#');
  return existsSync(ROOT + file) && (anchor === undefined || anchorsOf(file).includes(anchor));
}

test('every link in the docs leads to a file, and to a heading if it names one', () => {
  const links = PAGES.flatMap((page) => linksOf(page).map((link) => ({ page, link })));
  expect(links.filter(({ link }) => link.includes('#')).length).toBeGreaterThan(100);
  expect(links.filter(({ link }) => !leadsSomewhere(link))).toEqual([]);
  expect(['README.md#limits', 'README.md#limit', 'READ.md'].map(leadsSomewhere)).toEqual([true, false, false]);
});

test('every page that the source names exists', () => {
  const sources = readdirSync(`${ROOT}src`, { recursive: true, encoding: 'utf8' }).filter((name) =>
    name.endsWith('.ts'),
  );
  const named = sources.flatMap((name) => read(`src/${name}`).match(/\bdocs\/[\w/-]+\.md(#[\w-]+)?/g) ?? []);
  expect(named.filter((link) => !leadsSomewhere(link))).toEqual([]);
});

test('the README links to every page', () => {
  const linked = linksOf('README.md');
  expect(PAGES.filter((page) => !linked.includes(page))).toEqual(['README.md']);
});

test('every error code is explained', () => {
  for (const code of Object.keys(STATUSES)) expect(read('docs/http.md')).toContain(`\`${code}\``);
});

test('each test that the conformance table names exists', () => {
  const rows = [...read('docs/conformance.md').matchAll(/`(\S+\.test\.ts)` \| (.+) \|/g)];
  expect(rows.length).toBeGreaterThan(15);
  for (const [, file, name] of rows) expect(read(`test/${file}`).includes(name), `${file}: ${name}`).toBe(true);
});
