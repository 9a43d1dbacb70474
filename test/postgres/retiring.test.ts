import { afterAll, describe, expect, test } from 'vitest';
import { verify } from '../../src/verify/index.js';
import { copyOf, expectSound, TOKEN, tempFolder, tempLog, tempServer } from '../support/logs.js';
import { cluster, hasPostgres } from '../support/postgres.js';
import { treering } from '../support/process.js';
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
