// Installs what is missing, compiles src/ to dist/ and bundles the explorer.
// This file is plain JavaScript, because it runs before anything is installed.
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

/** npm writes this record of node_modules last, so an interrupted install counts as none. */
const INSTALL_RECORD = 'node_modules/.package-lock.json';

/** @returns {boolean} */
function isInstalled() {
  const present = packagesIn(INSTALL_RECORD);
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

function install() {
  console.error('Installing dependencies.');
  // `npm ci` would empty node_modules, and a SQLite that took minutes to compile would go with it.
  const command = existsSync(INSTALL_RECORD) ? 'install --no-save' : 'ci';
  // Without install scripts, every version of npm does the same and needs no compiler.
  run(`npm ${command} --global=false --include=dev --include=optional --ignore-scripts --no-audit --no-fund`);
}

/** Before version 12, npm prepares a global git dependency with a second global install, which damages the first. */
function refuseGlobalGitInstall() {
  const { _PACOTE_NO_PREPARE_: gitUrl, npm_config_global } = process.env;
  if (!gitUrl || npm_config_global !== 'true') return;
  console.error(
    'npm 10 and 11 cannot install globally from a git URL. Run: npm install --global "$(npm pack --silent URL)"',
  );
  process.exit(1);
}

if (process.argv.includes('--prepare')) {
  // npm runs `prepare` after an install, and also before it packs a clone in which nothing may be installed yet.
  refuseGlobalGitInstall();
  if (!existsSync('node_modules/typescript')) install();
} else {
  if (!isInstalled()) install();
  if (SQLITE === 'better-sqlite3' && !hasSqliteBinary()) {
    console.error('Downloading or compiling SQLite. Node 22.14 and newer skip this step.');
    console.error('Compiling takes minutes, and needs a C++ compiler, make and Python.');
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
