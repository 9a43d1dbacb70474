import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { Batch } from '../../src/batch/index.js';
import { calendar, HEIGHT } from '../support/calendar.js';
import { tempFolder } from '../support/logs.js';
import { treering } from '../support/process.js';
import { hex, sha256 } from '../support/reference.js';
import { hasPython, python } from './python/run.js';

describe.skipIf(!hasPython)('Python', () => {
  test('agrees with every proof of every size from 1 to 70, for records in its own spelling', async () => {
    const parts = fc.tuple(
      fc.jsonValue({ stringUnit: 'binary', maxDepth: 2 }),
      fc.double({ noNaN: true, noDefaultInfinity: true }),
      fc.bigInt(),
    );
    const batches = Array.from({ length: 70 }, (_, i) => {
      const records = fc
        .sample(parts, { seed: i, numRuns: i + 1 })
        .map(
          ([value, float, integer], n) =>
            `{"n":${n}.0,"v":${JSON.stringify(value)},"f":${float.toExponential()},"i":${integer},"e":1.5e${n - 35}}`,
        );
      return { records, proofs: [...Batch.ofRecords(records, { canonical: 'python' }).proofs()] };
    });
    expect(await python('trackforge.py', [], JSON.stringify(batches))).toBe((70 * 71) / 2);
  });

  test('reads our .ots files with the reference library, pending and complete, and writes them back the same', async () => {
    const calendars = [await calendar(), await calendar(), await calendar()];
    const file = join(tempFolder(), 'file');
    writeFileSync(file, 'content');
    await treering(['ots', 'stamp', file, ...calendars.flatMap(({ url }) => ['--calendar', url])]);
    const pending = await python('read_ots.py', [`${file}.ots`]);
    expect(pending).toMatchObject({ digest: hex(sha256(Buffer.from('content'))), same: true });
    expect(Object.keys(pending.claims).sort()).toEqual(calendars.map(({ url }) => url).sort());
    calendars[1].confirm();
    await treering(['ots', 'upgrade', `${file}.ots`, '--allow', calendars[1].url]);
    expect(await python('read_ots.py', [`${file}.ots`])).toEqual({
      ...pending,
      claims: { ...pending.claims, [HEIGHT]: calendars[1].header.slice(72, 136) },
    });
  });

  test('reads the proofs of files that were stamped together, and upgrades them from the stand-in as we do', async () => {
    const [stand, folder] = [await calendar(), tempFolder()];
    const files = Array.from({ length: 7 }, (_, i) => join(folder, String(i)));
    for (const file of files) writeFileSync(file, file);
    await treering(['ots', 'stamp', ...files, '--calendar', stand.url]);
    const proofs = files.map((file) => `${file}.ots`);
    const upgradeInPython = () => python('upgrade_ots.py', [stand.url, ...proofs]);
    expect(await upgradeInPython()).toEqual(files.map(() => 'Pending confirmation in Bitcoin blockchain'));
    stand.confirm();
    const theirs = await upgradeInPython();
    await treering(['ots', 'upgrade', ...proofs, '--allow', stand.url]);
    expect(proofs.map((proof) => readFileSync(proof, 'hex'))).toEqual(theirs);
    for (const file of files) {
      expect(await python('read_ots.py', [`${file}.ots`])).toMatchObject({
        digest: hex(sha256(Buffer.from(file))),
        claims: { [HEIGHT]: stand.header.slice(72, 136) },
        same: true,
      });
    }
  });
});
