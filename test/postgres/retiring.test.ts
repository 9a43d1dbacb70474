import { afterAll, describe, expect, test, vi } from 'vitest';
import { verify } from '../../src/verify/index.js';
import { copyOf, expectSound, standIn, TOKEN, tempFolder, tempLog, tempServer } from '../support/logs.js';
import { cluster, hasPostgres } from '../support/postgres.js';
import { jsonLines, treering } from '../support/process.js';
import { expectExactBounds, whileWriting } from '../support/rotations.js';

const postgres = hasPostgres ? await cluster() : undefined;
afterAll(() => postgres?.remove());

describe.skipIf(!hasPostgres)('on PostgreSQL', () => {
  test('each rotation binds the old key exactly, while three servers commit', async () => {
    const [database, data] = [await postgres.newDatabase(), tempFolder()];
    const servers = [await tempServer({}, { data, database }), await tempServer({}, { data, database })];
    servers.push(await tempServer({}, { data: copyOf(data), database }));
    const [{ log }] = servers;
    const writers = servers.map(({ url }) => ({ url, token: TOKEN }));
    const proofs = await whileWriting(writers, async () => {
      for (let i = 0; i < 8; i++) {
        await log.waitForGrowth(log.size, AbortSignal.timeout(60_000));
        const rotated = await treering(['keys', 'rotate', '--data', data, '--database', database]);
        expect(rotated).toMatchObject({ code: 0, stdout: expect.stringContaining('retired at size') });
      }
    });
    const keys = await log.keys();
    expect(keys.keys).toHaveLength(9);
    await expectExactBounds(proofs, keys);
    await expectSound(data, proofs.length, database);
  });

  test('a monitor that reaches another server with each request raises no alarm, and hears of the revocation', async () => {
    const [database, data, state] = [await postgres.newDatabase(), tempFolder(), tempFolder()];
    const servers = [await tempServer({}, { data, database }), await tempServer({}, { data, database })];
    servers.push(await tempServer({}, { data: copyOf(data), database }));
    let turn = 0;
    const url = await standIn((request, path) => servers[turn++ % 3].app.request(path + new URL(request.url).search));
    const events = [];
    async function look() {
      const { code, stdout, stderr } = await treering(['monitor', '--once', '--json', '--state', state, '--url', url]);
      expect([0, 3], stdout + stderr).toContain(code);
      events.push(...jsonLines(stdout).map(({ event }) => event));
      return code;
    }
    const firstKeys = await servers[0].log.keys();
    const [{ kid }] = firstKeys.keys;
    await look();
    const writers = servers.map((server) => ({ url: server.url, token: TOKEN }));
    await whileWriting(writers, async () => {
      for (const command of [['rotate'], ['rotate'], ['revoke', kid], ['rotate']]) {
        let result = null;
        void treering(['keys', ...command, '--data', data, '--database', database]).then((ended) => (result = ended));
        while (!result) await look();
        expect(result).toMatchObject({ code: 0 });
      }
    });
    await vi.waitUntil(async () => (await look()) === 0, 600_000);
    expect(events.filter((event) => event === 'revoked')).toHaveLength(1);
    const audited = await treering(['audit', '--url', url, '--keys', '-'], { input: JSON.stringify(firstKeys) });
    expect(audited.code, audited.stderr).toBe(0);
  });

  test('a log with no server is rotated, and its old key revoked', async () => {
    const database = await postgres.newDatabase();
    const { log, data } = await tempLog({ database });
    const { proof } = await log.append({ n: 0 });
    const [{ kid }] = (await log.keys()).keys;
    await log.close();
    const keys = async (...args) => (await treering(['keys', ...args, '--data', data, '--database', database])).stdout;
    expect(await keys('rotate')).toContain('retired at size 1');
    await verify(proof, { keys: await keys('export') });
    await keys('revoke', kid);
    await expect(verify(proof, { keys: await keys('export') })).rejects.toThrow(/is revoked/);
  });
});
