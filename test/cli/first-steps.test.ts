// The places where a new user goes wrong, and what the commands then say.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { verify } from '../../src/verify/index.js';
import { headSigner } from '../support/heads.js';
import { dishonestServer, TOKEN, tempFolder, tempServer } from '../support/logs.js';
import { acmeRules, plainOwner } from '../support/owners.js';
import { treering } from '../support/process.js';

function fileOf(content) {
  const path = join(tempFolder(), 'file');
  writeFileSync(path, typeof content === 'string' ? content : JSON.stringify(content));
  return path;
}

async function logOfOne() {
  const server = await tempServer();
  const { proof } = await server.log.append({ name: '@acme/app' });
  const call = (line, input = '') => treering(line.split(' '), { input, env: { TREERING_URL: server.url } });
  return { ...server, proof, call, keys: fileOf(await server.log.keys()) };
}

test('add says how to give a missing token, and a missing signature', async () => {
  const { log, call } = await logOfOne();
  await log.setRules(acmeRules(await plainOwner()));
  const entry = '{"name":"@acme/new"}';
  expect(await call('add -', entry)).toMatchObject({ code: 2, stderr: expect.stringContaining('TREERING_TOKEN') });
  expect(await call(`add - --token ${TOKEN}`, entry)).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('--sign'),
  });
});

test('verify calls trust of the wrong kind a wrong call, and names the right flag', async () => {
  const { url, log, proof, keys, call } = await logOfOne();
  const checkpoint = await (await fetch(`${url}/checkpoint`)).text();
  const [vkey] = (await (await fetch(`${url}/v1/info`)).json()).noteKeys;
  for (const [input, flags, advice] of [
    [checkpoint, `--keys ${keys}`, '(--vkey or --policy)'],
    [JSON.stringify(proof), `--vkey ${vkey}`, '(--keys)'],
  ]) {
    expect(await call(`verify - ${flags}`, input)).toEqual({
      code: 2,
      stdout: '',
      stderr: expect.stringContaining(advice),
    });
  }
  // A key of the right kind that did not sign is still a failure, and a program still gets the error that it knows.
  expect((await call(`verify - --keys ${fileOf(headSigner().keys)}`, JSON.stringify(proof))).code).toBe(1);
  await expect(verify(checkpoint, { keys: await log.keys() })).rejects.toMatchObject({
    name: 'VerificationError',
    step: 'key',
  });
});

test('prove --from says in words what it has shown', async () => {
  const { log, proof, keys, call } = await logOfOne();
  await log.append({ n: 1 });
  const { stderr } = await call(`prove --from - --keys ${keys}`, JSON.stringify(proof));
  expect(stderr).toBe("Verified: the log's tree of size 2 extends the tree of size 1 in standard input.\n");
});

test('audit counts one entry in the singular, and says when nothing is new', async () => {
  const { keys, call } = await logOfOne();
  const audit = `audit --keys ${keys} --state ${tempFolder()}`;
  expect((await call(audit)).stdout).toMatch(/^Verified: 1 entry gives the signed root \S+ Checked /);
  expect((await call(audit)).stdout).toMatch(/ The log has not grown since the last audit\.\n$/);
});

test('monitor --quiet prints matches and trouble, and otherwise nothing', async () => {
  const { keys, call } = await logOfOne();
  const monitor = `monitor --keys ${keys} --state ${tempFolder()} --match /name=@acme/app --once --quiet`;
  expect(await call(monitor)).toEqual({ code: 0, stdout: 'match: entry 0: {"name":"@acme/app"}\n', stderr: '' });
  expect(await call(monitor)).toEqual({ code: 0, stdout: '', stderr: '' });
  const replaced = await call(`${monitor} --url ${(await tempServer()).url}`);
  expect(replaced).toMatchObject({ code: 1, stdout: expect.stringMatching(/^ALARM invalid/) });
});

test.each(['--match', '--match-prefix'])('monitor warns that a final * in %s is no wildcard', async (flag) => {
  const { keys, call } = await logOfOne();
  const { stdout, stderr } = await call(`monitor --keys ${keys} --state ${tempFolder()} ${flag} /name=@acme/* --once`);
  expect(stdout).not.toContain('match');
  expect(stderr).toContain('give --match-prefix "/name=@acme/"');
});

test('keys export --keys takes the keys that the old ones endorse, and no others', async () => {
  const { log, data, keys, call } = await logOfOne();
  await call(`keys rotate --data ${data}`);
  await log.append({ n: 1 });
  const jwks = await log.keys();
  expect(jwks.keys).toHaveLength(2);
  const front = await dishonestServer(log);
  const [smuggled] = headSigner({}, 'a harmless name').keys.keys;
  front.lie = (path) => (path.includes('jwks') ? Response.json({ keys: [...jwks.keys, smuggled] }) : undefined);

  const { stdout } = await call(`keys export --url ${front.url} --keys ${keys}`);
  expect(JSON.parse(stdout).keys.map(({ kid }) => kid)).toEqual(jwks.keys.map(({ kid }) => kid));
  expect(await call(`keys export --url ${(await tempServer()).url} --keys ${keys}`)).toMatchObject({
    code: 1,
    stdout: '',
  });
  expect((await call(`keys export --data ${data} --keys ${keys}`)).code).toBe(2);
});
