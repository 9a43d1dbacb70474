import { expect, test } from 'vitest';
import { treering } from '../support/process.js';

/** The names of the commands that a page of help lists, by their heading. */
function commandsIn(help) {
  const sections = [...help.matchAll(/^(Commands|For .*):\n((?: .*\n)+)/gm)];
  return Object.fromEntries(sections.map(([, heading, list]) => [heading, list.match(/(?<=^ {2})[a-z-]+/gm)]));
}

/** The help of each command under `path`, by its name. */
async function helpPages(path = []) {
  const { stdout } = await treering([...path, '--help']);
  const names = Object.values(commandsIn(stdout)).flat();
  if (names.length === 0) return [[path.join(' '), stdout]];
  return (await Promise.all(names.map((name) => helpPages([...path, name])))).flat();
}

test('treering --help lists each command under the user who needs it, in 80 columns', async () => {
  const { code, stdout } = await treering(['--help']);
  expect(code).toBe(0);
  expect(commandsIn(stdout)).toEqual({
    'For publishers, who add entries': ['add', 'sign'],
    'For readers, who check entries': expect.arrayContaining(['lookup', 'verify']),
    'For auditors and monitors, who check the log': expect.arrayContaining(['audit', 'monitor', 'witness']),
    'For operators, who run a log': expect.arrayContaining(['serve', 'tokens', 'backup', 'reset-clock']),
    'For other formats and ledgers': expect.arrayContaining(['batch', 'stac']),
  });
  expect(stdout).not.toMatch(/^.{81}/m);
  expect((await treering(['help', 'add'])).stdout).toBe((await treering(['add', '--help'])).stdout);
});

test("a command's own flags come before those of the connection", async () => {
  const { stdout } = await treering(['lookup', '--help']);
  expect(stdout).toMatch(/\nOptions:\n.*--latest.*\nConnection:\n {2}--url.*--retries/s);
});

test("every command's help has an example, which uses only flags that it has", async () => {
  const pages = await helpPages();
  expect(pages.length).toBeGreaterThan(30);
  for (const [name, help] of pages) {
    const [usage, example = ''] = help.split('\nExample:\n');
    expect(example, name).toContain(`treering ${name}`);
    for (const [flag] of example.matchAll(/--[a-z-]+/g)) expect(usage, name).toContain(flag);
  }
});
