// The last release, built from git history, for tests of what must stay compatible with it.
//
//   const release = await buildRelease();
//   await release.treering(['tokens', 'create', '--data', data]);
//   const { Client } = await release.load('./client');
//
// The first build needs git, the full history and a package registry, so such tests belong in test/release.
import { existsSync, mkdirSync, mkdtempSync, readFileSync, renameSync, rmSync, symlinkSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join, posix } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { ROOT, run, start, whenServing } from './process.js';

export const RELEASE_COMMIT = '1b1819c';

/** A built copy of Treering in `root`, used as a program would use it. */
function versionIn(root) {
  const manifest = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
  const main = join(root, manifest.bin.treering);

  /** Runs a command that serves, such as `['witness', …]`, on a free port until the test ends. */
  async function listen(args, options?) {
    const server = start(process.execPath, [main, ...args, '--port', '0', '--json'], options);
    onTestFinished(() => server.stop());
    const serving = await whenServing(server);
    if (serving.error) throw new Error(serving.error.detail);
    return serving;
  }

  /** Runs a command to its end, and gives `{ code, stdout, stderr }`. */
  const treering = (args, options?) => run(process.execPath, [main, ...args], options);

  /** Runs a command that must succeed, and gives its standard output. */
  async function output(args, options?) {
    const { code, stdout, stderr } = await treering(args, options);
    expect(code, `treering ${args.join(' ')}\n${stdout}${stderr}`).toBe(0);
    return stdout;
  }

  return {
    root,
    manifest,
    main,
    listen,
    serve: (data, args = [], options?) => listen(['serve', '--data', data, ...args], options),
    treering,
    output,
    /** Loads an entry point, such as `.` or `./client`. An `import` would get Vitest's aliases, and so our source. */
    load: async (entryPoint) => createRequire(main)(posix.join('treering', entryPoint)),
  };
}

/** The working tree's build, with the same methods as the release. */
export const current = versionIn(ROOT);

/** Builds the release, or finds it in the ignored folder `.cache`. */
export async function buildRelease() {
  const root = `${ROOT}.cache/treering-${RELEASE_COMMIT}-node${process.versions.node}`;
  if (existsSync(root)) return versionIn(root);

  mkdirSync(`${ROOT}.cache`, { recursive: true });
  const draft = mkdtempSync(`${root}-draft-`);
  try {
    const script = `git -C "$1" archive ${RELEASE_COMMIT} | tar x
      npm ci --include=dev --ignore-scripts --prefer-offline --no-audit --no-fund
      node scripts/build.mjs --installed`;
    const { code, stdout, stderr } = await run('bash', ['-eo', 'pipefail', '-c', script, '-', ROOT], { cwd: draft });
    if (code !== 0) throw new Error(`cannot build commit ${RELEASE_COMMIT}; is the clone shallow?\n${stdout}${stderr}`);

    // Compiling the release's own SQLite would take minutes, so it borrows the one that this Node already has.
    const sqlite = Number(process.versions.napi) >= 10 ? 'better-sqlite3-13' : 'better-sqlite3';
    rmSync(join(draft, 'node_modules/better-sqlite3'), { recursive: true });
    symlinkSync(`../../../node_modules/${sqlite}`, join(draft, 'node_modules/better-sqlite3'));
    renameSync(draft, root);
  } catch (error) {
    // Another test file may have finished the same build first.
    if (!existsSync(root)) throw error;
  } finally {
    rmSync(draft, { recursive: true, force: true });
  }
  return versionIn(root);
}
