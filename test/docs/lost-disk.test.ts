// "Losing the whole disk" in docs/operations.md, followed as it is written.
import { rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { describe, expect, test, vi } from 'vitest';
import { Client } from '../../src/client/index.js';
import { sql } from '../support/logs.js';
import { operator, stepsUnder } from '../support/operator.js';
import { base64, numbered, treeOf } from '../support/reference.js';
import { hasShell } from '../support/shell.js';

const [DEPLOY] = stepsUnder('Deploying');
const [BACK_UP] = stepsUnder('Backup and restore');
const [RESTORE] = stepsUnder('Losing the whole disk');
const [START] = stepsUnder('If the second guard survived');
const [COMPARE, START_WITH_NEW_GUARD] = stepsUnder('If no guard survived');
const [START_NEW_LOG] = stepsUnder('If the backup is behind');

const ENTRIES = numbered(7);
const rootAt = (size) => base64(treeOf(ENTRIES).root(size));

/** Deploys a log, backs it up at 4 entries, lets it grow to `size`, mirrors it, and loses its data folder. */
async function afterLosingTheDisk(size, { alsoNamedLog = false } = {}) {
  const { state, type, pathOf } = operator();
  await type(DEPLOY);
  // The page's backup runs where the data folder is ./data.
  symlinkSync(pathOf('treering'), pathOf('data'));
  const { token } = state.server;
  const client = () => new Client({ url: state.server.url, token, retries: 0 });
  await client().appendBatch(ENTRIES.slice(0, 4));
  const namedToken = alsoNamedLog && (await type('treering logs create 2027')).trim();
  const named = () => new Client({ url: `${state.server.url}/logs/2027`, token: namedToken, retries: 10 });
  if (alsoNamedLog) await named().append(ENTRIES[0]);
  // An import from the backup ends at its stored checkpoint, which a server renews once a second.
  const storedCheckpoint = () => sql(pathOf('treering'), "SELECT value FROM records WHERE name = 'checkpoint'");
  await vi.waitFor(() => expect(storedCheckpoint()).toContain(rootAt(4)), 30_000);
  await type(BACK_UP);

  const receipts = await client().appendBatch(ENTRIES.slice(0, size));
  writeFileSync(pathOf('newest-proof.json'), JSON.stringify(receipts.at(-1).proof));
  writeFileSync(pathOf('keys.json'), JSON.stringify(await client().keys()));
  const [vkey] = (await (await fetch(`${state.server.url}/v1/info`)).json()).noteKeys;
  writeFileSync(pathOf('log.policy'), `log ${vkey}\nquorum none\n`);
  if (size > 4) await type('treering mirror ./copy --policy log.policy');
  await state.server.stop('SIGKILL');
  rmSync(pathOf('treering'), { recursive: true });
  return { state, type, pathOf, client, named };
}

describe.skipIf(!hasShell)('after the loss of the data folder', () => {
  test('the second guard lets a complete backup go on, with its named log, and not an empty folder', async () => {
    const { type, client, named } = await afterLosingTheDisk(4, { alsoNamedLog: true });
    await expect(type(START)).rejects.toThrow(/guard/);
    await type(RESTORE + START);
    expect((await client().append(ENTRIES[4])).proof.rootHash).toBe(rootAt(5));
    expect((await named().append(ENTRIES[1])).proof.rootHash).toBe(rootAt(2));
    await type('treering prove --from newest-proof.json --keys keys.json');
  });

  test('without any guard, a complete backup goes on once the operator has compared it', async () => {
    const { state, type, pathOf, client } = await afterLosingTheDisk(4);
    rmSync(pathOf('other/treering.guard'));
    await expect(type(RESTORE + START)).rejects.toThrow(/guard .* is missing/);
    await type(COMPARE);
    await state.server.stop();
    await type(START_WITH_NEW_GUARD);
    expect((await client().append(ENTRIES[4])).proof.rootHash).toBe(rootAt(5));
  });

  test('a backup that is behind is found out either way, and a new log starts from the mirror or from the backup', async () => {
    const { state, type } = await afterLosingTheDisk(6);
    await expect(type(RESTORE + START)).rejects.toThrow(/ends at size 4, but the log has signed size 6/);
    await expect(type(COMPARE)).rejects.toThrow(/shows size 4 after size 6/);
    const fromBackup = `treering import --url ${state.server.url} --policy log.policy --data smaller`;
    expect(await type(fromBackup)).toContain(rootAt(4));

    const token = (await type(START_NEW_LOG)).trim();
    const receipts = await new Client({ url: state.server.url, token }).appendBatch(ENTRIES);
    expect(receipts.filter(({ duplicate }) => duplicate)).toHaveLength(6);
    expect(receipts.at(-1).proof.rootHash).toBe(rootAt(7));
  });
});
