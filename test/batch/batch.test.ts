import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { Batch } from '../../src/batch/index.js';
import { parseWithLiterals, pythonJson } from '../../src/formats/json/python.js';
import { sortedOrder } from '../../src/formats/merkle/paired.js';
import { verify } from '../../src/verify/index.js';
import { corpusJson, hasCorpus } from '../support/corpus.js';
import { failure, TOKEN, tempFolder, tempServer } from '../support/logs.js';
import { jsonLines, treering } from '../support/process.js';
import { hex, numbered, sha256 } from '../support/reference.js';

const hashOf = (text) => hex(sha256(Buffer.from(text)));
const ends = (code, stderr) => ({ code, stderr: expect.stringMatching(stderr) });

test.skipIf(!hasCorpus)("the document's worked example gives its root and its proof", () => {
  const { leaves, root, root_of_first_three, proof } = corpusJson('trackforge/worked-example.json');
  expect(Batch.ofHashes(leaves.toReversed()).prove(leaves[2])).toEqual(proof);
  expect([leaves, leaves.slice(0, 3)].map((hashes) => Batch.ofHashes(hashes).rootHash)).toEqual([
    root,
    root_of_first_three,
  ]);
});

test('the bucket sort equals a plain one, also for hashes that are not spread evenly', () => {
  const hash = fc.oneof(
    fc.uint8Array({ minLength: 4, maxLength: 4 }),
    fc.nat(50).map((n) => Uint8Array.of(0, 0, 0, n)),
  );
  fc.assert(
    fc.property(fc.array(hash, { minLength: 1, maxLength: 300, size: 'max' }), (hashes) => {
      expect([...sortedOrder(Buffer.concat(hashes), 4)]).toEqual(
        hashes.map((_, i) => i).sort((a, b) => Buffer.compare(hashes[a], hashes[b])),
      );
    }),
    { seed: 7, numRuns: 200 },
  );
});

test("Python's spelling keeps floats and integers apart, escapes all but ASCII and sorts by code point", () => {
  const given = '{"😀":[10.0,10,1E-7,1e16,0.0001,-0.0,-0,123456789012345678901234567890],"\ufb33":"é\x7f\\n"}';
  expect(pythonJson(parseWithLiterals(given))).toBe(
    '{"\\ufb33":"\\u00e9\\u007f\\n","\\ud83d\\ude00":[10.0,10,1e-07,1e+16,0.0001,-0.0,0,123456789012345678901234567890]}',
  );
});

describe('a proof', () => {
  const batch = Batch.ofRecords(numbered(5));
  const proofs = [...batch.proofs()];
  const trust = { root: batch.rootHash };

  test('verifies at every size up to 20', async () => {
    for (let size = 1; size <= 20; size++) {
      const { rootHash } = Batch.ofRecords(numbered(size));
      for (const entry of numbered(size)) {
        const proof = Batch.ofRecords(numbered(size)).prove(hashOf(JSON.stringify(entry)));
        expect(await verify(proof, { root: rootHash, entry })).toMatchObject({
          kind: 'batch',
          totalLeaves: size,
          spelling: 'rfc8785',
        });
      }
    }
  });

  test.each([
    ['another index', { ...proofs[1], leaf_index: 0 }, 'inclusion'],
    ['another total', { ...proofs[1], total_leaves: 4 }, 'inclusion'],
    [
      'too few directions, which zip() would allow',
      { ...proofs[1], leaf_hash: batch.rootHash, proof_directions: [] },
      'inclusion',
    ],
    [
      'the copy of an odd last leaf as a leaf',
      { ...proofs[4], leaf_index: 5, total_leaves: 6, proof_directions: ['left', 'right', 'left'] },
      'inclusion',
    ],
    ['another sibling', { ...proofs[1], proof_hashes: proofs[1].proof_hashes.with(1, hashOf('')) }, 'inclusion'],
    ['an index as a string', { ...proofs[1], leaf_index: '1' }, 'format'],
    ['another batch', [...Batch.ofRecords(numbered(4)).proofs()][0], 'root'],
  ])('fails with %s', async (_name, proof, step) => {
    await expect(verify(proof, trust)).rejects.toMatchObject({ step });
  });

  test('fails for another record, and against keys without a seal', async () => {
    await expect(verify(proofs[0], { ...trust, entry: { n: 9 } })).rejects.toMatchObject({ step: 'entry' });
    await expect(verify(proofs[0], { keys: await (await tempServer()).log.keys() })).rejects.toMatchObject({
      step: 'signature',
    });
    expect(() => Batch.ofRecords([])).toThrow(expect.objectContaining(failure('empty_batch')));
  });
});

test('the commands build, prove and verify, in either spelling and from digests', async () => {
  const cwd = tempFolder();
  const call = (line, input?) => treering(line.split(' '), { cwd, input });
  writeFileSync(join(cwd, 'track'), '{"title": "é", "bpm": 120.0, "id": 12345678901234567890}');
  writeFileSync(join(cwd, 'more'), '[{"n":1},{"n":2}]');
  const leaves = ['{"bpm":120.0,"id":12345678901234567890,"title":"\\u00e9"}', '{"n":1}', '{"n":2}'].map(hashOf);
  const [a, b, c] = leaves.toSorted();
  const root_hash = hashOf(hashOf(a + b) + hashOf(c + c));

  expect(await call('batch build track more --out b')).toMatchObject(ends(2, /track: entry 1.*would change/));
  expect(JSON.parse((await call('batch build track more --out b --canonical python --json')).stdout)).toEqual({
    root_hash,
    total_leaves: 3,
  });
  const list = Buffer.from(`\ufeff${a.toUpperCase()}\r\n\r\n ${c}  name.json\r\n${b}`, 'utf16le');
  expect(JSON.parse((await call('batch build - --hashes --out h --json', list)).stdout)).toEqual({
    root_hash,
    total_leaves: 3,
  });
  expect(jsonLines((await call('batch prove b --all')).stdout).map(({ leaf_hash }) => leaf_hash)).toEqual([a, b, c]);
  const { stdout } = await call('batch prove h track');
  expect((await call(`batch prove b ${leaves[0].toUpperCase()}`)).stdout).toBe(stdout);
  expect(await call(`verify - --root ${root_hash} --entry track`, stdout)).toMatchObject({
    code: 0,
    stdout: expect.stringContaining("Python's spelling"),
  });

  expect(
    await Promise.all([
      call('batch build more - --out x', '{"n":3} {"n":2.0}'),
      call('batch build - --hashes --out x', '\n'),
      call('batch build - --hashes --out x', `${a}\n${b.slice(1)}g`),
      call('batch build - --hashes --out x', `${a} ${b}\r`),
      call('batch build more --out b'),
      call('batch prove b -', '{"n":3}'),
    ]),
  ).toMatchObject(
    [
      /record 2 of standard input repeats record 2 of more/,
      /empty/,
      /line 2/,
      /line 1/,
      /another batch/,
      /not in the batch/,
    ].map((message) => ends(2, message)),
  );
  const tree = join(cwd, 'b/tree.bin');
  writeFileSync(tree, readFileSync(tree).fill(0, 100, 101));
  expect(await call('batch prove b --all')).toMatchObject(ends(1, /damaged/));
});

test('a seal ties a record to a signed log, and to no other batch', async () => {
  const { url, log, client } = await tempServer();
  const cwd = tempFolder();
  const call = (line, input?) => treering(line.split(' '), { cwd, input });
  const keys = await log.keys();
  writeFileSync(join(cwd, 'keys'), JSON.stringify(keys));
  writeFileSync(join(cwd, 'record'), '{"n":1}');
  expect(await call(`batch build record - --out b --url ${url} --token wrong`, '{"n":2}')).toMatchObject(
    ends(2, /built, but not sealed/),
  );
  expect(await call(`batch seal b --url ${url} --token ${TOKEN}`)).toMatchObject(ends(0, /entry 0/));
  const { stdout } = await call('batch prove b record');
  expect(await call('verify - --keys keys --seal b/seal.json --entry record', stdout)).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('sealed at index 0'),
  });

  const other = await Batch.ofRecords(numbered(2)).seal(client);
  const own = JSON.parse(readFileSync(join(cwd, 'b/seal.json'), 'utf8'));
  await expect(verify(stdout, { keys, seal: other })).rejects.toMatchObject({ step: 'root' });
  await expect(verify(stdout, { keys, seal: { ...other, entry: own.entry } })).rejects.toMatchObject({ step: 'entry' });
  expect(await verify(own, { keys })).toMatchObject({ kind: 'seal', entry: { total_leaves: 2 } });
});
