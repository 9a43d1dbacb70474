import { expect, onTestFinished, test } from 'vitest';
import { failure, tempFolder, tempLog } from '../support/logs.js';
import { entriesOf } from '../support/lookups.js';
import { acmeRules, flipped, plainOwner } from '../support/owners.js';
import { cluster, hasPostgres } from '../support/postgres.js';

test.skipIf(!hasPostgres)('every server holds entries to the rules of their place, while those change', async () => {
  const postgres = await cluster();
  onTestFinished(() => postgres.remove());
  const [database, data] = [await postgres.newDatabase(), tempFolder()];
  const [a, b] = [(await tempLog({ data, database })).log, (await tempLog({ data, database })).log];
  const owners = [await plainOwner(), await plainOwner()];
  const rulesOf = (n) => ({ ...acmeRules(owners[n % 2]), schema: { required: ['by'] } });
  const signedBy = (n, version) => owners[n % 2].sign({ name: '@acme/app', by: n % 2, version });

  await a.setRules(rulesOf(0));
  await expect(b.append({ name: '@acme/app', by: 0 })).rejects.toMatchObject(failure('not_owner'));
  await expect(b.append({})).rejects.toMatchObject(failure('schema_violation'));
  const entry = await signedBy(0, 'twin');
  const twins = await Promise.allSettled([a.append(entry), b.append(flipped(entry))]);
  expect(twins.map(({ status }) => status).sort()).toEqual(['fulfilled', 'rejected']);

  let isChanging = true;
  const writers = [a, a, b, b].map(async (log, i) => {
    for (let n = 0; isChanging && n < 2000; n++)
      await log.append(await signedBy(i, `${i}.${n}`)).catch((error) => expect(error.code).toBe('not_owner'));
  });
  for (let n = 1; n <= 8; n++) {
    const [setter, other] = n % 4 < 2 ? [a, b] : [b, a];
    await setter.setRules(rulesOf(n));
    await other.append(await signedBy(n, `first of ${n}`));
  }
  isChanging = false;
  await Promise.all(writers);

  await a.refresh();
  const entries = await entriesOf(a);
  expect(entries.length).toBeGreaterThan(18);
  let key: string | undefined;
  for (const { rules, by } of entries) {
    if (rules) key = rules.owners[0].keys[0].x;
    else expect(owners[by].jwk.x).toBe(key);
  }
  await postgres.sql("DELETE FROM treering.records WHERE name = 'notices'", database);
  await expect(b.append({ name: '@acme/app' })).rejects.toThrow(/"notices" is missing/);
});
