// Builds the last release from git history, for the tests of compatibility and for the benchmark.
import { execFile } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

export const RELEASE_COMMIT = '1b1819c';

const ROOT = fileURLToPath(new URL('..', import.meta.url));

/** Returns the folder of the built release, in the ignored folder `.cache`. The first call needs a package registry. */
export async function releaseFolder(): Promise<string> {
  const folder = `${ROOT}.cache/treering-${RELEASE_COMMIT}-node${process.versions.node}`;
  if (existsSync(folder)) return folder;

  mkdirSync(`${ROOT}.cache`, { recursive: true });
  const draft = mkdtempSync(`${folder}-draft-`);
  try {
    const script = `git -C "$1" archive ${RELEASE_COMMIT} | tar x
      npm ci --include=dev --ignore-scripts --prefer-offline --no-audit --no-fund
      node scripts/build.mjs --installed`;
    await promisify(execFile)('bash', ['-eo', 'pipefail', '-c', script, '-', ROOT], { cwd: draft });

    // Compiling the release's own SQLite would take minutes, so it borrows the one that this Node already has.
    const sqlite = Number(process.versions.napi) >= 10 ? 'better-sqlite3-13' : 'better-sqlite3';
    rmSync(join(draft, 'node_modules/better-sqlite3'), { recursive: true });
    symlinkSync(`../../../node_modules/${sqlite}`, join(draft, 'node_modules/better-sqlite3'));
    renameSync(draft, folder);
  } catch (cause) {
    // Another test file may have finished the same build first.
    if (!existsSync(folder)) throw new Error(`cannot build commit ${RELEASE_COMMIT}; is the clone shallow?`, { cause });
  } finally {
    rmSync(draft, { recursive: true, force: true });
  }
  return folder;
}
