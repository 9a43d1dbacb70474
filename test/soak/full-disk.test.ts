import { spawnSync } from 'node:child_process';
import { readdirSync, rmSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Client } from '../../src/client/index.js';
import { failure, tempFolder } from '../support/logs.js';
import { MAIN, run, serveArgs, start, whenServing } from '../support/process.js';
import { numbered, treeOf } from '../support/reference.js';

// A small tmpfs in a mount namespace of its own, which goes away with the server.
const UNSHARE = ['--map-root-user', '--mount', 'sh', '-c', 'mount -t tmpfs -o size=4m none "$0" && exec "$@"'];
const canMount = spawnSync('unshare', [...UNSHARE, '/tmp', 'true']).status === 0;
if (!canMount) console.warn('Skipping the full-disk test: it needs Linux with user namespaces.');

test.skipIf(!canMount)('on a full disk reads go on, and writes resume when there is room', async () => {
  const disk = tempFolder();
  const call = [process.execPath, MAIN, ...serveArgs(`${disk}/data`)];
  const { url, token, child, stop } = await whenServing(start('unshare', [...UNSHARE, disk, ...call]));
  onTestFinished(() => stop());
  const client = new Client({ url, token, retries: 0 });
  const entries = numbered(300).map((entry) => ({ ...entry, pad: 'x'.repeat(1000) }));
  await client.appendBatch(entries.slice(0, 100));

  const ballast = `/proc/${child.pid}/root${disk}/ballast`;
  expect(() => writeFileSync(ballast, Buffer.alloc(5 << 20))).toThrow(/ENOSPC/);
  for (let i = 0; i < 3; i++)
    await expect(client.appendBatch(entries)).rejects.toMatchObject(failure('commit_failed', /disk is full/));
  expect((await fetch(`${url}/readyz`)).status).toBe(503);
  expect(await client.entries(0)).toHaveLength(100);

  rmSync(ballast);
  await vi.waitUntil(async () => (await fetch(`${url}/readyz`)).ok, 20_000);
  expect((await client.appendBatch(entries))[299].proof).toMatchObject(treeOf(entries).inclusionProof(299, 300));
  const inside = ['--target', String(child.pid), '--user', '--mount', '--preserve-credentials'];
  const check = await run('nsenter', [...inside, process.execPath, MAIN, 'check', '--data', `${disk}/data`]);
  expect(check).toMatchObject({ code: 0, stdout: expect.stringContaining('300 entries') });
});

test.skipIf(!canMount)(
  'the index of leaf hashes leaves the last of a disk to the log, and is exact in memory',
  async () => {
    const disk = tempFolder();
    const call = [process.execPath, MAIN, 'serve', '--data', `${disk}/data`, '--port', '0', '--json'];
    const mount = UNSHARE.map((word) => word.replace('size=4m', 'size=32m'));
    const { url, token, child, stop } = await whenServing(start('unshare', [...mount, disk, ...call]));
    onTestFinished(() => stop());
    const client = new Client({ url, token, retries: 0 });
    for (let n = 0; n < 70_000; n += 10_000) await client.appendBatch(numbered(10_000, n));
    await client.appendBatch(numbered(1000, 65_000));
    expect(await client.head()).toMatchObject({ treeSize: '70000' });
    expect(readdirSync(`/proc/${child.pid}/root${disk}/data/hashes`)).toEqual([]);
    expect((await stop()).stderr).toMatch(/nearly full.*cannot be written|cannot be written.*nearly full/);
  },
);
