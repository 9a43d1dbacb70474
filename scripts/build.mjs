// Installs what is missing and compiles src/ to dist/, the explorer as one bundle. Plain JavaScript, because it runs before anything is installed.
import { spawnSync } from 'node:child_process';
import { chmodSync, existsSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));

/** @param {string} command */
function run(command) {
  // Standard output is left to the program that runs next.
  const { status } = spawnSync(command, { shell: true, stdio: ['ignore', 2, 2] });
  if (status !== 0) process.exit(status ?? 1);
}

/** @param {string} path @returns {Record<string, { version: string, optional?: boolean }>} */
function packagesIn(path) {
  return existsSync(path) ? JSON.parse(readFileSync(path, 'utf8')).packages : {};
}

/** The version of better-sqlite3 that suits this Node, by the rule in src/io/sqlite.ts. */
const SQLITE = Number(process.versions.napi) >= 10 ? 'better-sqlite3-13' : 'better-sqlite3';

/** npm writes its record of node_modules last, so an interrupted install counts as none. @returns {boolean} */
function isInstalled() {
  const present = packagesIn('node_modules/.package-lock.json');
  return Object.entries(packagesIn('package-lock.json')).every(([path, wanted]) => {
    const isNeeded = path !== '' && (!wanted.optional || path === `node_modules/${SQLITE}`);
    return !isNeeded || (present[path]?.version === wanted.version && existsSync(path));
  });
}

/** Version 12 has no binary until its install script has run on this Node. @returns {boolean} */
function hasSqliteBinary() {
  try {
    const Database = createRequire(import.meta.url)(SQLITE);
    new Database(':memory:').close();
    return true;
  } catch {
    return false;
  }
}

if (!process.argv.includes('--installed')) {
  if (!isInstalled()) {
    console.error('Installing dependencies.');
    // Without install scripts, every version of npm does the same and needs no compiler.
    run('npm ci --include=dev --include=optional --ignore-scripts --no-audit --no-fund');
  }
  if (SQLITE === 'better-sqlite3' && !hasSqliteBinary()) {
    console.error(
      'Downloading or compiling SQLite. Compiling takes minutes, and needs a C++ compiler, make and Python.',
    );
    console.error('Node 22.14 and newer skip this step.');
    run('npm run install --prefix node_modules/better-sqlite3');
  }
}
run('tsc');
const { buildSync } = await import('esbuild');
buildSync({
  entryPoints: ['src/web/explorer.ts', 'src/web/explorer.css', 'src/web/index.html'],
  loader: { '.html': 'copy' },
  outdir: 'dist/web',
  bundle: true,
  minify: true,
  format: 'esm',
  target: 'es2022',
});
chmodSync('dist/cli/main.js', 0o755);
