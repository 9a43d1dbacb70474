import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { timed } from '../command.js';
import { alternate, figure, report } from '../measure.js';
import { MAIN, scratchFolder } from '../servers.js';

export async function batch(): Promise<void> {
  const file = join(scratchFolder(), 'digests');
  writeFileSync(file, randomBytes(32_000_000).toString('hex').replace(/.{64}/g, '$&\n'));
  const floor = [fileURLToPath(new URL('../batch-floor.py', import.meta.url)), file];
  const root = execFileSync('python3', floor).toString().trim();
  const [ours, python] = await alternate([
    () => timed(process.execPath, [MAIN, 'batch', 'build', file, '--hashes', '--out', scratchFolder()], root),
    () => timed('python3', floor, root),
  ]);
  report(
    'Building a batch of 1M digests',
    `${figure(ours.seconds)} s`,
    `Python loop: ${figure(python.seconds)} s`,
    python.seconds / ours.seconds,
    { atLeast: 1 },
  );
  report('Its memory', 'Peak', `Python loop: ${figure(python.memory)} MB`, ours.memory, { atMost: 500 }, ' MB');
}
