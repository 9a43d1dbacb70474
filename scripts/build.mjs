// Installs what is missing and compiles src/ to dist/, the explorer as one bundle. Plain JavaScript, because it runs before anything is installed.
import { spawnSync } from 'node:child_process';
import { chmodSync, existsSync, readFileSync } from 'node:fs';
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

/** npm writes its record of node_modules last, so an interrupted install counts as none. @returns {boolean} */
function isInstalled() {
  const present = packagesIn('node_modules/.package-lock.json');
  return Object.entries(packagesIn('package-lock.json')).every(
    ([path, wanted]) => path === '' || wanted.optional || present[path]?.version === wanted.version,
  );
}

if (!process.argv.includes('--installed') && !isInstalled()) {
  console.error('Installing dependencies. SQLite may take a few minutes to compile.');
  run('npm ci --include=dev --no-audit --no-fund');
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
