// Every export, command, flag and route of the release still exists. The lists come from the release itself.
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { tempFolder } from '../support/logs.js';
import { ROOT, run } from '../support/process.js';
import { buildRelease, current } from '../support/release.js';

const release = await buildRelease();
const ENTRY_POINTS = Object.keys(release.manifest.exports);
const missingFrom = (ours, theirs) => theirs.filter((name) => !ours.includes(name));

/** Each exported value with its kind, and the static and instance members of each class, inherited ones included. */
function namesIn(module) {
  const members = (object) =>
    !object || object === Object.prototype || object === Function.prototype
      ? []
      : [...Object.getOwnPropertyNames(object), ...members(Object.getPrototypeOf(object))];
  return Object.entries(module).flatMap(([name, value]) => [
    `${typeof value} ${name}`,
    ...members(value).map((member) => `${name}.${member}`),
    ...members(value.prototype).map((member) => `${name}#${member}`),
  ]);
}

/** The release's declarations for an entry point, and the names that they export, types included. */
function declaredNames(entryPoint) {
  const text = readFileSync(join(release.root, release.manifest.exports[entryPoint].replace(/js$/, 'd.ts')), 'utf8');
  const listed = [...text.matchAll(/^export (?:type )?\{(.*?)\}/gms)].flatMap(([, list]) => list.split(','));
  const declared = [...text.matchAll(/^export (?:declare )?(?:function|interface|class|const) (\w+)/gm)];
  return [...listed.map((item) => item.trim().split(' ').at(-1)), ...declared.map(([, name]) => name)];
}

/** Type-checks and compiles files in a project that depends on the working tree. */
async function compile(files) {
  const project = tempFolder();
  mkdirSync(join(project, 'node_modules'));
  symlinkSync(ROOT, join(project, 'node_modules/treering'));
  for (const name of ['hono', '@types'])
    symlinkSync(`${ROOT}node_modules/${name}`, join(project, 'node_modules', name));
  for (const [name, text] of Object.entries({ ...files, 'package.json': '{"type":"module"}' }))
    writeFileSync(join(project, name), text);
  const flags = '--strict --skipLibCheck --module nodenext --target es2023 --types node'.split(' ');
  const { code, stdout } = await run(`${ROOT}node_modules/.bin/tsc`, [...flags, ...Object.keys(files)], {
    cwd: project,
  });
  expect(code, stdout).toBe(0);
  return project;
}

test.each(ENTRY_POINTS)('the entry point %s keeps its values, methods and types', async (entryPoint) => {
  const [theirs, ours] = [await release.load(entryPoint), await current.load(entryPoint)];
  expect(missingFrom(namesIn(ours), namesIn(theirs))).toEqual([]);

  const declared = declaredNames(entryPoint);
  expect(missingFrom(declared, Object.keys(theirs))).toEqual([]);
  await compile({ 'names.ts': `export type { ${declared.join(', ')} } from '${join('treering', entryPoint)}';` });
});

test("the library examples in the release's manual still compile and print the same", async () => {
  const blocks = [...readFileSync(join(release.root, 'docs/library.md'), 'utf8').matchAll(/^```ts\n(.*?)^```/gms)];
  const project = await compile(Object.fromEntries(blocks.map(([, code], i) => [`example${i}.ts`, code])));
  const { url, token } = await current.serve(tempFolder());
  const options = { cwd: project, env: { TREERING_URL: url, TREERING_TOKEN: token } };
  let output = '';
  for (const i of blocks.keys()) {
    const { stdout, stderr } = await run(process.execPath, [`example${i}.js`], options);
    output += stdout + stderr;
  }
  expect(output).toBe('0 false\n1\n0\ninclusion\n');
});

/** Reads a command's help. `names` has its flags, each marked if it needs a value, and its environment variables. */
async function helpOf(version, command) {
  const { stdout } = await version.treering([...command, '--help']);
  const section = (title) => new RegExp(`^${title}:\n(.*?)(\n\n|$(?!\n))`, 'ms').exec(stdout)?.[1] ?? '';
  const flags = [...stdout.matchAll(/^ {2}(?:(-\w), )?(--[\w-]+)( <)?/gm)];
  const [usage] = stdout.split('\n');
  return {
    usage,
    requiredArguments: usage.split('<').length - 1,
    subcommands: [...section('Commands').matchAll(/^ {2}(?!help)([\w-]+)/gm)].map(([, name]) => name),
    names: [
      ...flags.flatMap(([, short, long, value]) => [long + (value ? ' VALUE' : ''), ...(short ? [short] : [])]),
      ...[...stdout.matchAll(/env:\s+(\w+)/g)].map(([, name]) => name),
    ],
  };
}

test('every command keeps its flags and environment variables, and requires no more arguments', async () => {
  const commands = [[]];
  for (const command of commands) {
    const [theirs, ours] = await Promise.all([helpOf(release, command), helpOf(current, command)]);
    const name = ['treering', ...command].join(' ');
    expect.soft(ours.usage).toContain(`${name} `);
    expect.soft(missingFrom(ours.names, theirs.names), name).toEqual([]);
    expect.soft(ours.requiredArguments, name).toBeLessThanOrEqual(theirs.requiredArguments);
    expect(theirs.names).toContain('--help');
    commands.push(...theirs.subcommands.map((subcommand) => [...command, subcommand]));
  }
  expect(commands).toContainEqual(['stac', 'load']);
});

/** Each operation of an OpenAPI document, with its query parameters and its statuses of success. */
async function operationsAt(url) {
  const { paths } = await (await fetch(url)).json();
  return Object.entries(paths).flatMap(([path, methods]) =>
    Object.entries(methods).flatMap(([method, { parameters = [], responses }]) => {
      // The name of a path parameter is no part of any request.
      const route = `${method} ${path.replace(/\{.*?\}/g, '{}')}`;
      const queries = parameters.filter((parameter) => parameter.in === 'query').map(({ name }) => `${route}?${name}`);
      const statuses = Object.keys(responses).filter((status) => status.startsWith('2'));
      return [route, ...queries, ...statuses.map((status) => `${route} gives ${status}`)];
    }),
  );
}

test.each([
  ['serve', '/openapi.json', 'post /v1/entries'],
  ['stac serve', '/api', 'get /search'],
])('"%s" keeps every route of %s', async (command, path, known) => {
  const [theirs, ours] = await Promise.all(
    [release, current].map(async (version) => {
      const { url } = await version.listen([...command.split(' '), '--data', tempFolder()]);
      return operationsAt(new URL(path, url));
    }),
  );
  expect(theirs).toContain(known);
  expect(missingFrom(ours, theirs)).toEqual([]);
});
