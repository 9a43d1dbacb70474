// Retirements are new since the release, which must still follow our rotations, and whose rotations must still hold.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, expect, test, vi } from 'vitest';
import { Client } from '../../src/client/index.js';
import { verify } from '../../src/verify/index.js';
import { tempFolder } from '../support/logs.js';
import { cluster, hasPostgres } from '../support/postgres.js';
import { numbered } from '../support/reference.js';
import { buildRelease, current } from '../support/release.js';
import { expectExactBounds, whileWriting } from '../support/rotations.js';
import { stealKey } from '../support/thief.js';

const release = await buildRelease();
const postgres = hasPostgres ? await cluster() : undefined;
afterAll(() => postgres?.remove());

test("the release's client, verifier, monitor and audit follow our rotations and revocation, and its server opens the log", async () => {
  const [cwd, data] = [tempFolder(), tempFolder()];
  const { url, token, stop } = await current.serve(data);
  const theirs = (line) => release.output(line.split(' '), { cwd, env: { TREERING_URL: url } });
  const ours = (line) => current.output([...line.split(' '), '--data', data]);
  const client = new (await release.load('./client')).Client({ url, token });
  const { proof: old } = await client.append({ n: 0 });
  const first = await client.keys();
  writeFileSync(join(cwd, 'first.json'), JSON.stringify(first));
  await theirs('monitor --once --state watch --keys first.json');

  for (const n of [1, 2]) {
    await ours('keys rotate');
    await client.append({ n });
  }
  await ours(`keys revoke ${first.keys[0].kid}`);
  const keys = await ours('keys export');
  writeFileSync(join(cwd, 'old.json'), JSON.stringify(old));
  const renewed = await current.output(['prove', '--renew', 'old.json', '--url', url], { cwd });
  for (const proof of [old, renewed]) await (await release.load('./verify')).verify(proof, { keys, entry: { n: 0 } });
  await theirs('monitor --once --state watch --keys first.json');
  await theirs('audit --keys first.json');

  await stop();
  await release.output(['check', '--data', data]);
  const older = await release.serve(data);
  await new Client({ url: older.url, token, keys: JSON.parse(keys) }).append({ n: 3 });
  await release.output(['keys', 'rotate', '--data', data]);
  await older.stop();
  const newer = await current.serve(data);
  const later = await new Client({ url: newer.url }).keys();
  await expect(verify(old, { keys: later })).rejects.toThrow(/is revoked/);
});

test("the release's rotation verifies as it is, and our server then binds the old key to its last tree", async () => {
  const data = tempFolder();
  const { url, token, stop } = await release.serve(data);
  const client = new Client({ url, token });
  const proofs = [];
  for (const entry of numbered(20)) {
    if (entry.n === 7) await release.output(['keys', 'rotate', '--data', data]);
    proofs.push((await client.append(entry)).proof);
  }
  const unbound = await release.output(['keys', 'export', '--data', data]);
  for (const proof of proofs) await verify(proof, { keys: unbound });
  const identity = await (await fetch(`${url}/v1/info`)).json();
  await stop();

  const keys = await new Client({ url: (await current.serve(data)).url }).keys();
  await expectExactBounds(proofs, keys);
  const forged = stealKey(data, identity, keys.keys[0].kid).head(numbered(8));
  await expect(verify(forged, { keys })).rejects.toThrow(/retired at size 7/);
});

test.for(['SQLite', 'PostgreSQL'])(
  "our command binds exactly while the release's server commits to %s",
  async (store, { skip }) => {
    skip(store === 'PostgreSQL' && !hasPostgres, 'PostgreSQL is not installed');
    const data = tempFolder();
    const database = store === 'SQLite' ? [] : ['--database', await postgres.newDatabase()];
    const servers = [await release.serve(data, database)];
    if (database.length > 0) servers.push({ ...(await current.serve(data, database)), token: servers[0].token });
    const size = async () => Number((await (await fetch(`${servers[0].url}/v1/head`)).json()).treeSize);
    const proofs = await whileWriting(servers, async () => {
      for (let i = 0; i < 3; i++) {
        const before = await size();
        await vi.waitFor(async () => expect(await size()).toBeGreaterThan(before), 30_000);
        expect(await current.output(['keys', 'rotate', '--data', data, ...database])).toContain('retired at size');
      }
    });
    await expectExactBounds(proofs, JSON.parse(await current.output(['keys', 'export', '--data', data, ...database])));
  },
);
