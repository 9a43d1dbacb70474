// What the release stored opens in the working tree, whole, and goes on from where it was.
import { cpSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { Client } from '../../src/client/index.js';
import { verify } from '../../src/verify/index.js';
import { copyOf, failure, servedFolder, tempFolder } from '../support/logs.js';
import { noteSigner } from '../support/notes.js';
import { jsonLines } from '../support/process.js';
import { base64, numbered, treeOf } from '../support/reference.js';
import { buildRelease, current } from '../support/release.js';
import { contentsOf, smallCatalog } from '../support/stac.js';

const release = await buildRelease();
const ENTRIES = numbered(600);
const rootAt = (size) => base64(treeOf(ENTRIES).root(size));

/** A working folder, in which `theirs` runs a command line with the release and `ours` with the working tree. */
function workplace() {
  const cwd = tempFolder();
  return {
    cwd,
    theirs: (line) => release.output(line.split(' '), { cwd }),
    ours: (line) => current.output(line.split(' '), { cwd }),
    save: (name, text) => writeFileSync(join(cwd, name), text),
  };
}

/** A workplace in which the release serves `./data`, a log of the first 300 entries whose keys are in `keys.json`. */
async function releasedLog(args = []) {
  const place = workplace();
  const data = join(place.cwd, 'data');
  const server = await release.serve(data, ['--origin', 'log.example.com', ...args]);
  const client = new Client({ url: server.url, token: server.token });
  await client.appendBatch(ENTRIES.slice(0, 300));
  place.save('keys.json', await place.theirs('keys export'));
  const [vkey] = (await (await fetch(`${server.url}/v1/info`)).json()).noteKeys;
  return { ...place, data, server, client, vkey };
}

test.each(['SIGTERM', 'SIGKILL'])(
  'a data folder left by %s keeps its entries, rotated keys, tokens and named logs',
  async (signal) => {
    const guard = ['--guard', join(tempFolder(), 'guard')];
    const { data, server, client, theirs, ours } = await releasedLog(guard);
    const firstKeys = await client.keys();
    await theirs('keys rotate');
    const { proof } = await client.append(ENTRIES[300]);
    const tokens = {};
    for (const name of ['kept', 'revoked']) tokens[name] = (await theirs(`tokens create ${name}`)).trim();
    await theirs('tokens revoke revoked');
    for (const name of ['live', 'frozen']) {
      tokens[name] = (await theirs(`logs create ${name}`)).trim();
      const named = new Client({ url: `${server.url}/logs/${name}`, token: tokens[name] });
      await vi.waitFor(() => named.appendBatch(ENTRIES.slice(0, 5)), 30_000);
    }
    await theirs('keys rotate --log live');
    await theirs('logs freeze frozen');
    await server.stop(signal);

    const reports = ['keys export', 'keys export --log live', 'tokens list --json', 'logs list --json', 'check --json'];
    const untouched = copyOf(data);
    for (const line of reports) {
      const parse = (text) => (line.includes('--json') ? jsonLines(text) : JSON.parse(text));
      expect(parse(await ours(line)), line).toMatchObject(parse(await theirs(`${line} --data ${untouched}`)));
    }

    const { url, stop } = await current.serve(data, guard);
    const clientOf = (token, path = '', keys = undefined) => new Client({ url: url + path, token, keys, retries: 0 });
    const resumed = clientOf(tokens.kept, '', firstKeys);
    expect(await resumed.head(301)).toMatchObject({ rootSignature: proof.rootSignature });
    const receipts = await resumed.appendBatch(ENTRIES);
    expect(receipts.filter(({ duplicate }) => duplicate)).toHaveLength(301);
    expect(await resumed.head()).toMatchObject({ treeSize: '600', rootHash: rootAt(600) });
    expect((await clientOf(tokens.live, '/logs/live').append(ENTRIES[5])).proof.rootHash).toBe(rootAt(6));
    expect(await clientOf(undefined, '/logs/frozen').head()).toMatchObject({ rootHash: rootAt(5) });
    await expect(clientOf(tokens.frozen, '/logs/frozen').append({})).rejects.toMatchObject(failure('read_only'));
    await expect(clientOf(tokens.revoked).append({})).rejects.toMatchObject(failure('unauthorized'));
    await stop();
    await ours('check');
  },
);

test('a log gets its index of leaf hashes once, and the release can still write to it in between', async () => {
  const { data, server, theirs, ours } = await releasedLog();
  /** Sends the entries from `start` to `end`, and returns how many of them were new. Entry n must have index n. */
  async function send({ url }, start, end) {
    let added = 0;
    for (let from = start; from < end; from += 10_000) {
      const lines = numbered(Math.min(10_000, end - from), from).map((entry) => JSON.stringify(entry));
      const init = { method: 'POST', body: lines.join('\n'), headers: { authorization: `Bearer ${server.token}` } };
      const { entries } = await (await fetch(`${url}/v1/entries/batch`, init)).json();
      expect(entries.findIndex(({ leafIndex }, i) => leafIndex !== String(from + i))).toBe(-1);
      added += entries.filter(({ duplicate }) => !duplicate).length;
    }
    return added;
  }
  async function serveAndSend(version, start, end) {
    const running = await version.serve(data);
    return send(running, start, end).finally(() => running.stop());
  }
  const firstRun = () => statSync(join(data, 'hashes/0-65536.run')).mtimeMs;

  await send(server, 0, 70_000);
  await server.stop();
  expect(await serveAndSend(current, 60_000, 71_000)).toBe(1000);
  const written = firstRun();
  expect(await serveAndSend(release, 70_000, 132_000)).toBe(61_000);
  await theirs('check');
  expect(await serveAndSend(current, 0, 132_010)).toBe(10);
  expect([readdirSync(join(data, 'hashes')).sort(), firstRun()]).toEqual([
    ['0-65536.run', '65536-131072.run'],
    written,
  ]);
  await ours('check');
});

test('a backup can be restored, and the guard still refuses one that is behind', async () => {
  const { cwd, data, server, client, theirs, ours } = await releasedLog();
  await theirs('logs create named');
  await theirs('backup older');
  await client.append(ENTRIES[300]);
  await theirs('backup newer');
  await server.stop();
  const restore = (backup) => {
    for (const name of ['log.db', 'logs/named/log.db']) {
      for (const suffix of ['-wal', '-shm']) rmSync(join(data, name + suffix), { force: true });
      cpSync(join(cwd, backup, name), join(data, name));
    }
  };

  restore('older');
  await expect(current.serve(data)).rejects.toThrow(/guard/);
  restore('newer');
  await ours('check');
  const { url } = await current.serve(data);
  const { proof } = await new Client({ url, token: server.token }).append(ENTRIES[301]);
  expect(proof.rootHash).toBe(rootAt(302));
  expect(await new Client({ url: `${url}/logs/named` }).head()).toMatchObject({ treeSize: '0' });
});

test('a sealed batch gives the same proofs, which verify against its seal', async () => {
  const { server, theirs, ours, save } = await releasedLog();
  save('records.jsonl', ENTRIES.map((entry) => JSON.stringify(entry)).join('\n'));
  save('record.json', JSON.stringify(ENTRIES[9]));
  await theirs(`batch build records.jsonl --out batch --url ${server.url} --token=${server.token}`);
  expect(await ours('batch prove batch --all')).toBe(await theirs('batch prove batch --all'));
  save('proof.json', await ours('batch prove batch record.json'));
  expect(await ours('verify proof.json --entry record.json --seal batch/seal.json --keys keys.json')).toMatch(
    /^Verified/,
  );
});

test('a mirror grows into the same files as the release would make, and can be imported', async () => {
  const { cwd, server, client, vkey, theirs, ours } = await releasedLog();
  const source = `--url ${server.url} --vkey ${vkey}`;
  await theirs(`mirror ours ${source}`);
  cpSync(join(cwd, 'ours'), join(cwd, 'theirs'), { recursive: true });
  await client.appendBatch(ENTRIES);
  await ours(`mirror ours ${source}`);
  await theirs(`mirror theirs ${source}`);
  expect(contentsOf(join(cwd, 'ours'))).toMatchObject(contentsOf(join(cwd, 'theirs')));
  expect(readFileSync(join(cwd, 'ours/checkpoint'), 'utf8')).toContain(rootAt(600));

  const copy = `--url ${await servedFolder(join(cwd, 'theirs'))} --vkey ${vkey}`;
  expect(await ours(`import ${copy} --data imported --origin copy.example.com`)).toContain(rootAt(600));
});

test('a monitor and an auditor resume from their state, and catch a fork of what the release had seen', async () => {
  const { cwd, data, server, theirs, ours } = await releasedLog();
  await server.stop();
  const forkedData = copyOf(data);
  const [honest, forked] = [await current.serve(data), await current.serve(forkedData)];
  const append = ({ url }, entries) => new Client({ url, token: server.token }).appendBatch(entries);
  await append(honest, ENTRIES.slice(300, 400));
  await append(forked, numbered(400, 1000));
  const monitor = (log, state) => `monitor --once --state ${state} --match /n=7 --match /n=500 --url ${log.url}`;
  const audit = (log, state) => `audit --json --keys keys.json --state ${state} --url ${log.url}`;

  expect(await theirs(`${monitor(honest, 'watch')} --keys keys.json`)).toContain('{"n":7}');
  await theirs(audit(honest, 'audit'));
  for (const line of [monitor(forked, copyOf(join(cwd, 'watch'))), audit(forked, copyOf(join(cwd, 'audit')))]) {
    const { code, stdout, stderr } = await current.treering(line.split(' '), { cwd });
    expect(code, line + stdout + stderr).toBe(1);
  }

  await append(honest, ENTRIES);
  const matches = await ours(monitor(honest, 'watch'));
  expect(matches).toContain('{"n":500}');
  expect(matches).not.toContain('{"n":7}');
  const expected = JSON.parse(await theirs(audit(honest, copyOf(join(cwd, 'audit')))));
  expect(expected).toMatchObject({ rootHash: rootAt(600) });
  expect(JSON.parse(await ours(audit(honest, 'audit')))).toMatchObject(expected);
});

test('a monitor that had caught a fork still reports it, and its evidence verifies', async () => {
  const { cwd, data, server, theirs } = await releasedLog();
  await server.stop();
  const twins = [await release.serve(copyOf(data)), await release.serve(data)];
  for (const [i, { url }] of twins.entries()) await new Client({ url, token: server.token }).append({ twin: i });
  const monitor = ({ url }) => `monitor --once --state watch --keys keys.json --url ${url}`;
  await theirs(monitor(twins[0]));
  expect((await release.treering(monitor(twins[1]).split(' '), { cwd })).code).toBe(1);

  const evidence = 'verify watch/fork-301-301.json --keys keys.json --json';
  for (const line of [evidence, monitor(twins[0])]) {
    const expected = await release.treering(line.split(' '), { cwd: copyOf(cwd) });
    expect(expected.stdout + expected.stderr).toContain('fork');
    expect((await current.treering(line.split(' '), { cwd })).code, line).toBe(expected.code);
  }
});

test('a lag that the monitor had been timing, and a fork that the mirror had met, still count', async () => {
  const { cwd, data, server, theirs, vkey } = await releasedLog();
  await server.stop();
  const [behind, honest] = [await release.serve(copyOf(data)), await release.serve(data)];
  const monitor = ({ url }) => `monitor --once --state watch --url ${url} --retries 0`;
  const mirror = ({ url }) => `mirror copy --vkey ${vkey} --url ${url}`;
  await new Client({ url: honest.url, token: server.token }).append({ side: 'honest' });
  for (const line of [monitor(honest), mirror(honest)]) await theirs(line);
  expect((await release.treering(monitor(behind).split(' '), { cwd })).stdout).toContain('lagging');
  const file = join(cwd, 'watch/monitor.json');
  const state = JSON.parse(readFileSync(file, 'utf8'));
  writeFileSync(file, JSON.stringify({ ...state, behindSince: state.behindSince - 300_000 }));
  expect((await current.treering(monitor(behind).split(' '), { cwd })).stdout).toMatch(/rollback.*has for 3\d\d s/);

  await new Client({ url: behind.url, token: server.token }).append({ side: 'forked' });
  expect((await release.treering(mirror(behind).split(' '), { cwd })).code).toBe(1);
  expect(await current.treering(mirror(honest).split(' '), { cwd })).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('conflicting-checkpoint'),
  });
});

test('a witness keeps its key, and cosigns only what extends the tree that it had seen', async () => {
  const log = noteSigner('log.example.com');
  const args = ['witness', '--data', tempFolder(), '--vkey', log.vkey];
  async function submit({ url }, old, size, tree = treeOf(ENTRIES)) {
    const text = `log.example.com\n${size}\n${base64(tree.root(size))}\n`;
    const proof = old === 0 ? [] : tree.consistencyProof(old, size).consistencyPath;
    const checkpoint = `${text}\n${log.line(text)}`;
    const body = `${[`old ${old}`, ...proof].join('\n')}\n\n${checkpoint}`;
    const response = await fetch(`${url}/add-checkpoint`, { method: 'POST', body });
    return { status: response.status, answer: await response.text(), checkpoint };
  }
  const before = await release.listen([...args, '--name', 'w.example']);
  expect((await submit(before, 0, 5)).status).toBe(200);
  await before.stop();

  const after = await current.listen(args);
  expect(await submit(after, 0, 9)).toMatchObject({ status: 409, answer: '5\n' });
  expect((await submit(after, 5, 9, treeOf(numbered(9, 1000)))).status).toBe(422);
  const { checkpoint, answer } = await submit(after, 5, 9);
  const policy = `log ${log.vkey}\nwitness w ${before.verifierKey}\nquorum w`;
  expect(await verify(checkpoint + answer, { policy })).toMatchObject({ witnesses: ['w.example'] });
});

test("a stamped STAC catalog verifies, and a STAC API's data gives the same items", async () => {
  const { server, theirs, ours } = await releasedLog();
  const { folder } = smallCatalog();
  await theirs(`stac stamp ${folder} --url ${server.url} --token=${server.token}`);
  const verifying = `stac verify ${folder} --keys keys.json --json`;
  expect(JSON.parse(await ours(verifying))).toMatchObject(JSON.parse(await theirs(verifying)));

  const args = ['stac', 'serve', '--data', tempFolder(), '--public-url', 'https://stac.example.com'];
  const itemsOf = async ({ url }) => (await (await fetch(new URL('/search', url))).json()).features;
  const before = await release.listen(args);
  await theirs(`stac load ${smallCatalog().folder} --url ${before.url} --token=${before.token}`);
  const items = await itemsOf(before);
  expect(items).toHaveLength(4);
  await before.stop();
  const after = await current.listen(args);
  expect(await itemsOf(after)).toEqual(items);
  await ours(`stac load ${smallCatalog().folder} --url ${after.url} --token=${before.token}`);
});
