import { chmodSync, existsSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { MAGIC, readOts, writeOts } from '../../src/formats/opentimestamps/codec.js';
import { claimsOf, merge } from '../../src/formats/opentimestamps/tree.js';
import { isAllowed } from '../../src/timestamps/calendars.js';
import { verify } from '../../src/verify/index.js';
import { calendar, HEIGHT } from '../support/calendar.js';
import { corpusBytes, corpusJson, corpusPath, hasCorpus } from '../support/corpus.js';
import { freePort, standIn, tempFolder, tempServer } from '../support/logs.js';
import { treering } from '../support/process.js';
import { hex, sha256 } from '../support/reference.js';

const says = (code, stream, text) => ({ code, [stream]: expect.stringMatching(text) });

describe.skipIf(!hasCorpus)("the reference client's examples", () => {
  test('read as expected, and are written back byte for byte, also after sorting', () => {
    const expected = Object.entries(corpusJson('opentimestamps/expected.json'));
    expect(expected.length).toBeGreaterThan(10);
    for (const [name, { hash, digest, attestations }] of expected) {
      const bytes = corpusBytes('opentimestamps', name);
      const proof = readOts(bytes);
      expect([proof.hash, hex(proof.digest)], name).toEqual([hash, digest]);
      const claims = claimsOf(proof.timestamp, proof.digest).map((claim) => ({
        ...claim,
        message: hex(claim.message),
        payload: hex(claim.payload),
      }));
      expect(claims, name).toMatchObject(
        attestations.map(({ type: _, merkle_root_display: __, commitment, ...rest }) => ({
          message: commitment,
          ...rest,
        })),
      );
      expect(hex(writeOts(proof)), name).toBe(hex(bytes));
      for (const { node } of claims) merge(node, { edges: node.edges.splice(0).reverse() });
      expect(hex(writeOts(proof)), name).toBe(hex(bytes));
    }
  });

  test('hello-world verifies against its block, bad-stamp fails, and a pending one is exit 3', async () => {
    const { header_hex, block_hash } = corpusJson('opentimestamps/blocks.json')[1];
    const check = (name, ...flags) =>
      treering(['ots', 'verify', corpusPath(`opentimestamps/${name}.txt.ots`), ...flags]);
    const header = ['--header', header_hex];
    expect(
      await Promise.all([
        check('hello-world', ...header),
        check('bad-stamp', ...header),
        check('hello-world', ...header, '--file', corpusPath('opentimestamps/empty')),
        check('incomplete', ...header),
        check('unknown-notary', ...header),
        check('hello-world'),
        check('hello-world', '--header', header_hex.replace(/.$/, '0')),
      ]),
    ).toMatchObject([
      says(0, 'stdout', new RegExp(`block 358391 \\(${block_hash}\\), dated 2015-05-28T15:41:18Z`)),
      says(1, 'stderr', /merkle root of block 358391/),
      says(1, 'stderr', /file hashes to/),
      says(3, 'stderr', /pending/),
      says(1, 'stderr', /no Bitcoin attestation/),
      says(2, 'stderr', /cannot vouch/),
      says(2, 'stderr', /proof of work/),
    ]);
    const given = { header: header_hex, leaf: corpusBytes('opentimestamps/hello-world.txt') };
    expect(await verify(corpusBytes('opentimestamps/hello-world.txt.ots'), given)).toMatchObject({
      height: 358_391,
      time: 1_432_827_678,
    });
  });
});

test('a file is stamped past calendars that are down or talk nonsense, upgraded only from allowed ones, and verified', async () => {
  const [one, two] = [await calendar(), await calendar()];
  const [down, nonsense] = [`http://127.0.0.1:${await freePort()}`, await standIn(() => new Response('<html>'))];
  const cwd = tempFolder();
  const call = (line) => treering(line.split(' '), { cwd });
  for (const name of ['old', 'new']) writeFileSync(join(cwd, name), name);
  const calendars = (...urls) => urls.map((url) => `--calendar ${url}`).join(' ');
  expect(await call(`ots stamp old ${calendars(down, nonsense, one.url)}`)).toMatchObject(
    says(3, 'stderr', /1 of 3 calendars answered, and 2 must/),
  );
  expect(await call(`ots stamp old ${calendars(one.url)} --min 2`)).toMatchObject(
    says(2, 'stderr', /only 1 calendars/),
  );
  expect(existsSync(join(cwd, 'old.ots'))).toBe(false);
  expect(await call(`ots stamp old ${calendars(down, nonsense, one.url, two.url)}`)).toMatchObject(
    says(0, 'stderr', /not a valid OpenTimestamps/),
  );
  expect(new Set([...one.digests, hex(sha256(Buffer.from('old')))]).size).toBe(3);
  one.confirm();
  await call(`ots stamp new ${calendars(one.url)}`);
  expect(await call(`ots stamp new ${calendars(one.url)}`)).toMatchObject(says(2, 'stderr', /exists/));
  expect(await call(`ots verify old.ots --esplora ${one.url}`)).toMatchObject({ code: 3, stdout: '' });

  chmodSync(join(cwd, 'old.ots'), 0o600);
  writeFileSync(join(cwd, 'old.ots.new'), 'mine');
  expect(await call(`ots upgrade new.ots old.ots --allow ${one.url}`)).toMatchObject(
    says(3, 'stdout', /new.ots: still pending\nold.ots: complete/),
  );
  expect(two.asked).toEqual(['/digest']);
  expect([statSync(join(cwd, 'old.ots')).mode & 0o777, readFileSync(join(cwd, 'old.ots.new'), 'utf8')]).toEqual([
    0o600,
    'mine',
  ]);
  one.asked.length = 0;
  for (const again of ['', ' --again']) await call(`ots upgrade old.ots --allow ${one.url}${again}`);
  expect(one.asked).toHaveLength(1);
  const { attestations } = JSON.parse((await call('ots info old.ots --json')).stdout);
  expect(attestations.map(({ type }) => type).sort()).toEqual(['bitcoin', 'pending', 'pending']);

  const rpc = await standIn(async (request) => {
    if (request.headers.get('authorization') !== `Basic ${btoa('me:p@ss')}`) return new Response('', { status: 401 });
    const { method, params } = await request.json();
    return Response.json({
      result: await (
        await fetch(one.url + (method === 'getblockhash' ? `/block-height/${params[0]}` : '/header'))
      ).text(),
    });
  });
  const sources = [
    `--header ${one.header}`,
    `--esplora ${one.url}`,
    `--bitcoin-rpc ${rpc.replace('//', '//me:p%40ss@')}`,
    `--bitcoin-rpc ${rpc}`,
    `--esplora ${nonsense}`,
    `--bitcoin-rpc ${rpc.replace('//', '//me:100%@')}`,
    `--bitcoin-rpc ${rpc.replace('//', '//me:wrong@')}`,
    `--esplora ${await standIn(() => new Response('', { status: 403 }))}`,
  ];
  const verified = says(0, 'stdout', new RegExp(`block ${HEIGHT} .*2023-11-14T22:13:20Z`));
  expect(await Promise.all(sources.map((source) => call(`ots verify old.ots --file old ${source}`)))).toMatchObject([
    verified,
    verified,
    verified,
    says(2, 'stderr', /401.*--rpc-cookie/),
    { code: 3 },
    says(2, 'stderr', /%25/),
    says(2, 'stderr', /401.*password/),
    says(2, 'stderr', /403/),
  ]);
  expect(await call(`verify old.ots --leaf old --header ${one.header}`)).toMatchObject(verified);
});

test("a batch's root and a log's head are stamped, and a root is accepted in both of TrackForge's ways", async () => {
  const [stand, { url, log }, cwd] = [await calendar(), await tempServer(), tempFolder()];
  const call = (line, input?) => treering(line.split(' '), { cwd, input });
  const { root_hash } = JSON.parse((await call('batch build - --out b --json', '{"n":1}{"n":2}')).stdout);
  await call(`ots stamp b --calendar ${stand.url}`);
  expect(readOts(readFileSync(join(cwd, 'b/root.bin.ots'))).digest).toEqual(sha256(Buffer.from(root_hash, 'hex')));
  stand.confirm();
  expect((await call(`ots upgrade b --allow ${stand.url}`)).code).toBe(0);
  expect(await call(`ots verify b --header ${stand.header}`)).toMatchObject(says(0, 'stdout', /its hash was stamped/));
  await call('batch build - --out c', '{"n":3}');
  for (const name of ['root.bin', 'root.bin.ots'])
    writeFileSync(join(cwd, 'c', name), readFileSync(join(cwd, 'b', name)));
  expect(await call(`ots verify c --header ${stand.header}`)).toMatchObject(
    says(1, 'stderr', /does not hold the batch's root/),
  );
  writeFileSync(join(cwd, 'tree.bin'), 'mine');
  expect(await call('batch build - --out .', '{"n":3}')).toMatchObject(says(2, 'stderr', /would be replaced/));
  // The same proof, but starting from the root itself, with hashing it as its first step.
  const ordinary = readFileSync(join(cwd, 'b/root.bin.ots'));
  writeFileSync(
    join(cwd, 'raw.ots'),
    Buffer.concat([MAGIC, Buffer.of(1, 8), Buffer.from(root_hash, 'hex'), Buffer.of(8), ordinary.subarray(65)]),
  );
  expect(await call(`ots verify raw.ots --root ${root_hash} --header ${stand.header}`)).toMatchObject(
    says(0, 'stdout', /32 bytes were stamped/),
  );

  expect((await call(`ots stamp --head head.json --url ${url} --calendar ${stand.url}`)).code).toBe(0);
  const head = readFileSync(join(cwd, 'head.json'));
  await verify(head, { keys: await log.keys() });
  expect(readOts(readFileSync(join(cwd, 'head.json.ots'))).digest).toEqual(sha256(head));
});

test('the allow-list matches whole host labels only', () => {
  const uris = [
    'https://a.calendar.example',
    'https://a.calendar.example/',
    'http://a.calendar.example',
    'https://a.calendar.example.evil.example',
    'https://evil.example/a.calendar.example',
    'https://a.calendarxexample',
  ];
  expect(uris.map((uri) => isAllowed(uri, 'https://*.calendar.example'))).toEqual([
    true,
    true,
    false,
    false,
    false,
    false,
  ]);
});

test.each([
  ['too deep', '08'.repeat(300), /256 levels/],
  ['too wide', 'ff00111111111111111100'.repeat(10_001), /10000 steps/],
  ['growing without bound', `${'f3'.repeat(20)}00111111111111111100`, /4096 bytes/],
  ['followed by more', '0011111111111111110000', /after its end/],
  ['with an endless number', `f0${'ff'.repeat(20)}`, /too large/],
])('a proof that is %s is refused', (_name, body, message) => {
  const bytes = Buffer.concat([MAGIC, Buffer.of(1, 8), Buffer.alloc(32), Buffer.from(body, 'hex')]);
  expect(() => claimsOf(readOts(bytes).timestamp, Buffer.alloc(32))).toThrow(message);
});
