// The last release, built from git history, for tests of what must stay compatible with it.
//
//   const release = await buildRelease();
//   await release.treering(['tokens', 'create', '--data', data]);
//   const { Client } = await release.load('./client');
//
// The first build needs git, the full history and a package registry, so such tests belong in test/release.
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join, posix } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { releaseFolder } from '../../scripts/release.js';
import { ROOT, run, start, whenServing } from './process.js';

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

export const buildRelease = async () => versionIn(await releaseFolder());
