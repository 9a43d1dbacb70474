// Treering as users get it: a fresh clone, a tarball, a git URL and the Dockerfile's steps. Needs a package registry.
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { tempFolder } from '../support/logs.js';
import { ROOT, run, start, whenServing } from '../support/process.js';
import { blocksOf, followReadme } from '../support/readme.js';

const clone = mkdtempSync(join(tmpdir(), 'treering-clone-'));
const prebuilt = mkdtempSync(join(tmpdir(), 'treering-prebuilt-'));
afterAll(() => {
  for (const folder of [clone, prebuilt]) rmSync(folder, { recursive: true });
});

async function shell(script, cwd, env = {}) {
  const { code, stdout, stderr } = await run('bash', ['-ec', script], { cwd, env });
  expect(code, stdout + stderr).toBe(0);
  return stdout;
}

beforeAll(async () => {
  // Each install would compile SQLite for minutes. This offers them the addon that the project's own install made.
  const addon = `${ROOT}node_modules/better-sqlite3`;
  const { version } = JSON.parse(readFileSync(`${addon}/package.json`, 'utf8'));
  const name = `better-sqlite3-v${version}-node-v${process.versions.modules}-${process.platform}-${process.arch}.tar.gz`;
  await shell(`tar czf "${join(prebuilt, name)}" build/Release/better_sqlite3.node`, addon);
  process.env.npm_config_better_sqlite3_local_prebuilds = prebuilt;
  await shell(
    `git ls-files -z --cached --others --exclude-standard | tar c --null --ignore-failed-read -T - | tar x -C "${clone}"`,
    ROOT,
  );
  await shell(
    'git init -q && git add -A && git -c user.name=test -c user.email=test@example.com commit -qm test',
    clone,
  );
});

/** Runs the library's examples with their types checked, and the command. */
async function expectUsable(project) {
  for (const [i, code] of blocksOf('docs/library.md', 'ts').entries())
    writeFileSync(join(project, `example${i}.ts`), code);
  await shell(
    `"${ROOT}node_modules/.bin/tsc" --strict --module nodenext --target es2023 --types node example*.ts`,
    project,
  );
  const server = await whenServing(
    start(join(project, 'node_modules/.bin/treering'), ['serve', '--port', '0', '--json', '--data', 'served'], {
      cwd: project,
    }),
  );
  onTestFinished(() => server.stop());
  const output = await shell('for example in example*.js; do node "$example"; done', project, {
    TREERING_URL: server.url,
    TREERING_TOKEN: server.token,
  });
  expect(output).toBe('0 false\n1\n0\ninclusion\n');
}

test('in a fresh clone, the README alone leads to a verified proof', async () => {
  await followReadme(clone);
});

test.each([
  [
    'a tarball',
    async (project) => `./${(await shell(`npm pack --silent --pack-destination "${project}"`, clone)).trim()}`,
  ],
  ['a git URL', async () => `git+file://${clone}`],
])('installed from %s, the command and the exports work, with types', async (_name, source) => {
  const project = tempFolder();
  writeFileSync(join(project, 'package.json'), '{"type":"module"}');
  await shell(`npm install --no-audit --no-fund "${await source(project)}" @types/node@20`, project);
  await expectUsable(project);
});

test("the Dockerfile's copies and npm steps give a server that passes its health check", async () => {
  const stages = [];
  const lines = readFileSync(`${ROOT}Dockerfile`, 'utf8').split('\n');
  for (const [word, ...rest] of lines.map((line) => line.split(' '))) {
    if (word === 'FROM') stages.push(tempFolder());
    if (word === 'RUN' && rest[0] === 'npm') await shell(rest.join(' '), stages.at(-1));
    if (word !== 'COPY') continue;
    const from = rest[0].startsWith('--from') ? stages[0] : clone;
    for (const path of rest.slice(from === clone ? 0 : 1, -1).map((name) => name.replace('/app/', ''))) {
      mkdirSync(dirname(join(stages.at(-1), path)), { recursive: true });
      cpSync(join(from, path), join(stages.at(-1), path), { recursive: true, verbatimSymlinks: true });
    }
  }
  const env = { TREERING_DATA: tempFolder(), TREERING_PORT: '0' };
  const server = await whenServing(start(join(stages[1], 'dist/cli/main.js'), ['serve', '--json'], { env }));
  onTestFinished(() => server.stop());
  const [command, ...args] = JSON.parse(/\[.*/.exec(lines.find((line) => line.startsWith('HEALTHCHECK')))[0]);
  const health = async () => (await run(command, args, { env: { TREERING_PORT: new URL(server.url).port } })).code;
  expect(await health()).toBe(0);
  await server.stop();
  expect(await health()).toBe(1);
});
