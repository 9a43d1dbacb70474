// Treering as users get it: a fresh clone, a tarball, a git URL and the Dockerfile's steps. Needs a package registry.
// The tests use the `node` and `npm` on the PATH, so run the suite once for each pair that matters.
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, dirname, join } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { tempFolder, tempLog } from '../support/logs.js';
import { ROOT, run, start, whenServing } from '../support/process.js';
import { blocksOf, followReadme } from '../support/readme.js';
import { stepsOf } from '../support/transcript.js';

const hasPrebuiltSqlite = Number(process.versions.napi) >= 10;
const scratch = mkdtempSync(join(tmpdir(), 'treering-package-'));
/** A git repository whose only commit is the working tree. */
const repository = join(scratch, 'repository');
let tarball = '';

async function shell(script, cwd, env = {}) {
  const { code, stdout, stderr } = await run('bash', ['-ec', script], { cwd, env });
  expect(code, stdout + stderr).toBe(0);
  return stdout;
}

/** Each install of better-sqlite3 12 would compile for minutes. This gives them the binary that the project has. */
async function offerCompiledSqlite() {
  const addon = `${ROOT}node_modules/better-sqlite3`;
  const { version } = JSON.parse(readFileSync(`${addon}/package.json`, 'utf8'));
  const name = `better-sqlite3-v${version}-node-v${process.versions.modules}-${process.platform}-${process.arch}.tar.gz`;
  await shell(`tar czf "${join(scratch, name)}" build/Release/better_sqlite3.node`, addon);
  process.env.npm_config_better_sqlite3_local_prebuilds = scratch;
}

beforeAll(async () => {
  // `npm run` puts this project's tools on the PATH, where they would hide what an install lacks.
  const folders = process.env.PATH.split(delimiter);
  process.env.PATH = folders.filter((folder) => !folder.startsWith(`${ROOT}node_modules`)).join(delimiter);
  process.env.npm_config_prefer_offline = 'true';
  if (!hasPrebuiltSqlite) await offerCompiledSqlite();

  mkdirSync(repository);
  await shell(
    `git ls-files -z --cached --others --exclude-standard | tar c --null --ignore-failed-read -T - | tar x -C "${repository}"
    cd "${repository}"
    git init -q && git add -A && git -c user.name=test -c user.email=test@example.com commit -qm test`,
    ROOT,
  );
  tarball = join(scratch, (await shell('npm pack --silent --pack-destination ..', repository)).trim());
});
afterAll(() => rmSync(scratch, { recursive: true }));

async function freshClone() {
  const clone = tempFolder();
  await shell(`git clone -q "${repository}" .`, clone);
  return clone;
}

function emptyProject() {
  const project = tempFolder();
  writeFileSync(join(project, 'package.json'), '{"type":"module"}');
  return project;
}

/** Starts the installed command as a server, and gives the variables that lead a client to it. */
async function serveWith(command) {
  const server = await whenServing(start(command, ['serve', '--port', '0', '--json', '--data', tempFolder()]));
  onTestFinished(() => server.stop());
  return { TREERING_URL: server.url, TREERING_TOKEN: server.token };
}

async function expectLogging(command) {
  const { stdout, stderr } = await run(command, ['add', '-'], { env: await serveWith(command), input: '{"n":1}' });
  expect(stdout, stderr).toContain('"leafIndex":"0"');
}

test('in a fresh clone, the README alone leads to a verified proof and changes no tracked file', async () => {
  const clone = await freshClone();
  await followReadme(clone);
  expect(await shell('git status --porcelain', clone)).toBe('');
});

test('a clone that is linked as the manual says puts the command on the path', async () => {
  const [clone, prefix] = [await freshClone(), tempFolder()];
  const block = blocksOf('docs/installing.md', 'bash').find((commands) => commands.includes('npm link'));
  await shell(`PATH="${prefix}/bin:$PATH"\n${block}`, clone, { npm_config_prefix: prefix });
  await expectLogging(join(prefix, 'bin/treering'));
});

const INSTALLS = blocksOf('docs/installing.md', 'bash').flatMap(
  (block) => block.match(/^npm install .*treering.*/gm) ?? [],
);
const withRealPaths = (line) => line.replace(/\S+\.tgz/, tarball).replace('/path/to/treering', repository);

test('the manual installs from a tarball and from git, both locally and globally', () => {
  const kinds = INSTALLS.map((line) => `${line.includes('git+') ? 'git' : 'tarball'} ${line.includes('--global')}`);
  expect(kinds.sort()).toEqual(['git false', 'git true', 'tarball false', 'tarball true']);
});

test.each(INSTALLS.filter((line) => line.includes('--global')))('after "%s", the command works', async (line) => {
  const prefix = tempFolder();
  await shell(withRealPaths(line), tempFolder(), { npm_config_prefix: prefix });
  await expectLogging(join(prefix, 'bin/treering'));
});

test.each(INSTALLS.filter((line) => !line.includes('--global')))(
  'after "%s", the command and the library examples work, with types',
  async (line) => {
    const project = emptyProject();
    await shell(`${withRealPaths(line)} @types/node@20`, project);
    const examples = stepsOf('docs/library.md', 'ts');
    for (const [i, { commands }] of examples.entries()) writeFileSync(join(project, `example${i}.ts`), commands);
    await shell(
      `"${ROOT}node_modules/.bin/tsc" --strict --module nodenext --target es2023 --types node example*.ts`,
      project,
    );
    const env = await serveWith(join(project, 'node_modules/.bin/treering'));
    const output = await shell('for example in example*.js; do node "$example"; done', project, env);
    expect(output).toBe(examples.map(({ shown }) => shown).join(''));
  },
);

test('without SQLite, proofs still verify, and the commands that the error gives bring it back', async () => {
  const project = emptyProject();
  await shell(`npm install --omit=optional "${tarball}"`, project);
  const command = join(project, 'node_modules/.bin/treering');

  const { log } = await tempLog();
  writeFileSync(join(project, 'proof.json'), JSON.stringify((await log.append({ n: 1 })).proof));
  writeFileSync(join(project, 'keys.json'), JSON.stringify(await log.keys()));
  expect(await shell(`"${command}" verify proof.json --keys keys.json`, project)).toMatch(/^Verified/);

  const fixes = ['npm install --include=optional', ...(hasPrebuiltSqlite ? [] : ['npm run install --prefix'])];
  for (const fix of fixes) {
    const { code, stderr } = await run(command, ['serve', '--port', '0'], { cwd: project });
    expect({ code, stderr }).toEqual({
      code: 2,
      stderr: expect.stringMatching(/^treering: .*SQLite cannot load.*\n$/),
    });
    expect(stderr).toContain(fix);
    await shell(stderr.slice(stderr.indexOf(fix)), project);
  }
  await expectLogging(command);
});

test('the lock files name no registry, so that they work with any', async () => {
  const files = (await shell('git ls-files "*package-lock.json"', repository)).trim().split('\n');
  for (const file of files) expect(readFileSync(ROOT + file, 'utf8'), file).not.toContain('"resolved"');
});

// The image is Node 24, so its steps are tried only on a Node that needs no compiled SQLite.
test.runIf(hasPrebuiltSqlite)(
  "the Dockerfile's copies and npm steps give a server that passes its health check",
  async () => {
    const clone = await freshClone();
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
  },
);
