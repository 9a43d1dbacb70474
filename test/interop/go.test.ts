import { spawnSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { TileClient } from '../../src/client/index.js';
import { readPolicy } from '../../src/formats/c2sp/policy.js';
import { verify } from '../../src/verify/index.js';
import { freePort, servedFolder, tempFolder, tempLog, tempServer } from '../support/logs.js';
import { MAIN, ROOT, run, start, treering, whenServing } from '../support/process.js';
import { base64, numbered, treeOf } from '../support/reference.js';

const hasGo = spawnSync('go', ['version']).status === 0;
if (!hasGo) console.warn('Skipping the tests against Go libraries: Go is not installed.');

describe.skipIf(!hasGo)("with other people's Go code", () => {
  let bin = '';
  beforeAll(async () => {
    bin = mkdtempSync(join(tmpdir(), 'treering-go-'));
    const built = await run('go', ['build', '-o', `${bin}/`, '.', 'tool'], { cwd: `${ROOT}test/interop/go` });
    expect(built.code, built.stderr).toBe(0);
  });
  afterAll(() => rmSync(bin, { recursive: true }));

  async function go(program, args, input?) {
    const { code, stdout, stderr } = await run(join(bin, program), args.map(String), { input });
    expect(code, stderr).toBe(0);
    return stdout;
  }
  const tesseraKeys = async () => (await go('interop', ['keys', 'tessera.example/log'])).trim().split(' ');

  test('sumdb/tlog agrees with the vectors', async () => {
    expect(await go('interop', ['vectors', `${ROOT}vectors`])).toContain('agrees with 56 proofs');
  });

  test("Tessera's client reads a log of 70,001 entries and builds valid proofs, and sumdb/tlog and note agree with it", async () => {
    const { log, url } = await tempServer();
    for (let size = 0; size < 70_001; size += 10_000)
      await log.appendBatch(numbered(Math.min(10_000, 70_001 - size), size));
    const places = [1, 255, 256, 65_535, 65_536, 70_000];
    const proofs = await Promise.all(
      places.flatMap((n) => [log.inclusionProof(n), log.inclusionProof(0, n), log.consistencyProof(n)]),
    );
    const output = await go('interop', ['read', url, log.identity.noteKeys[0]], JSON.stringify(proofs));
    expect(output).toBe("tlog agrees with 18 proofs\nTessera's client read 70001 entries\n");
  });

  test('litewitness cosigns for us, across growth', async () => {
    const folder = tempFolder();
    const [socket, db] = [join(folder, 'agent'), join(folder, 'witness.db')];
    const agent = await whenServing(start(join(bin, 'interop'), ['ssh-agent', socket]));
    onTestFinished(() => agent.stop());
    const created = await tempLog({ origin: 'log.example' });
    const [vkey] = created.log.identity.noteKeys;
    await created.log.close();
    await go('witnessctl', ['add-log', '-db', db, '-origin', 'log.example']);
    await go('witnessctl', ['add-key', '-db', db, '-origin', 'log.example', '-key', vkey]);
    const address = `127.0.0.1:${await freePort()}`;
    const flags = [
      '-db',
      db,
      '-name',
      'lite.example',
      '-ssh-agent',
      socket,
      '-key',
      agent.fingerprint,
      '-listen',
      address,
    ];
    const witness = start(join(bin, 'litewitness'), flags);
    onTestFinished(() => witness.stop());
    const [, witnessKey] = await vi.waitUntil(() => /vkey="?([^"\s]+).*listening/s.exec(witness.output.stderr), 30_000);

    const policy = `log ${vkey}\nwitness lite ${witnessKey} http://${address}\nquorum lite\n`;
    const { log, url } = await tempServer({ policy: readPolicy(policy) }, { data: created.data });
    for (const size of [5, 300]) {
      await log.appendBatch(numbered(size));
      const proof = await vi.waitFor(() => new TileClient({ url, policy }).tlogProof(size - 1), {
        timeout: 60_000,
        interval: 300,
      });
      expect(await verify(proof, { policy, entry: { n: size - 1 } })).toMatchObject({ witnesses: ['lite.example'] });
    }
  });

  test("Tessera's witness client gets our cosignature, also after it has restarted", async () => {
    const [secret, vkey] = await tesseraKeys();
    const call = [
      MAIN,
      'witness',
      '--data',
      tempFolder(),
      '--name',
      'ours.example',
      '--vkey',
      vkey,
      '--port',
      '0',
      '--json',
    ];
    const { url, verifierKey, stop } = await whenServing(start(process.execPath, call));
    onTestFinished(() => stop());
    const policy = `log ${vkey}\nwitness ours ${verifierKey} ${url}\nquorum ours\n`;
    const folder = tempFolder();
    for (const [from, to] of [
      [0, 10],
      [10, 300],
    ]) {
      await go('interop', ['write', folder, secret, from, to, policy]);
      expect(await verify(readFileSync(join(folder, 'checkpoint')), { policy })).toMatchObject({
        treeSize: String(to),
        witnesses: ['ours.example'],
      });
    }
  });

  test('we mirror, verify and import a log that Tessera wrote, and Tessera reads the mirror', async () => {
    const [secret, vkey] = await tesseraKeys();
    const [source, copy, data] = [tempFolder(), tempFolder(), tempFolder()];
    const url = await servedFolder(source);
    for (const [from, to] of [
      [0, 700],
      [700, 2000],
    ]) {
      await go('interop', ['write', source, secret, from, to, '']);
      const mirrored = await treering(['mirror', copy, '--url', url, '--vkey', vkey, '--json']);
      expect(JSON.parse(mirrored.stdout)).toMatchObject({ from: String(from), treeSize: String(to) });
    }
    expect(await go('interop', ['read', await servedFolder(copy), vkey], '[]')).toContain('read 2000 entries');
    writeFileSync(join(data, 'policy'), `log ${vkey}\nquorum none\n`);
    const imported = await treering([
      'import',
      '--url',
      url,
      '--policy',
      join(data, 'policy'),
      '--data',
      data,
      '--json',
    ]);
    expect(JSON.parse(imported.stdout)).toMatchObject({
      rootHash: base64(treeOf(numbered(2000)).root(2000)),
      matchesSource: true,
    });
  });
});
