import { readdirSync, readFileSync } from 'node:fs';
import { posix } from 'node:path';
import { runInNewContext } from 'node:vm';
import { buildSync } from 'esbuild';
import { expect, test } from 'vitest';
import { tempLog } from './support/logs.js';
import { ROOT } from './support/process.js';

/** What each folder of src/ may import besides itself. */
const BELOW = {
  native: [],
  formats: [],
  verify: ['formats'],
  store: ['formats'],
  log: ['formats', 'store'],
  client: ['formats', 'verify'],
  audit: ['formats', 'verify', 'client', 'store'],
  hedera: ['formats', 'client', 'store'],
  batch: ['formats', 'verify', 'client', 'store'],
  timestamps: ['formats', 'client'],
  stac: ['formats', 'verify', 'client', 'server', 'log', 'version.js'],
  web: ['formats', 'verify', 'client', 'audit'],
  witness: ['formats', 'log'],
  server: ['formats', 'log', 'client', 'version.js'],
  'index.ts': ['formats', 'log', 'server'],
  'version.ts': [],
  cli: [
    'stac',
    'audit',
    'witness',
    'hedera',
    'batch',
    'timestamps',
    'formats',
    'verify',
    'store',
    'log',
    'client',
    'server',
    'index.js',
    'version.js',
  ],
};
const PORTABLE = ['formats', 'verify', 'client', 'web'];

test('dependencies point down, and the portable layers use nothing of Node', () => {
  const files = readdirSync(`${ROOT}src`, { recursive: true, encoding: 'utf8' }).filter((name) => name.endsWith('.ts'));
  for (const file of files) {
    const [layer] = file.split('/');
    const source = readFileSync(`${ROOT}src/${file}`, 'utf8');
    for (const [, name] of source.matchAll(/(?:from |import\()'([^']+)'/g)) {
      if (name.startsWith('.'))
        expect([layer, ...BELOW[layer]], file).toContain(posix.join(posix.dirname(file), name).split('/')[0]);
      else if (PORTABLE.includes(layer))
        expect(name, file).toMatch(/^(#digest|@noble\/(hashes|curves)|@scure\/base|canonicalize|jose|lru-cache)/);
    }
    if (PORTABLE.includes(layer)) expect(source, file).not.toMatch(/\b(Buffer|process)\.\w/);
  }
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
