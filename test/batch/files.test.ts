import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Batch } from '../../src/batch/index.js';
import { verify } from '../../src/verify/index.js';
import { calendar } from '../support/calendar.js';
import { TOKEN, tempFolder, tempServer } from '../support/logs.js';
import { jsonLines, treering } from '../support/process.js';
import { hex, sha256 } from '../support/reference.js';

const hashOf = (text) => hex(sha256(Buffer.from(text)));
const says = (code, stream, text) => ({ code, [stream]: expect.stringMatching(text) });
const FILES = { 'a.wav': 'a', 'b.wav': 'b', 'copy.wav': 'a', empty: '' };
const [first, second, third] = ['a', 'b', ''].map(hashOf).sort();
const ROOT = hashOf(hashOf(first + second) + hashOf(third + third));

function folderWith(files) {
  const cwd = tempFolder();
  const save = (name, content) => writeFileSync(join(cwd, name), content);
  for (const [name, content] of Object.entries(files)) save(name, content);
  return { save, call: (line, input?) => treering(line.split(' '), { cwd, input }) };
}

test('equal files share a leaf, with a note, whether they are hashed here or listed by sha256sum', async () => {
  const { call } = folderWith(FILES);
  const list = Object.entries(FILES).map(([name, content]) => `${hashOf(content)}  ${name}\n`);
  const stdout = `{"root_hash":"${ROOT}","total_leaves":3}\n`;
  expect(await call('batch build --file a.wav b.wav --file copy.wav empty --out files --json')).toMatchObject({
    ...says(0, 'stderr', /1 repeat shares the leaf.*copy.wav repeats a.wav/),
    stdout,
  });
  expect(await call('batch build - --hashes --out list --json', list.join(''))).toMatchObject({
    ...says(0, 'stderr', /digest 3 of standard input repeats digest 1/),
    stdout,
  });
  expect(
    await call('batch build - --hashes --file empty --out both --json', list[0].repeat(9) + list[1]),
  ).toMatchObject({ ...says(0, 'stderr', /8 repeats share.*and 3 more/), stdout });
});

test('files are proved and verified in the order given, and a changed one fails', async () => {
  const { call, save } = folderWith(FILES);
  await call('batch build --out b --file a.wav b.wav empty');
  const { stdout } = await call('batch prove b --file b.wav copy.wav a.wav');
  expect(jsonLines(stdout).map(({ leaf_hash }) => leaf_hash)).toEqual(['b', 'a', 'a'].map(hashOf));
  const check = `verify - --root ${ROOT} --file b.wav --file copy.wav --file a.wav`;
  expect(await call(check, stdout)).toMatchObject(says(0, 'stdout', /^(Verified: the file \w+.wav is leaf .*\n){3}$/));

  save('copy.wav', 'changed');
  save('new.wav', 'new');
  expect(await call(check, stdout)).toMatchObject(says(1, 'stderr', /^FAILED at step "entry".*proof 2.*copy.wav.*\n$/));
  expect(await call('batch prove b --file a.wav copy.wav new.wav')).toMatchObject({
    ...says(2, 'stderr', /lacks 2 files: copy.wav, new.wav/),
    stdout: '',
  });
  const [proof] = jsonLines(stdout);
  expect(await verify(proof, { root: ROOT, leaf: Buffer.from('b') })).toMatchObject({ kind: 'batch', isFile: true });
  await expect(verify(proof, { root: ROOT, leaf: Buffer.from('a') })).rejects.toMatchObject({ step: 'entry' });
});

test('a file made of two sibling hashes does not pass as a member, and a real member of that shape does', async () => {
  const { call } = folderWith({ node: first + second });
  const forged = JSON.stringify({
    leaf_hash: hashOf(first + second),
    proof_hashes: [hashOf(third + third)],
    proof_directions: ['right'],
    root_hash: ROOT,
    leaf_index: 0,
    total_leaves: 2,
  });
  for (const flag of ['--file', '--leaf']) {
    expect(await call(`verify - --root ${ROOT} ${flag} node`, forged)).toMatchObject(says(2, 'stderr', /inner node/));
    expect(await call(`verify - --root ${ROOT} --size 3 ${flag} node`, forged)).toMatchObject({ code: 1 });
  }
  const batch = Batch.ofHashes([hashOf(first + second), first, third]);
  const honest = JSON.stringify(batch.prove(hashOf(first + second)));
  expect(await call(`verify - --root ${batch.rootHash} --size 3 --file node`, honest)).toMatchObject({ code: 0 });
});

test('a file is verified through a seal, through a record that holds its digest, and against a timestamp', async () => {
  const [{ url, log }, stand] = [await tempServer(), await calendar()];
  const record = JSON.stringify({ name: 'a', digest: { sha256: hashOf('a') } });
  const { call } = folderWith({ ...FILES, record, keys: JSON.stringify(await log.keys()) });
  await call(`batch build --file a.wav b.wav --out b --url ${url} --token ${TOKEN}`);
  const sealed = (await call('batch prove b --file a.wav')).stdout;
  expect(await call('verify - --keys keys --seal b/seal.json --file a.wav', sealed)).toMatchObject({ code: 0 });
  expect(await call('verify - --keys keys --seal b/seal.json --file a.wav --set n=1', sealed)).toMatchObject({
    code: 1,
  });

  const batch = Batch.ofRecords([record]);
  const [proof, line] = [JSON.stringify([...batch.proofs()][0]), `verify - --root ${batch.rootHash} --entry record`];
  expect(await call(`${line} --file a.wav`, proof)).toMatchObject({ code: 0 });
  expect(await call(`${line} --file b.wav`, proof)).toMatchObject({ code: 1 });

  await call(`ots stamp a.wav --calendar ${stand.url}`);
  stand.confirm();
  await call(`ots upgrade a.wav.ots --allow ${stand.url}`);
  expect(await call(`verify a.wav.ots --header ${stand.header} --file a.wav`)).toMatchObject({ code: 0 });
  expect(await call(`verify a.wav.ots --header ${stand.header} --file b.wav`)).toMatchObject({ code: 1 });
});

test.each([
  ['batch build --out x', /name files of records/],
  ['batch build a.wav --out x', /--hashes.*--file/],
  ['batch build a.wav --file b.wav --out x', /records and files/],
  ['batch build --file a.wav --canonical python --out x', /cannot be used with/],
  ['batch build --file a.wav gone --out x', /cannot read gone/],
  ['batch prove b a.wav', /--file/],
  ['batch prove b --all --file a.wav', /one of/],
])('"%s" is refused', async (line, message) => {
  const { call } = folderWith(FILES);
  await call('batch build --file a.wav --out b');
  expect(await call(line)).toMatchObject(says(2, 'stderr', message));
});
