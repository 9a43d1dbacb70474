import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import canonicalize from 'canonicalize';
import { compactVerify, importJWK } from 'jose';
import { expect, test } from 'vitest';
import { TOKEN, tempFolder, tempServer } from '../support/logs.js';
import { acmeRules, plainOwner } from '../support/owners.js';
import { treering } from '../support/process.js';

const RELEASE = { name: '@acme/app', version: '1.0.0' };
const ending = (code, text) => ({ code, [code === 0 ? 'stdout' : 'stderr']: expect.stringMatching(text) });

async function registry(alg) {
  const { log, url, data } = await tempServer();
  const cwd = tempFolder();
  const run = (line) => treering(line.split(' '), { cwd, env: { TREERING_URL: url, TREERING_TOKEN: TOKEN } });
  const save = (name, value) =>
    writeFileSync(join(cwd, name), typeof value === 'string' ? value : JSON.stringify(value));
  const jwk = JSON.parse((await run(`keys generate acme.pem --alg ${alg}`)).stdout);
  await log.setRules({ ...acmeRules({ jwk }), indexes: [['/name']] });
  save('acme.jwk', jwk);
  save('other.jwk', (await plainOwner()).jwk);
  save('keys.json', await log.keys());
  save('release.json', RELEASE);
  return { log, data, cwd, run, save, jwk };
}

test.each(['ES256', 'Ed25519'])('an owner publishes with an %s key, and anyone can see who signed', async (alg) => {
  const { run, save, jwk } = await registry(alg);
  expect(await run('add release.json')).toMatchObject(ending(2, /belongs to "acme"/));
  const added = await run('add release.json --sign acme.pem');
  const { leafIndex, entry } = JSON.parse(added.stdout);
  expect(JSON.parse((await run('add release.json --sign acme.pem')).stdout).leafIndex).toBe(leafIndex);
  expect(JSON.parse((await run('sign release.json --key acme.pem')).stdout)).toEqual(entry);
  const attached = entry.signature.replace('..', `.${Buffer.from(canonicalize(RELEASE)).toString('base64url')}.`);
  await compactVerify(attached, await importJWK(jwk, alg));

  save('proof.json', added.stdout);
  const verify = (flags) => run(`verify proof.json --keys keys.json ${flags}`);
  for (const flags of ['--owner acme.jwk', '--owner acme.jwk --entry release.json'])
    expect(await verify(flags)).toMatchObject(ending(0, `The owner signed the entry, with key ${jwk.kid}`));
  expect(await verify('--owner other.jwk')).toMatchObject(ending(1, /step "owner"/));
  save('changed.json', { ...RELEASE, version: '2' });
  expect(await verify('--owner acme.jwk --entry changed.json')).toMatchObject(ending(1, /step "entry"/));
  save('proof.json', { ...JSON.parse(added.stdout), entry: undefined });
  expect(await verify('--owner acme.jwk')).toMatchObject(ending(2, /with its entry/));

  const lookup = 'lookup /name=@acme/app --keys keys.json';
  expect(await run(lookup)).toMatchObject(ending(0, `entry ${leafIndex} .signed by "acme" with key ${jwk.kid}`));
  expect(await run(`${lookup} --owner other.jwk`)).toMatchObject(ending(1, /step "owner"/));
  save('proof.json', (await run(`${lookup} --json --owner acme.jwk`)).stdout);
  expect(await verify('--where /name=@acme/app --owner acme.jwk')).toMatchObject(ending(0, /signed each entry/));
  expect(await verify('--where /name=@acme/app --owner other.jwk')).toMatchObject({ code: 1 });
  expect(await run('audit --keys keys.json')).toMatchObject(ending(0, /1 owner's signature/));
});

test('a file is logged under a name with a signature, and a withdrawn key shows in a lookup', async () => {
  const { log, run, save } = await registry('ES256');
  save('app.tgz', 'not JSON');
  save('proof.json', (await run('add --file app.tgz --set name=@acme/app --sign acme.pem')).stdout);
  const verified = await run('verify proof.json --keys keys.json --file app.tgz --owner acme.jwk');
  expect(verified).toMatchObject(ending(0, /The owner signed.*\n.*holds the SHA-256 of app.tgz/));
  await log.setRules({ ...acmeRules(), indexes: [['/name']] });
  expect(await run('lookup /name=@acme/app')).toMatchObject(ending(0, /NOT signed with a present key/));
});

test('no key is overwritten or shown, and a mistake in the input stops all of it', async () => {
  const { log, data, cwd, run, save, jwk } = await registry('ES256');
  const pem = readFileSync(join(cwd, 'acme.pem'), 'utf8');
  if (process.platform !== 'win32') expect(statSync(join(cwd, 'acme.pem')).mode & 0o777).toBe(0o600);
  expect(await run('keys generate acme.pem')).toMatchObject(ending(2, /it exists/));
  expect(JSON.parse((await run('keys public acme.pem')).stdout)).toEqual(jwk);
  expect(await run('sign release.json --key acme.jwk')).toMatchObject(ending(2, /not an unencrypted private key/));
  const { stderr } = await run('verify release.json --keys keys.json --owner acme.pem');
  expect(stderr).toMatch(/expected a public JWK/);
  expect(stderr).not.toContain(pem.split('\n')[1].slice(0, 10));

  const size = log.size;
  save('many.jsonl', `${'{"a":1}\n'.repeat(1001)}{"signature":"mine"}`);
  expect(await run('add many.jsonl --sign acme.pem')).toMatchObject(ending(2, /entry 1002: .*already has/));
  save('full.json', { text: 'x'.repeat(65_500) });
  expect(await run('add release.json full.json --sign acme.pem')).toMatchObject(ending(2, /with its signature/));
  save('rules.json', { schema: { type: 'text' } });
  expect(await run(`rules set rules.json --data ${data}`)).toMatchObject(ending(2, /at \/schema: schema is invalid/));
  expect((await log.entries(size, 10, 1e6)).filter((entry) => !Buffer.from(entry).includes('"index"'))).toEqual([]);
});
