import { createHash } from 'node:crypto';
import { cpSync, existsSync, mkdirSync, readdirSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test, vi } from 'vitest';
import { SYSTEM_CLOCK } from '../../src/io/clock.js';
import { importLog } from '../../src/log/admin/import.js';
import { checkStoredLog, repairStoredLog } from '../../src/log/admin/repair.js';
import { Keyring } from '../../src/log/keys/keyring.js';
import { signerIn } from '../../src/log/keys/wrapped-keys.js';
import { Key, SECRET_WORDS } from '../../src/log/leaf-index/key.js';
import { Run } from '../../src/log/leaf-index/run.js';
import { openRunFile, RunFolder } from '../../src/log/leaf-index/run-folder.js';
import { Runs } from '../../src/log/leaf-index/runs.js';
import { DataFolder } from '../../src/log/open/data-folder.js';
import { RecordCache } from '../../src/log/records/records.js';
import { pack } from '../../src/store/store.js';
import { verify } from '../../src/verify/index.js';
import { changeFile, flipBit, named, PlainLeaves, runsIn } from '../support/leaf-index.js';
import { failure, storeOf, tempFolder, tempLog } from '../support/logs.js';
import { leaf, numbered } from '../support/reference.js';

const RUNS_OF_360 = ['0-256.run', '256-320.run', '320-336.run', '336-352.run'];

async function built(entries = named('entry', 360)) {
  const leaves = await PlainLeaves.of(entries);
  const folder = await leaves.build(tempFolder());
  return { leaves, folder, first: join(folder, 'hashes', '0-256.run') };
}

test('a growing index stays exact while it saves and merges, and the next start reads only its newest leaves', async () => {
  const [leaves, folder] = [await PlainLeaves.of([]), tempFolder()];
  const index = await leaves.open(folder);
  for (const count of [15, 1, 1, 100, 43, 200]) {
    expect(existsSync(join(folder, 'hashes')) && leaves.tree.size < 16).toBe(false);
    const hashes = leaves.append(named('entry', count, leaves.tree.size));
    index.follow(leaves.tree, hashes);
    await leaves.expectExact(index);
  }
  expect(await index.find(leaf('entry 200'), await leaves.tree.at(200))).toBeUndefined();
  await index.idle();
  expect([runsIn(folder), leaves.leavesRead]).toEqual([RUNS_OF_360, 0]);
  await index.close();
  await expect(index.find(leaf('entry 1'), leaves.tree)).rejects.toMatchObject(failure('closed'));

  const made = vi.spyOn(Run, 'ofTable');
  await leaves.expectExact(await leaves.open(folder));
  expect(made).not.toHaveBeenCalled();
});

test('an entry that an import repeats is found at its first index, and is kept once for each table', async () => {
  const { leaves, folder } = await built(
    Array.from({ length: 360 }, (_, i) => (i % 50 === 0 ? `rare ${i % 100}` : 'common')),
  );
  const index = await leaves.open(folder);
  await leaves.expectExact(index);
  expect(index.candidates(leaf('common'))).toHaveLength(Math.ceil(360 / 16));
});

test('hashes that differ in only two bytes, wherever those are, get keys that spread evenly', () => {
  // The secret is fixed, because a few secrets spread the last two bytes less well. No two real hashes share the other 30.
  const key = new Key(Int32Array.from({ length: SECRET_WORDS }, (_, i) => leaf('secret').readInt32LE(4 * i)));
  for (let at = 0; at < 32; at += 2) {
    const [hash, buckets, slots] = [Buffer.alloc(32), new Set(), new Set()];
    for (let n = 0; n < 2048; n++) {
      hash.writeUInt16BE(n, at);
      buckets.add(key.set(hash, 0).high >>> 22);
      slots.add(key.low & 1023);
    }
    // Random keys would fill about 885 of the 1,024.
    expect(Math.min(buckets.size, slots.size)).toBeGreaterThan(700);
  }
});

test('filters spare nearly all reads, and without memory for them the index is still exact', async () => {
  const { leaves, folder } = await built();
  const reads = vi.spyOn(Run.prototype, 'collect');
  const readsWith = async (sizes) => {
    const index = await leaves.open(folder, { sizes });
    await index.idle();
    await leaves.expectExact(index);
    reads.mockClear();
    await leaves.expectExact(index, named('absent', 100));
    return reads.mock.calls.length;
  };
  expect(await readsWith({})).toBeLessThan(10);
  // A filter has 388 bytes here, and the three newest runs have six.
  expect(Math.round((await readsWith({ filterBytes: 6 * 388 })) / 10)).toBe(10);
  expect(await readsWith({ filterBytes: 0 })).toBe(400);
});

describe('the index is exact, and mends itself, when a run is', () => {
  const DAMAGE = {
    missing: (path) => rmSync(path),
    'cut short': (path) => truncateSync(path, statSync(path).size - 12),
    'changed in its header': (path) => flipBit(path, 21),
    'changed in a filter': (path) => changeFile(path, (bytes) => bytes.fill(0, 100, 400)),
    'changed in its directory': (path) => changeFile(path, (bytes) => bytes.fill(0, 6280, 6600)),
    'changed in a record': (path) => flipBit(path, -12),
    "another log's": async (path) => cpSync((await built(named('other', 256))).first, path),
  };

  test.each(Object.keys(DAMAGE))('%s', async (kind) => {
    const { leaves, folder, first } = await built();
    await DAMAGE[kind](first);
    const index = await leaves.open(folder);
    await index.idle();
    await leaves.expectExact(index);
    await index.idle();
    expect(runsIn(folder)).toEqual(RUNS_OF_360);
    await index.close();
    const again = await leaves.open(folder);
    await again.idle();
    await leaves.expectExact(again);
    expect(again.lines).toEqual([]);
  });
});

test('a restored database keeps only the runs of its own leaves, also once it has grown differently', async () => {
  for (const grown of [[], named('different', 100)]) {
    const { folder } = await built();
    const restored = await PlainLeaves.of([...named('entry', 300), ...grown]);
    const kept = statSync(join(folder, 'hashes', '0-256.run')).ino;
    await restored.expectExact(await restored.open(folder), [...named('entry', 360), ...grown]);
    expect(statSync(join(folder, 'hashes', '0-256.run')).ino).toBe(kept);
  }
});

test('a damaged tile does not enter the index: the entries stand in for it, or else nothing is called absent', async () => {
  const leaves = await PlainLeaves.of(named('entry', 100));
  leaves.tiles.get('0/1')[0] ^= 1;
  expect((await leaves.open(tempFolder())).candidates(leaf('entry 16'))).toEqual([16]);

  leaves.entries[16] = 'changed';
  const index = await leaves.open(tempFolder());
  expect([index.lines, index.mayHold(leaf('entry 16'))]).toEqual([[expect.stringMatching(/cannot be built/)], true]);
  await expect(index.find(leaf('entry 16'), leaves.tree)).rejects.toMatchObject(failure('damaged', /from 0 to 100/));
  leaves.tiles.get('0/1')[0] ^= 1;
  await leaves.expectExact(index);
});

test('a search gives up on a build that takes long, and says why', async () => {
  const leaves = await PlainLeaves.of([]);
  let now = 0;
  const after = (ms, callback) => {
    now += ms;
    return SYSTEM_CLOCK.after(0, callback);
  };
  const index = await leaves.open(tempFolder(), {
    clock: { ...SYSTEM_CLOCK, monotonic: () => now, after },
    store: { tiles: () => new Promise(() => {}) },
  });
  leaves.append(['unseen']);
  index.follow(leaves.tree, []);
  await expect(index.find(leaf('unseen'), leaves.tree)).rejects.toMatchObject(failure('unavailable', /being built/));
});

test('while runs cannot be written they stay in memory, and they are saved later', async () => {
  const [leaves, folder, retries] = [await PlainLeaves.of(named('entry', 360)), tempFolder(), []];
  const full = vi.spyOn(RunFolder.prototype, 'create').mockRejectedValue(new Error('no space left on device'));
  const after = (_ms, retry) => {
    retries.push(retry);
    return () => {};
  };
  const index = await leaves.open(folder, { clock: { ...SYSTEM_CLOCK, after } });
  await index.idle();
  retries.pop()();
  await index.idle();
  await leaves.expectExact(index);
  expect(index.lines).toEqual([expect.stringMatching(/cannot be written.*no space left/)]);
  full.mockRestore();
  retries.pop()();
  await index.idle();
  expect(runsIn(folder)).toEqual(RUNS_OF_360);
});

test("servers that share a folder start from each other's runs, and change only their own", async () => {
  const { leaves, folder } = await built();
  const servers = [];
  for (const slot of [0, 1, null, null]) servers.push(await leaves.open(folder, { slot }));
  expect(readdirSync(folder)).toEqual(['hashes']);
  const hashes = leaves.append(named('later', 30));
  for (const index of servers) {
    // The first server deletes runs that the others still read.
    index.follow(leaves.tree, hashes);
    await index.idle();
    for (const each of servers.filter(({ size }) => size === 390)) await leaves.expectExact(each);
  }
  expect(runsIn(folder)).toEqual(['0-256.run', '256-320.run', '320-384.run']);
  for (const own of ['hashes-1', 'hashes-reader', 'hashes-reader-1'])
    expect(runsIn(folder, own)).toEqual(['320-384.run']);

  // A reader on a replica that lags must not take the writer's newer runs for stale ones.
  const lagging = await PlainLeaves.of(named('entry', 300));
  await lagging.expectExact(await lagging.open(folder, { slot: null }), named('entry', 360));
  expect(runsIn(folder)).toHaveLength(3);
});

test('a reader that cannot write to the folder keeps its runs in temporary files that have no name', async () => {
  const [leaves, folder, temporary] = [await PlainLeaves.of(named('entry', 100)), tempFolder(), tempFolder()];
  // Permissions would not stop a test that runs as root.
  mkdirSync(join(folder, 'hashes-reader.lock'));
  vi.stubEnv('TMPDIR', temporary);
  const index = await leaves.open(folder, { slot: null });
  await index.idle();
  await leaves.expectExact(index);
  expect([index.lines, readdirSync(folder), readdirSync(temporary)]).toEqual([[], ['hashes-reader.lock'], []]);
});

test('a log drops duplicates through its runs, and check and repair find and delete a damaged one', async () => {
  const options = { leafIndexSizes: { tableLeaves: 16 } };
  const { log, data } = await tempLog(options);
  await log.appendBatch(numbered(40));
  await log.close();
  writeFileSync(join(data, 'hashes', '32-48.run.new'), 'left by a crash');
  const listener = { notify() {} };
  expect(await checkStoredLog({ data }, listener)).toMatchObject({ damage: [] });
  flipBit(join(data, 'hashes', '16-32.run'), -1);
  const detail = expect.stringMatching(/16-32.run: a bucket fails its checksum/);
  expect(await checkStoredLog({ data }, listener)).toMatchObject({ damage: [{ kind: 'index', index: 16, detail }] });
  expect(await repairStoredLog({ data }, listener)).toMatchObject({ damage: [] });

  const reopened = (await tempLog({ ...options, data })).log;
  const receipts = await reopened.appendBatch(numbered(41));
  expect(receipts.map(({ proof, duplicate }) => [Number(proof.leafIndex), duplicate])).toEqual(
    receipts.map((_, i) => [i, i < 40]),
  );
  await reopened.close();
  expect(runsIn(data)).toEqual(['0-16.run', '16-32.run']);
});

test('an import hands its runs on to the new log', async () => {
  const data = tempFolder();
  async function* batches() {
    yield Array(40).fill(Buffer.from('{}'));
  }
  await importLog({ data, leafIndexSizes: { tableLeaves: 16 } }, batches());
  expect(runsIn(data)).toEqual(['0-16.run', '16-32.run']);
});

test('a log grows past 2^32 entries, and finds, proves and deduplicates those beyond', async () => {
  // All the earlier entries are equal, so each level of the tree has one hash, and only its right edge is stored.
  const size = 2 ** 32 - 64;
  const parentOf = (left, right) => createHash('sha256').update(Buffer.of(1)).update(left).update(right).digest();
  const levels = [leaf('{}')];
  while (levels.length < 32) levels.push(parentOf(levels.at(-1), levels.at(-1)));
  const root = levels.slice(6).reduce((right, left) => parentOf(left, right));
  const tiles = [1, 2, 3, 4, 5, 6, 7].map((tier) => ({
    tier,
    index: Math.floor(size / 16 ** (tier + 1)),
    hashes: Buffer.concat(Array(tier === 1 ? 12 : 15).fill(levels[4 * tier])),
  }));
  const { log: empty, data } = await tempLog();
  await empty.stop();
  const store = storeOf(empty);
  const keyring = new Keyring(new RecordCache(store), (kid, records) =>
    signerIn(new DataFolder(data).keys, kid, records),
  );
  const { wire } = await keyring.sign(size, root, Math.floor(Date.now() / 1000));
  await store.commit({
    previousSize: 0,
    entries: pack([]),
    tiles,
    head: { treeSize: size, signature: wire.rootSignature },
  });
  await empty.close();

  // The index is told that it covers the earlier entries already.
  const { get } = Object.getOwnPropertyDescriptor(Runs.prototype, 'end');
  vi.spyOn(Runs.prototype, 'end', 'get').mockImplementation(function () {
    return get.call(this) || size;
  });
  const { log } = await tempLog({ data, leafIndexSizes: { tableLeaves: 16 } });
  const [entries, keys] = [numbered(150), await log.keys()];
  await log.appendBatch(entries);
  await vi.waitFor(() => expect(runsIn(data)).toContain(`${2 ** 32}-${2 ** 32 + 64}.run`), 30_000);
  const receipts = await log.appendBatch(entries);
  expect(receipts.map(({ proof, duplicate }) => duplicate && proof.leafIndex)).toEqual(
    entries.map((_, i) => `${size + i}`),
  );
  for (const i of [63, 64, 149]) {
    await verify(await log.inclusionProof(receipts[i].proof.leafHash), { keys, entry: entries[i] });
    expect(JSON.parse(Buffer.from(await log.entry(size + i)).toString())).toEqual(entries[i]);
    await verify(await log.consistencyProof(size + i), { keys });
  }
  const file = await openRunFile(join(data, 'hashes', `${2 ** 32}-${2 ** 32 + 64}.run`));
  expect((await Run.open(file).finally(() => file.close())).run.layout.start).toBe(2 ** 32);
});
