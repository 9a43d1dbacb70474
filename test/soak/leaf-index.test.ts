// Grows, restarts, restores and damages the index of leaf hashes at random, and compares it with a plain Map.

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, existsSync, readFileSync, rmSync, statSync, truncateSync } from 'node:fs';
import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { SYSTEM_CLOCK } from '../../src/io/clock.js';
import { checkStoredLog } from '../../src/log/admin/repair.js';
import { RunFolder, runPathsIn } from '../../src/log/leaf-index/run-folder.js';
import { changeFile, flipBit, named, PlainLeaves } from '../support/leaf-index.js';
import { tempFolder, tempLog } from '../support/logs.js';
import { numbered } from '../support/reference.js';
import { isLong, randomFrom, SEED } from './scale.js';

const STEPS = 60;

/** Fails some calls on new files, as a disk that fills up would. */
function unreliable(storage, random) {
  const create = storage.create.bind(storage);
  storage.create = async (...args) => {
    const draft = await create(...args);
    for (const name of ['write', 'publish']) {
      const call = draft[name].bind(draft);
      draft[name] = (...given) => (random(60) === 0 ? Promise.reject(new Error('no space left')) : call(...given));
    }
    return draft;
  };
  return storage;
}

async function story(seed) {
  const random = randomFrom(seed);
  const pick = (items) => items[random(items.length)];
  const folder = tempFolder();
  const sizes = { tableLeaves: pick([4, 16, 64, 1024]), filterBytes: pick([0, 5000, 1e9]) };
  const clock = { ...SYSTEM_CLOCK, after: (ms, callback) => SYSTEM_CLOCK.after(ms > 10_000 ? 5 : ms, callback) };
  let leaves = await PlainLeaves.of([]);
  let made = 0;
  /** Files as they once were, of this history or of one that was given up. */
  const earlier = [];
  const lines = [];
  const slots = [0, pick([1, null])];
  const open = (slot) =>
    leaves.open(folder, { sizes, clock, storage: unreliable(new RunFolder(folder, slot ?? undefined), random) });
  const servers = [await open(slots[0]), await open(slots[1])];
  async function restart(i) {
    await servers[i].close();
    lines.push(...servers[i].lines);
    servers[i] = await open(slots[i]);
  }

  const DAMAGE = [
    (path, size) => flipBit(path, random(size), random(8)),
    (path, size) => truncateSync(path, random(size)),
    (path, size) => changeFile(path, (bytes) => bytes.fill(pick([0, 255]), random(size), size - random(size))),
    (path, size) => changeFile(path, (bytes) => bytes.copyWithin(random(size) & ~15, random(size) & ~15)),
    (path) => changeFile(path, () => pick(earlier)),
    (path, size) =>
      changeFile(path, (bytes) => Buffer.concat([bytes.subarray(0, 72), pick(earlier).subarray(72)], size)),
    (path) => cpSync(path, path.replace(/\d+-\d+\.run$/, `${random(9)}-${random(9)}.run`)),
    (path) => rmSync(path),
    (path) => rmSync(dirname(path), { recursive: true }),
  ];
  function damage() {
    const path = pick(runPathsIn(folder));
    try {
      if (!path || statSync(path).size === 0) return;
      earlier.push(readFileSync(path));
      pick(DAMAGE)(path, statSync(path).size);
    } catch (error) {
      // A server may be merging or saving in that folder at this moment.
      if (existsSync(path) && !['ENOTEMPTY', 'ERR_FS_CP_EINVAL'].includes(error.code)) throw error;
    }
  }

  for (let step = 0; step < STEPS; step++) {
    const entries = Array.from({ length: random(3 * sizes.tableLeaves) }, () =>
      random(4) === 0 ? `entry ${random(pick([3, made + 1]))}` : `entry ${made++}`,
    );
    const hashes = leaves.append(entries);
    for (const index of servers) index.follow(leaves.tree, random(5) === 0 ? [] : hashes);
    if (random(2) === 0) await pick(servers).idle();
    if (random(3) === 0) damage();
    if (random(6) === 0) await restart(random(2));
    if (random(25) === 0) {
      for (const index of servers) await index.close();
      leaves = await PlainLeaves.of(leaves.entries.slice(0, random(leaves.tree.size + 1)));
      leaves.append(named(`restored at ${step}`, random(5 * sizes.tableLeaves)));
      for (const i of [0, 1]) await restart(i);
    }
    const asked = Array.from({ length: 100 }, () => `entry ${random(made + 20)}`);
    await Promise.all(servers.map((index) => leaves.expectExact(index, asked)));
  }
  for (const index of servers) {
    await leaves.expectExact(index);
    await index.close();
    lines.push(...index.lines);
  }
  return lines;
}

test('no damage to its files makes the index of leaf hashes give a wrong answer', async () => {
  const lines = [];
  for (let seed = SEED; seed < SEED + (isLong ? 400 : 10); seed++) {
    lines.push(...(await story(seed).catch((cause) => Promise.reject(new Error(`seed ${seed} fails`, { cause })))));
  }
  for (const expected of [/is damaged/, /cannot be written/])
    expect(lines).toContainEqual(expect.stringMatching(expected));
});

/** Sends all its entries again and then new ones, so that runs are being saved and merged until it is killed. */
const WRITER = `
  import { openLog } from '${new URL('../../dist/index.js', import.meta.url)}';
  const log = await openLog({ data: process.argv[1], leafIndexSizes: { tableLeaves: 16 } });
  const size = log.size;
  for (let n = 0; ; n += 50) {
    const { placements } = await log.submit(Array.from({ length: 50 }, (_, i) => Buffer.from('{"n":' + (n + i) + '}')));
    if (placements.some(({ leafIndex }, i) => leafIndex !== n + i)) process.exit(1);
    if (n === size) console.log('adding');
  }`;

test('a log that is killed while it saves and merges runs logs no entry twice, and leaves no damaged run', async () => {
  const [data, random] = [tempFolder(), randomFrom(SEED)];
  for (let kill = 0; kill < (isLong ? 200 : 12); kill++) {
    const child = spawn(process.execPath, ['--input-type=module', '-e', WRITER, data], { stdio: [0, 'pipe', 2] });
    onTestFinished(() => void child.kill('SIGKILL'));
    const ended = once(child, 'exit');
    await Promise.race([ended, once(child.stdout, 'data')]);
    await sleep(random(150));
    child.kill('SIGKILL');
    expect(await ended).toEqual([null, 'SIGKILL']);
  }
  expect(runPathsIn(data)).not.toEqual([]);
  expect(await checkStoredLog({ data }, { notify() {} })).toMatchObject({ damage: [] });
  const { log } = await tempLog({ data, leafIndexSizes: { tableLeaves: 16 } });
  const { size } = log;
  for (let n = 0; n < size; n += 50) await log.appendBatch(numbered(50, n));
  expect(log.size).toBe(size);
});
