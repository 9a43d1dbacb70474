import { execFile } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { alternate, figure, report } from '../measure.js';
import { MAIN, scratchFolder, startTreering, using } from '../servers.js';
import { logOf } from './proofs.js';
import { sampleBatches } from './writes.js';

const SIZE = 1_000_000;

export async function audit(): Promise<void> {
  const data = await logOf(SIZE);
  const sampleAudit = (): Promise<{ rate: number }> =>
    using(startTreering(data), async ({ url }) => {
      const keys = join(scratchFolder(), 'keys.json');
      writeFileSync(keys, await (await fetch(`${url}/.well-known/jwks.json`)).text());
      const began = performance.now();
      await promisify(execFile)(process.execPath, [MAIN, 'audit', '--url', url, '--keys', keys]);
      return { rate: (SIZE * 1000) / (performance.now() - began) };
    });
  const [audited, ingested] = await alternate([sampleAudit, sampleBatches]);
  report(
    'Audit of 1M entries',
    `${figure(audited.rate)}/s`,
    `Batch ingest: ${figure(ingested.rate)}/s`,
    audited.rate / ingested.rate,
    { atLeast: 1 },
  );
}
