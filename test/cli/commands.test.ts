import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { ACCEPTED, REFUSED } from '../support/entry-cases.js';
import { TOKEN, tempFolder, tempServer } from '../support/logs.js';
import { jsonLines, MAIN, serve, start, treering } from '../support/process.js';
import { base64, hex, leaf, leafOf, numbered, treeOf } from '../support/reference.js';

/** A running log, and a folder from which to call the commands. */
async function desk() {
  const server = await tempServer();
  const cwd = tempFolder();
  const env = { TREERING_URL: server.url, TREERING_TOKEN: TOKEN, TREERING_DATA: server.data };
  const write = (name, content) => writeFileSync(join(cwd, name), content);
  const call = (line, input?) => treering(line.split(' '), { cwd, env, input });
  return { ...server, env, write, call };
}
const ends = (code, stderr) => ({ code, stderr: expect.stringMatching(stderr) });

describe('add', () => {
  test('takes an object, an array and JSON Lines, in batches, and prints a proof for each in order', async () => {
    const { write, call } = await desk();
    const entries = numbered(2503);
    write('one.json', JSON.stringify(entries[0], null, 2));
    write('array.json', JSON.stringify(entries.slice(1, 2501)));
    const result = await call('add one.json array.json - one.json', '{"n":2501}\n{"n":2502}');
    expect(result).toMatchObject(ends(0, /2,504 entries, of which the log already held 1/));
    const places = jsonLines(result.stdout).map(({ leafIndex, leafHash }) => [Number(leafIndex), leafHash]);
    expect(places).toEqual([...entries, entries[0]].map((entry) => [entry.n, hex(leafOf(entry))]));
  });

  test('follows the rules for entries, and sends nothing if any file has a mistake', async () => {
    const { write, call, log } = await desk();
    write(
      'good.jsonl',
      numbered(1500)
        .map((entry) => JSON.stringify(entry))
        .join('\n'),
    );
    await Promise.all(
      REFUSED.map(async ([, input, , message], i) => {
        write(`bad${i}`, input);
        const result = await call(`add good.jsonl bad${i}`);
        expect(result).toMatchObject({ ...ends(2, message), stdout: '' });
        expect(result.stderr).toContain(`bad${i}: `);
      }),
    );
    expect(await call('add good.jsonl absent.json')).toMatchObject(ends(2, /absent.json: there is no such file/));
    expect(await call('add -', ' \n')).toMatchObject(ends(2, /holds no JSON object/));
    expect((await log.head()).treeSize).toBe('0');

    for (const [i, [, input]] of ACCEPTED.entries()) write(`fine${i}`, input);
    const { stdout } = await call(`add ${ACCEPTED.map((_, i) => `fine${i}`).join(' ')}`);
    expect(jsonLines(stdout).map(({ leafHash }) => leafHash)).toEqual(
      ACCEPTED.map(([, , canonical]) => hex(leaf(canonical))),
    );
  });

  test('logs what a pipe brings without waiting for its end', async () => {
    const { env } = await desk();
    const { child, output, ended } = start(process.execPath, [MAIN, 'add', '-'], { env });
    child.stdin.write('{"n":0}\n');
    await vi.waitUntil(() => output.stdout.includes('"leafIndex":"0"'), 20_000);
    child.stdin.end();
    expect((await ended).code).toBe(0);
  });

  test('exits 2 for a wrong token or URL, and 3 when the log is down', async () => {
    const { call } = await desk();
    expect(await call('add - --token wrong', '{}')).toMatchObject(ends(2, /unknown or revoked/));
    expect(await call('add - --url log.example', '{}')).toMatchObject(ends(2, /expected a URL/));
    const gone = await serve(tempFolder());
    await gone.stop();
    expect(await call(`add - --retries 0 --url ${gone.url}`, '{}')).toMatchObject(ends(3, /cannot reach/));
  });
});

test('prove takes an index, a hash or a file, and --from gives a consistency proof', async () => {
  const { log, write, call } = await desk();
  await log.appendBatch(numbered(9));
  const tree = treeOf(numbered(9));
  write('entry.json', '{ "n": 4.0 }');
  for (const leafName of ['4', hex(leafOf({ n: 4 })), 'entry.json']) {
    expect(JSON.parse((await call(`prove ${leafName}`)).stdout)).toMatchObject(tree.inclusionProof(4, 9));
  }
  expect(JSON.parse((await call('prove 4 --size 6')).stdout)).toMatchObject(tree.inclusionProof(4, 6));
  expect(JSON.parse((await call('prove --from 3')).stdout)).toMatchObject(tree.consistencyProof(3, 9));
  expect(await call('prove -', '{"n":99}')).toMatchObject(ends(2, /no leaf has that hash/));
  expect(await call('prove nonsense')).toMatchObject(ends(2, /not an index/));
});

test('verify reads files as PowerShell saves them, and its exit code tells failure from misuse', async () => {
  const { log, write, call } = await desk();
  const [, { proof }] = await log.appendBatch(numbered(3));
  const powershell = (text) => Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}\r\n`, 'utf16le');
  write('proof', powershell(JSON.stringify(proof, null, 2)));
  write('keys', powershell((await call('keys export')).stdout));
  write('entry', powershell('{"n":1}'));
  write('growth', JSON.stringify(await log.consistencyProof(2)));
  write('unsigned-growth', JSON.stringify(treeOf(numbered(3)).consistencyProof(2, 3)));
  const oldRoot = treeOf(numbered(2)).root(2);
  const cases = [
    ['proof --keys keys --entry entry --origin localhost', 0, /^$/],
    [`proof --root ${Buffer.from(proof.rootHash, 'base64').toString('base64url')}`, 0, /^$/],
    [`growth --root ${hex(oldRoot)}`, 0, /^$/],
    [`proof --root ${base64(oldRoot)}`, 1, /step "root"/],
    ['proof --keys keys --entry keys', 1, /step "entry"/],
    ['proof --keys keys --origin other.example', 1, /step "origin"/],
    ['growth --keys keys', 0, /^$/],
    ['unsigned-growth --keys keys', 1, /step "signature"/],
    ['proof', 2, /cannot vouch for itself/],
    ['proof --root abc', 2, /32 bytes/],
    ['proof --keys entry', 2, /entry: cannot use these keys/],
    ['entry --keys keys', 2, /entry: this is not/],
    ['proof --keys keys --unknown', 2, /unknown option/],
  ];
  await Promise.all(
    cases.map(async ([line, code, stderr]) => {
      const result = await call(`verify ${line}`);
      expect(result, line).toMatchObject(ends(code, stderr));
      expect(result.stdout.startsWith('Verified'), line).toBe(code === 0);
    }),
  );
  const mixed = await call(
    'verify - --keys keys --json',
    [{ ...proof, leafIndex: 1 }, proof].map((each) => JSON.stringify(each)).join('\n'),
  );
  expect([mixed.code, ...jsonLines(mixed.stdout)]).toMatchObject([
    1,
    { verified: false, step: 'format' },
    { verified: true },
  ]);
});

test('tokens are created, listed and revoked beside a running server', async () => {
  const { call } = await desk();
  const token = (await call('tokens create ci')).stdout.trim();
  expect((await call(`add - --token ${token}`, '{}')).code).toBe(0);
  expect(await call('tokens create ci')).toMatchObject(ends(2, /there is a token named "ci"/));
  expect(await call('tokens create ../x')).toMatchObject(ends(2, /name must be/));
  expect((await call('tokens revoke ci')).code).toBe(0);
  expect((await call(`add - --token ${token}`, '{}')).code).toBe(2);
  const listed = JSON.parse((await call('tokens list --json')).stdout);
  expect(listed).toEqual([{ name: 'ci', created: expect.any(String), revoked: expect.any(String) }]);
  expect(await call('tokens revoke other')).toMatchObject(ends(2, /no token named/));
  expect(await call('tokens list --data nowhere')).toMatchObject(ends(2, /there is no log/));
});

test('serve listens on loopback, takes settings from the environment, and keeps its token out of its log and folder', async () => {
  const data = tempFolder();
  const server = await serve(data, [], {
    env: { TREERING_ORIGIN: 'log.example', TREERING_PRIVATE: 'false', TREERING_HOST: '' },
  });
  onTestFinished(() => server.stop());
  expect(server.url).toMatch(/^http:\/\/127\.0\.0\.1:/);
  expect((await (await fetch(`${server.url}/v1/info`)).json()).origin).toBe('log.example');
  expect((await treering(['add', '-', '--url', server.url, '--token', server.token], { input: '{}' })).code).toBe(0);
  expect(await treering(['serve', '--data', tempFolder(), '--port', new URL(server.url).port])).toMatchObject(
    ends(2, /cannot listen/),
  );
  expect(await treering(['serve', '--data', data, '--port', '0'])).toMatchObject(ends(2, /in use by another server/));
  const { code, stderr } = await server.stop();
  expect([code, jsonLines(stderr).map(({ msg }) => msg)]).toEqual([0, ['listening', 'stopped']]);
  expect(stderr + readFileSync(join(data, 'log.db'), 'latin1')).not.toContain(server.token);
});
