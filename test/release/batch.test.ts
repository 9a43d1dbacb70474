// Batches of digests and .ots files pass between the release and the working tree, in both directions.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { calendar } from '../support/calendar.js';
import { tempFolder } from '../support/logs.js';
import { hex, sha256 } from '../support/reference.js';
import { buildRelease, current } from '../support/release.js';

const release = await buildRelease();

function folderWithFiles() {
  const cwd = tempFolder();
  const [a, b, c] = ['a', 'b', 'c'].map((name) => {
    writeFileSync(join(cwd, name), name);
    return hex(sha256(Buffer.from(name)));
  });
  writeFileSync(join(cwd, 'list'), `${a.toUpperCase()}\t"a\r\n\r\n ${b} *b, c\n${c}\n\x1a`);
  return [release, current].map((version) => (line) => version.output(line.split(' '), { cwd }));
}

test("the release's batch of digests proves files, and equals a batch of those files", async () => {
  const [theirs, ours] = folderWithFiles();
  const built = await theirs('batch build list --hashes --out old --json');
  const proofs = await theirs('batch prove old --all');
  expect(await ours('batch prove old --all')).toBe(proofs);
  expect(proofs).toContain(await ours('batch prove old --file b'));
  expect(await ours('batch build list --hashes --out old --json')).toBe(built);
  expect(await ours('batch build --file a b c a --out new --json')).toBe(built);
  expect(await theirs('batch prove new --all')).toBe(proofs);
});

test("each version upgrades and verifies the other's pending timestamps", async () => {
  const [[theirs, ours], stand] = [folderWithFiles(), await calendar()];
  await theirs('batch build list --hashes --out old');
  await theirs(`ots stamp old --calendar ${stand.url}`);
  await ours(`ots stamp a b c --calendar ${stand.url}`);
  stand.confirm();
  for (const [run, proof] of [
    [ours, 'old'],
    [theirs, 'c.ots'],
  ]) {
    expect(await run(`ots upgrade ${proof} --allow ${stand.url}`)).toContain('.ots: complete');
    expect(await run(`ots verify ${proof} --header ${stand.header}`)).toMatch(/^Verified/);
  }
});
