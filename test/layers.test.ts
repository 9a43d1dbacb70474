import { readdirSync, readFileSync } from 'node:fs';
import { posix } from 'node:path';
import { runInNewContext } from 'node:vm';
import { buildSync } from 'esbuild';
import { expect, test } from 'vitest';
import { VERSION } from '../src/version.js';
import { tempLog } from './support/logs.js';
import { ROOT } from './support/process.js';

/** The layers of src/, from the top. A file may import from its own layer and from those below. */
const LAYERS = {
  entryPoints: ['cli', 'web', 'index.ts'],
  applications: ['audit', 'mirror', 'witness', 'hedera', 'timestamps', 'batch', 'stac'],
  logHttp: ['server', 'client'],
  log: ['log', 'store'],
  plumbing: ['http', 'io'],
  verifying: ['verify'],
  formats: ['formats', 'native', 'errors.ts', 'logger.ts', 'version.ts'],
};

/** What a folder must not import, although the order of the layers would allow it. */
const FORBIDDEN = {
  // Applications reach a log as any user would, through the client.
  ...Object.fromEntries(LAYERS.applications.map((name) => [name, ['server', 'log', 'store']])),
  client: ['server', 'log', 'store'],
  // A store keeps bytes, and plumbing knows nothing of logs.
  store: ['log', 'verify'],
  http: ['verify'],
  io: ['verify', 'http'],
};

/** These run in browsers, and so must all that they import. */
const PORTABLE = ['formats', 'verify', 'client', 'web'];
const PORTABLE_PACKAGES = /^(#digest|@noble\/(hashes|curves)|@scure\/base|canonicalize|cborg|jose|lru-cache)/;

const FILES = readdirSync(`${ROOT}src`, { recursive: true, encoding: 'utf8' }).filter((name) => name.endsWith('.ts'));
const sourceOf = (file) => readFileSync(`${ROOT}src/${file}`, 'utf8');
const folderOf = (file) => file.split('/')[0];
const depthOf = (file) => Object.values(LAYERS).findIndex((names) => names.includes(folderOf(file)));

/** What each file imports: for its types or its values, at once or later. */
const IMPORTS = new Map(
  FILES.map((file) => {
    const names = [...sourceOf(file).matchAll(/^(?!\s*\*).*\s(?:from |import\()'([^']+)'/gm)].map(([, name]) => name);
    const paths = names.filter((name) => name.startsWith('.'));
    const files = paths.map((path) => posix.join(posix.dirname(file), path).replace(/\.js$/, '.ts'));
    return [file, { files, packages: names.filter((name) => !paths.includes(name)) }];
  }),
);
const EDGES = FILES.flatMap((from) => IMPORTS.get(from).files.map((to) => ({ from, to })));

test('every file is in a layer, and dependencies point down', () => {
  expect(FILES.filter((file) => depthOf(file) < 0)).toEqual([]);
  expect(EDGES.length).toBeGreaterThan(FILES.length);
  expect(
    EDGES.filter(({ from, to }) => depthOf(to) < depthOf(from) || FORBIDDEN[folderOf(from)]?.includes(folderOf(to))),
  ).toEqual([]);
});

test('no files import each other in a circle, not even for types', () => {
  const cleared = new Set();
  function visit(file, trail) {
    if (trail.includes(file)) throw new Error([...trail.slice(trail.indexOf(file)), file].join(' imports '));
    if (cleared.has(file)) return;
    for (const next of IMPORTS.get(file).files) visit(next, [...trail, file]);
    cleared.add(file);
  }
  for (const file of FILES) expect(() => visit(file, [])).not.toThrow();
});

test('the write path is all that stands at the top of log/, and the server leaves its parts to Log', () => {
  expect(FILES.filter((file) => posix.dirname(file) === 'log').sort()).toEqual(
    ['history', 'log', 'sequencer', 'upkeep'].map((name) => `log/${name}.ts`),
  );
  const isPart = (file) => /^(log\/(history|upkeep|tree\/)|store\/(?!damage))/.test(file);
  expect(EDGES.filter(({ from, to }) => folderOf(from) === 'server' && isPart(to))).toEqual([]);
});

test('what runs in a browser uses nothing of Node', () => {
  const portable = new Set(FILES.filter((file) => PORTABLE.includes(folderOf(file))));
  for (const file of portable) {
    const { files, packages } = IMPORTS.get(file);
    for (const next of files) portable.add(next);
    for (const name of packages) expect(name, file).toMatch(PORTABLE_PACKAGES);
    expect(sourceOf(file), file).not.toMatch(/\b(Buffer|process)\.\w/);
  }
});

test('the version in the source is that of the package', () => {
  expect(VERSION).toBe(JSON.parse(readFileSync(`${ROOT}package.json`, 'utf8')).version);
});

test('the verifier, bundled for a browser, runs with web globals alone', async () => {
  const { log } = await tempLog();
  const [, { proof }] = await log.appendBatch([{ a: 1 }, { a: 2 }, { a: 3 }]);
  const [bundle] = buildSync({
    entryPoints: [`${ROOT}dist/verify/index.js`],
    bundle: true,
    platform: 'browser',
    globalName: 'treering',
    write: false,
  }).outputFiles;
  const globals = { crypto, CryptoKey, TextEncoder, TextDecoder, atob, btoa, Uint8Array, structuredClone };
  const { verify } = runInNewContext(`${bundle.text}; treering`, globals);
  const keys = JSON.stringify(await log.keys());
  expect(await verify(JSON.stringify(proof), { keys, entry: '{"a":2}' })).toMatchObject({ leafIndex: '1' });
  await expect(verify(JSON.stringify(proof), { keys, entry: '{"a":3}' })).rejects.toMatchObject({ step: 'entry' });
});
