// The commands with which an auditor reads a log, and `verify` on everything that they and the routes give out.
import { createPublicKey } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { calculateJwkThumbprint } from 'jose';
import { expect, onTestFinished, test } from 'vitest';
import { headSigner } from '../support/heads.js';
import { dishonestServer, standIn, TOKEN, tempFolder, tempServer } from '../support/logs.js';
import { noteSigner } from '../support/notes.js';
import { jsonLines, startTreering, treering, whenServing } from '../support/process.js';
import { base64, hex, leafOf, numbered, treeOf } from '../support/reference.js';

function fileOf(content) {
  const path = join(tempFolder(), 'file');
  writeFileSync(path, typeof content === 'string' ? content : JSON.stringify(content));
  return path;
}

/** A log that has signed heads at the sizes 0, 5 and 9 alone. */
async function logOfNine() {
  const server = await tempServer();
  await server.log.appendBatch(numbered(5));
  await server.log.appendBatch(numbered(4, 5));
  const keys = fileOf(await server.log.keys());
  const call = (line, input = '') => treering(line.split(' '), { input, env: { TREERING_URL: server.url } });
  return { ...server, keys, call, verify: (input, flags = '') => call(`verify - --keys ${keys}${flags}`, input) };
}

test('what head and prove print is verified with the keys alone, as a JWKS or as PEM', async () => {
  const { log, call, verify } = await logOfNine();
  const pem = fileOf(
    createPublicKey({ key: (await log.keys()).keys[0], format: 'jwk' }).export({ type: 'spki', format: 'pem' }),
  );
  for (const [line, said] of [
    ['head', /the tree of size 9 with root .*, signed by localhost/],
    ['prove 0 --size 2', /index 0 in the tree of size 2, a prefix of the tree of size 9 that was signed/],
    ['prove 0 --size 5', /index 0 in the tree of size 5, signed/],
    ['prove --from 2', /size 9 .* extends the tree of size 2 .* The new tree is signed/],
    ['prove --from 2 --size 3', /size 3 .* extends the tree of size 2 .* a prefix of the tree of size 9/],
    ['prove --from 0 0', /starts from size 0/],
  ]) {
    const { stdout, stderr } = await call(`${line} --keys ${pem}`);
    expect(stderr, line).toBe('');
    expect(await verify(stdout), line).toEqual({ code: 0, stdout: expect.stringMatching(said), stderr: '' });
    expect((await call(`verify - --keys ${pem}`, stdout)).code, line).toBe(0);
  }
});

test('the answer to a batch is verified entry by entry, however large, and so is a page of heads', async () => {
  const { get, post, verify } = await logOfNine();
  const entries = numbered(3, 8);
  const answer = await (await post('/v1/entries/batch?proofs=true', JSON.stringify(entries))).text();
  const padded = answer.replace('"entries":', `$&${' '.repeat(1_100_000)}`);
  const good = await verify(padded, ` --json --entry ${fileOf(entries)}`);
  expect(jsonLines(good.stdout)).toMatchObject(['8', '9', '10'].map((leafIndex) => ({ verified: true, leafIndex })));
  const bad = await verify(answer, ` --entry ${fileOf(entries.with(1, { n: 0 }))}`);
  expect(bad).toMatchObject({ code: 1, stderr: expect.stringMatching(/^FAILED at step "entry".*proof 2[^\n]*\n$/) });
  expect((await verify(answer, ` --entry ${fileOf(entries[0])}`)).code).toBe(2);

  const pathless = await (await post('/v1/entries/batch', JSON.stringify(entries))).text();
  expect(await verify(pathless)).toMatchObject({ code: 2, stderr: expect.stringContaining('?proofs=true') });
  const heads = await verify(await (await get('/v1/heads')).text(), ' --json');
  expect(jsonLines(heads.stdout).map(({ treeSize }) => treeSize)).toEqual(['11', '9', '5', '0']);
});

test('every proof route is verified with the keys, and one with a size gives the same bytes for ever', async () => {
  const { log, data, get, verify } = await logOfNine();
  const sized = [
    'inclusion/0/2',
    'inclusion/0/9',
    'consistency/0/0',
    'consistency/2/3',
    'consistency/5/7',
    'consistency/2/9',
  ];
  const textsOf = (paths, from = get) =>
    Promise.all(paths.map(async (path) => (await from(`/v1/proofs/${path}`)).text()));
  const before = await textsOf(sized);
  const { code, stdout } = await verify([...before, ...(await textsOf(['consistency/2']))].join(''), ' --json');
  const signedSizes = jsonLines(stdout).map(({ signedTreeSize }) => signedTreeSize);
  expect([code, signedSizes]).toEqual([0, ['5', undefined, '0', '5', '9', '9', '9']]);

  // A new key makes the log sign size 9 again, and a restart empties what it keeps in memory.
  await log.close();
  await treering(['keys', 'rotate', '--data', data]);
  const restarted = await tempServer({}, { data });
  await restarted.log.append({ n: 9 });
  expect(await textsOf(sized, restarted.get)).toEqual(before);
});

test('get prints the bytes that were hashed, and nothing that the log cannot prove', async () => {
  const { log, keys, call } = await logOfNine();
  const entry = { z: '\u200bé', a: 1 };
  await log.append(entry);
  for (const leaf of ['9', hex(leafOf(entry))])
    expect(await call(`get ${leaf} --keys ${keys}`)).toEqual({
      code: 0,
      stdout: '{"a":1,"z":"\u200bé"}\n',
      stderr: '',
    });
  for (const leaf of ['10', '0'.repeat(64), 'x'])
    expect(await call(`get ${leaf}`)).toMatchObject({ code: 2, stdout: '' });

  const front = await dishonestServer(log);
  front.lie = (path, honest) => (path === '/v1/entries/3' ? honest('/v1/entries/4') : undefined);
  expect(await call(`get 3 --url ${front.url}`)).toMatchObject({ code: 1, stdout: '' });
});

test('keys export asks a server only when --url is given, and computes the fingerprints itself', async () => {
  const [{ log, url, data }, other] = [await tempServer(), await tempServer()];
  const jwks = await log.keys();
  const env = { TREERING_URL: other.url, TREERING_DATA: data };
  const local = await treering(['keys', 'export'], { env });
  expect([JSON.parse(local.stdout), local.stderr]).toEqual([jwks, '']);
  expect((await treering(['keys', 'export', '--url', url], { env })).stdout).toBe(local.stdout);
  expect((await treering(['keys', 'export', '--url', url, '--data', data])).code).toBe(2);

  const front = await dishonestServer(log);
  const [smuggled] = headSigner({}, 'a harmless name').keys.keys;
  front.lie = (path) => (path.includes('jwks') ? Response.json({ keys: [...jwks.keys, smuggled] }) : undefined);
  const { stderr } = await treering(['keys', 'export', '--url', front.url]);
  for (const key of [jwks.keys[0], smuggled])
    expect(stderr).toContain(`fingerprint: ${await calculateJwkThumbprint(key)}`);
});

test('each command says when --origin could not be checked', async () => {
  const [signer, tree] = [headSigner({}), treeOf(numbered(1))];
  const head = await signer.head(tree, 1);
  const proof = { ...tree.inclusionProof(0, 1), ...head };
  const answers = {
    '/.well-known/jwks.json': signer.keys,
    '/v1/head': head,
    '/v1/entries/0': { n: 0 },
    '/v1/entries/batch': { ...head, entries: [proof] },
    '/v1/proofs/inclusion/0': proof,
    '/v1/proofs/consistency/1/1': tree.consistencyProof(1, 1),
  };
  const env = { TREERING_URL: await standIn((_request, path) => Response.json(answers[path])), TREERING_TOKEN: TOKEN };
  const verify = `verify ${fileOf(proof)} --keys ${fileOf(signer.keys)}`;
  const call = (line) => treering(line.split(' '), { env, input: '{"n":0}' });
  for (const line of [
    'head',
    'get 0',
    'add -',
    'prove 0',
    'prove --from 1',
    `keys export --url ${env.TREERING_URL}`,
    verify,
  ]) {
    const [asked, unasked] = [await call(`${line} --origin log.example`), await call(line)];
    expect([asked.code, asked.stdout + asked.stderr], line).toEqual([
      0,
      expect.stringContaining('origin was not checked'),
    ]);
    expect(unasked.stdout + unasked.stderr, line).not.toContain('was not checked');
  }
  expect(JSON.parse((await call(`${verify} --origin log.example --json`)).stdout).signature.originChecked).toBe(false);
});

test('every flag of every server has a variable', async () => {
  for (const command of [['serve'], ['witness'], ['stac', 'serve']]) {
    const { stdout } = await treering([...command, '--help']);
    const flags = stdout.match(/^ {2}--.*(\n {3}.*)*/gm);
    expect(flags.length).toBeGreaterThan(5);
    for (const flag of flags) expect(flag).toMatch(/env:\s+TREERING_/);
  }
});

test("a witness cosigns for an origin that is not its key's name, as its variables and flags say", async () => {
  const [log, other, origin] = [noteSigner('sum.example'), noteSigner('other.example'), 'go.sum database tree'];
  const text = `${origin}\n3\n${base64(treeOf(numbered(3)).root(3))}\n`;
  async function statusWith(variables, ...flags) {
    const settings = { DATA: tempFolder(), NAME: 'w', PORT: '0', JSON: '1', ...variables };
    const env = Object.fromEntries(
      Object.entries(settings).map(([name, value]) => [`TREERING_WITNESS_${name}`, value]),
    );
    const { url, stop } = await whenServing(startTreering(['witness', ...flags], { env }));
    onTestFinished(stop);
    return (await fetch(`${url}/add-checkpoint`, { method: 'POST', body: `old 0\n\n${text}\n${log.line(text)}` }))
      .status;
  }
  const POLICY = fileOf(`log ${other.vkey}\nlog ${log.vkey}\norigin ${origin}\nquorum none\n`);
  expect(await statusWith({ POLICY })).toBe(200);
  expect(await statusWith({ VKEY: log.vkey, ORIGIN: origin })).toBe(200);
  // The flag replaces the variable's policy, and a bare key is only for the origin of its own name.
  expect(await statusWith({ POLICY }, '--vkey', log.vkey)).toBe(404);
});

test("a tiled log whose origin is not its key's name is mirrored and imported", async () => {
  const [{ log }, signer, origin] = [await logOfNine(), noteSigner('rekor.example'), 'rekor.example - 119'];
  const text = `${origin}\n9\n${base64(treeOf(numbered(9)).root(9))}\n`;
  const front = await dishonestServer(log);
  front.lie = (path) => (path === '/checkpoint' ? new Response(`${text}\n${signer.line(text)}`) : undefined);
  const [plain, policy] = ['', `origin ${origin}\n`].map((line) => fileOf(`log ${signer.vkey}\n${line}quorum none\n`));
  const copy = tempFolder();
  for (const trust of [
    ['--policy', policy],
    ['--policy', plain, '--origin', origin],
    ['--vkey', signer.vkey],
  ]) {
    const { stdout } = await treering(['mirror', copy, '--url', front.url, '--json', ...trust]);
    expect(JSON.parse(stdout)).toMatchObject({ origin, treeSize: '9' });
  }
  const data = tempFolder();
  const imported = await treering([
    'import',
    copy,
    '--policy',
    policy,
    '--data',
    data,
    '--origin',
    'new.example',
    '--json',
  ]);
  const keys = fileOf((await treering(['keys', 'export', '--data', data])).stdout);
  expect(await treering(['verify', '-', '--keys', keys], { input: imported.stdout })).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/size 9 .* signed by new\.example/),
  });
});
