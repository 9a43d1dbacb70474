import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, describe, expect, test } from 'vitest';
import { copyOf, failure, sql, tempFolder, tempLog } from '../support/logs.js';
import { entriesOf, lookedUp, noticesOf, RULES, releases } from '../support/lookups.js';
import { plainIndex } from '../support/plain-index.js';
import { cluster, hasPostgres } from '../support/postgres.js';
import { treering } from '../support/process.js';

const postgres = hasPostgres ? await cluster() : undefined;
afterAll(() => postgres?.remove());

const PKG_0 = { '/name': 'pkg-0' };
const formatOf = async (database) => (await postgres.sql('SELECT version FROM treering.format', database))[0].version;

function setRules(rules, ...flags) {
  const file = join(tempFolder(), 'rules.json');
  writeFileSync(file, JSON.stringify(rules));
  return treering(['rules', 'set', file, ...flags]);
}

describe.skipIf(!hasPostgres)('lookups on PostgreSQL', () => {
  test("servers on a shared or a copied folder, and one without a folder, answer from each other's notices", async () => {
    const [database, data] = [await postgres.newDatabase(), tempFolder()];
    const logs = [(await tempLog({ data, database })).log, (await tempLog({ data, database })).log];
    logs.push((await tempLog({ data: copyOf(data), database })).log);
    const { log: reader } = await tempLog({ data: join(tempFolder(), 'absent'), database, readOnly: true });
    await logs[0].appendBatch(releases(200));
    expect(await formatOf(database)).toBe(1);
    // The command needs no keys while a server is running.
    expect(await setRules(RULES, '--data', tempFolder(), '--database', database)).toMatchObject({ code: 0 });
    expect(await formatOf(database)).toBe(2);

    const began = performance.now();
    await Promise.all(
      logs.map(async (log, i) => {
        for (const version of ['1', '2', '3', '4']) {
          await log.append({ name: `own-${i}`, version });
          const other = logs[(i + 1) % logs.length];
          const { entries } = await other.lookup({ '/name': `own-${i}` });
          expect([entries.length, entries[0].entry.version]).toEqual([Number(version), version]);
        }
      }),
    );
    const notices = await noticesOf(logs[0], 'index');
    expect(notices.length - 1).toBeLessThanOrEqual(1 + (performance.now() - began) / 1000);
    for (const log of [...logs, reader]) expect(await lookedUp(log, { '/name': 'own-2' })).toHaveLength(4);

    const entries = await entriesOf(logs[0]);
    const sizes = notices.map(({ index }) => Number(index.treeSize));
    expect(sizes).toEqual([...new Set(sizes)].sort((a, b) => a - b));
    for (const [i, { index }] of notices.entries())
      expect(index.root).toBe(plainIndex(RULES.indexes, entries.slice(0, sizes[i])).root);
    expect(await noticesOf(logs[0], 'rules')).toHaveLength(1);
    expect(readdirSync(data)).toEqual(expect.arrayContaining(['index.db', 'index-1.db']));
    expect(logs.map((log) => log.status.index.rebuilds)).toEqual([0, 0, 0]);
    expect(await treering(['check', '--data', data, '--database', database])).toMatchObject({ code: 0 });
  });

  test('rules bind on another server from their notice on', async () => {
    const [database, data] = [await postgres.newDatabase(), tempFolder()];
    const [a, b] = [(await tempLog({ data, database })).log, (await tempLog({ data, database })).log];
    const crowded = (n) => ({ n, ids: Array.from({ length: 4097 }, (_, i) => i) });
    for (const n of [0, 1, 2]) {
      await b.append(crowded(n));
      await a.setRules({ indexes: [['/ids/*']] });
      await expect(b.append(crowded(-1))).rejects.toMatchObject(failure('entry_too_large'));
      await a.setRules({});
    }
  });

  test('rules are set with no server running, and go along through migrations, backups and dumps', async () => {
    const { log, data } = await tempLog();
    await log.appendBatch(releases(20));
    await log.setRules({ indexes: [['/name']] });
    await log.lookup(PKG_0);
    await log.close();
    const database = await postgres.newDatabase();
    const flags = ['--data', data, '--database', database];
    expect(await treering(['migrate', '--data', data, '--to', database])).toMatchObject({ code: 0 });
    expect(await formatOf(database)).toBe(2);
    expect(await setRules(RULES, ...flags)).toMatchObject({ code: 0 });
    const release = { '/name': 'pkg-0', '/version': '1.0.5' };

    const backup = join(tempFolder(), 'backup');
    expect(await treering(['backup', backup, ...flags])).toMatchObject({ code: 0 });
    expect(sql(backup, 'PRAGMA user_version')).toBe(2);
    const copies = [{ data: backup }, { database: await postgres.dumpAndRestore(database) }];
    for (const copy of copies)
      expect(await lookedUp((await tempLog({ ...copy, readOnly: true })).log, release)).toHaveLength(1);

    expect(await treering(['migrate', ...flags, '--to', 'sqlite'])).toMatchObject({ code: 0 });
    const { log: back } = await tempLog({ data });
    await back.append({ name: 'pkg-0' });
    expect(await lookedUp(back, PKG_0)).toHaveLength(5);
    expect(await treering(['check', '--data', data])).toMatchObject({ code: 0 });
    expect(back.status.index.rebuilds).toBe(0);
  });
});
