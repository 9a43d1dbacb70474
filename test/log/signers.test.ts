// Keys in an outside signer, with a stand-in for Vault that can be made to fail. test/signers has the real programs.
import { existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Client } from '../../src/client/index.js';
import { readPolicy } from '../../src/formats/c2sp/policy.js';
import { readSignerUri } from '../../src/io/signers/uri.js';
import { openSqlite } from '../../src/io/sqlite.js';
import { verify } from '../../src/verify/index.js';
import { Witness } from '../../src/witness/witness.js';
import { filesWith } from '../support/files-with.js';
import { expectSound, payloadOf, recordingLogger, sql, tempFolder, tempLog, tempServer } from '../support/logs.js';
import { noteSigner } from '../support/notes.js';
import { serve, treering } from '../support/process.js';
import { base64, numbered, treeOf } from '../support/reference.js';
import { standInVault, VAULT_TOKEN } from '../support/stand-in-vault.js';

const BOTH = { signer: 'hashivault://head', noteSigner: 'hashivault://note' };
const FLAGS = ['--signer', BOTH.signer, '--note-signer', BOTH.noteSigner];
const refusing = (status) => () => Response.json({ errors: [`no, ${VAULT_TOKEN}`] }, { status });
const ending = (code, message) => ({ code, stderr: expect.stringMatching(message) });
const failedStart = (data, ...flags) => treering(['serve', '--data', data, '--port', '0', ...flags]);

async function closedLog(options = BOTH) {
  const { log, data } = await tempLog(options);
  await log.append({ n: 0 });
  await log.close();
  return { data, vkey: log.identity.noteKeys[0] };
}

test('a log with both keys outside keeps no secret, and remembers its signers for every command', async () => {
  await standInVault();
  const [data, work] = [tempFolder(), tempFolder()];
  const env = { TREERING_SIGNER: BOTH.signer, TREERING_NOTE_SIGNER: BOTH.noteSigner };
  const { token, stop } = await serve(data, [], { env });
  expect((await stop()).stderr).toMatch(/leave them out of later starts/);

  writeFileSync(join(work, 'rules.json'), '{"indexes":[["/n"]]}');
  for (const args of [['rules', 'set', join(work, 'rules.json')], ['check'], ['backup', join(work, 'copy')]])
    expect(await treering([...args, '--data', data])).toMatchObject({ code: 0 });
  const keys = (await treering(['keys', 'export', '--data', data])).stdout;
  const server = await serve(data);
  onTestFinished(server.stop);
  await verify((await new Client({ url: server.url, token }).append({ n: 1 })).proof, { keys });
  const { noteKeys } = await (await fetch(`${server.url}/v1/info`)).json();
  await verify(await (await fetch(`${server.url}/checkpoint`)).text(), { policy: noteKeys[0] });
  expect(filesWith(data, 'PRIVATE KEY', VAULT_TOKEN)).toEqual([]);
});

test('a wrong key, a wrong token and a missing key are refused at the start, and change nothing', async () => {
  const vault = await standInVault();
  vault.add('other');
  vault.add('other-note', 'ed25519');
  vault.add('p384', 'ecdsa-p384');
  const { data } = await closedLog();
  const empty = tempFolder();
  for (const [folder, flag, key, message] of [
    [data, '--signer', 'other', /does not hold a key of this log/],
    [data, '--note-signer', 'other-note', /does not hold this log's note key/],
    [data, '--signer', 'missing', /404.*check the key's name/],
    [empty, '--signer', 'note', /expected a key of type P-256, got Ed25519/],
    [empty, '--signer', 'p384', /expected a key of type P-256, got secp384r1/],
    [empty, '--note-signer', 'head', /expected a key of type Ed25519, got P-256/],
  ])
    expect(await failedStart(folder, flag, `hashivault://${key}`)).toMatchObject(ending(2, message));
  vault.fault = (path) => path.includes('/sign/') && refusing(403)();
  expect(await failedStart(data)).toMatchObject(ending(2, /403 for transit\/sign\/head \(no, …\)/));
  vault.fault = refusing(503);
  expect(await failedStart(empty, ...FLAGS)).toMatchObject(ending(3, /503/));
  expect(existsSync(join(empty, 'log.db'))).toBe(false);
  vault.fault = undefined;
  await (await tempLog({ data })).log.append({ n: 1 });
});

test.each([
  ['is throttled', refusing(429)],
  ['gives a wrong signature', () => Response.json({ data: { signature: `vault:v1:${base64(Buffer.alloc(64, 1))}` } })],
])('while the signer %s, writes and new checkpoints get 503, and then work again', async (_name, fault) => {
  const vault = await standInVault();
  const logger = recordingLogger();
  const { log, data, get, post } = await tempServer({ logger }, BOTH);
  await log.append({ n: 0 });
  vault.fault = fault;
  const refused = await Promise.all([post('/v1/entries', '{"n":1}'), get('/checkpoint')]);
  vault.fault = undefined;
  expect(refused.map(({ status }) => status)).toEqual([503, 503]);
  expect(await refused[1].text()).not.toContain('hashivault');
  expect(logger.lines.join()).toMatch(/a signer failed.*hashivault:\/\/head/);
  expect(logger.lines.join() + (await refused[0].text())).not.toContain(VAULT_TOKEN);
  expect(log.size).toBe(1);

  const [written] = await Promise.all([post('/v1/entries', '{"n":1}'), get('/checkpoint')]);
  expect(written.status).toBe(201);
  await verify(await log.checkpoint(), { policy: log.identity.noteKeys[0] });
  await expectSound(data, 2);
});

test('a log whose signer is down at the start serves reads, and takes writes once the signer is back', async () => {
  const vault = await standInVault();
  const { data } = await closedLog();
  vault.fault = refusing(503);
  const { log, get, post } = await tempServer({}, { data, ...BOTH });
  expect([(await get('/v1/entries/0')).status, (await get('/readyz')).status]).toEqual([200, 503]);
  vault.fault = undefined;
  await vi.waitUntil(async () => (await post('/v1/entries', '{"n":1}')).ok, 10_000);
  await log.keepUp();
  await log.keepUp();
  expect((await get('/readyz')).status).toBe(200);
});

test('readers who ask at once for a checkpoint cause one signature, and none is shown before its tree is in the log', async () => {
  const vault = await standInVault();
  const { log } = await tempLog(BOTH);
  await log.append({ n: 0 });
  const notes = await Promise.all(Array.from({ length: 20 }, () => log.checkpoint()));
  expect(new Set(notes).size).toBe(1);
  expect(vault.signed.filter((text) => text.startsWith('localhost\n1\n'))).toHaveLength(1);
});

test('a running log follows rotations from a file to a signer, to a new version, to another key and back', async () => {
  const vault = await standInVault();
  const { log, data } = await tempLog();
  const first = await log.keys();
  const rotate = (...flags) => treering(['keys', 'rotate', '--data', data, '--json', ...flags]);
  async function expectRotation(...flags) {
    const { treeSize, rootHash } = await log.head();
    const { code, stdout, stderr } = await rotate(...flags);
    expect(code, stderr).toBe(0);
    expect(payloadOf(JSON.parse(stdout).retirement)).toMatchObject({ treeSize, rootHash });
    const { proof } = await log.append({ flags, stdout });
    expect(payloadOf(proof.rootSignature, 0).kid).toBe(JSON.parse(stdout).kid);
  }
  await expectRotation('--signer', 'hashivault://head');
  expect(await rotate('--signer', 'hashivault://head')).toMatchObject(ending(2, /already used the key/));
  vault.add('head');
  await log.append({ a: 'rotation inside Vault changes nothing' });
  await expectRotation('--signer', 'hashivault://head');
  vault.add('second');
  await expectRotation('--signer', 'hashivault://second');
  vault.remove('head');
  expect(await treering(['keys', 'revoke', first.keys[0].kid, '--data', data])).toMatchObject({ code: 0 });
  await expectRotation();
  await expect(verify(await log.head(0), { keys: await log.keys() })).rejects.toThrow(/is revoked/);
  await log.close();

  // The settings still name a signer that is gone. A client with only the first key follows the endorsements.
  const logger = recordingLogger();
  const { url } = await tempServer({ logger }, { data, signer: 'hashivault://head' });
  expect(logger.lines.join()).toMatch(/has rotated from this signer/);
  expect((await new Client({ url, keys: first }).head()).treeSize).toBe('5');
  await expectSound(data, 5);
});

test('keys that were imported into a signer replace their files, and lost .uri files are written again', async () => {
  const vault = await standInVault();
  const { data, vkey } = await closedLog({});
  const filesEnding = (end) =>
    readdirSync(join(data, 'keys'))
      .filter((name) => name.endsWith(end))
      .map((name) => join(data, 'keys', name));
  const [headFile, noteFile] = filesEnding('.pem');
  vault.add('head', 'ecdsa-p256', readFileSync(headFile));
  vault.add('note', 'ed25519', readFileSync(noteFile));
  const logger = recordingLogger();
  await (await tempLog({ data, logger, ...BOTH })).log.close();
  expect(logger.lines.join()).toMatch(/delete the files.*es256-.*note\.pem/);
  for (const file of [headFile, noteFile, ...filesEnding('.uri')]) rmSync(file);
  expect(await failedStart(data)).toMatchObject(ending(2, /--signer/));
  await (await tempLog({ data, ...BOTH })).log.close();
  const { log } = await tempLog({ data });
  await log.append({ n: 1 });
  expect((await verify(await log.checkpoint(), { policy: vkey })).treeSize).toBe('2');
});

test('a named log and an import take signers, but no two logs of a server share a head key', async () => {
  const vault = await standInVault();
  const { data } = await closedLog();
  const create = (name, ...flags) => treering(['logs', 'create', name, '--data', data, ...flags]);
  expect(await create('a', ...FLAGS)).toMatchObject(ending(2, /the default log has the key .* already/));
  vault.add('a');
  expect(await create('a', '--signer', 'hashivault://a', ...FLAGS.slice(2))).toMatchObject({ code: 0 });
  expect(await treering(['keys', 'rotate', '--data', data, '--signer', 'hashivault://a'])).toMatchObject(
    ending(2, /the log "a" has the key/),
  );
  await (await tempLog({ data, name: 'a' })).log.append({ n: 0 });
  expect(filesWith(data, 'PRIVATE KEY')).toEqual([]);
  expect(await create('b')).toMatchObject(ending(0, /Its keys are files/));

  const imported = tempFolder();
  expect(await treering(['import', '-', '--data', imported, ...FLAGS], { input: '{"n":0}' })).toMatchObject({
    code: 0,
  });
  expect((await (await tempLog({ data: imported })).log.append({ n: 1 })).proof.treeSize).toBe('2');
  expect(filesWith(imported, 'PRIVATE KEY')).toEqual([]);
});

test("the database names a signer's key, but cannot choose the library that is loaded", async () => {
  await standInVault();
  vi.stubEnv('TREERING_PKCS11_MODULE', undefined);
  const { data } = await closedLog();
  for (const name of readdirSync(join(data, 'keys')).filter((each) => each.startsWith('es256')))
    rmSync(join(data, 'keys', name));
  await (await tempLog({ data })).log.close();
  const uri = `pkcs11:token=t;object=k?module-path=${data}/library.so`;
  sql(data, "UPDATE records SET value = ? WHERE name LIKE 'signer/%'", JSON.stringify({ uri }));
  expect(await failedStart(data)).toMatchObject(ending(2, /name the PKCS #11 library/));
});

test('URIs are read as Sigstore and RFC 7512 spell them, and lose their secrets', () => {
  const uri = readSignerUri('pkcs11:id=%00%FF;token=My%20Log;type=private?pin-value=s3cret&module-path=/lib/m.so');
  expect(uri).toMatchObject({
    text: 'pkcs11:token=My%20Log;id=%00%ff?module-path=/lib/m.so',
    keyName: 'pkcs11:token=My%20Log;id=%00%ff',
  });
  const lender = readSignerUri('pkcs11:token=a;object=k?module-path=/m.so&pin-source=file:///run/pin');
  expect(['a', 'b'].map((token) => readSignerUri(`pkcs11:token=${token};object=l`).completedBy([lender]).text)).toEqual(
    ['pkcs11:token=a;object=l?module-path=/m.so&pin-source=/run/pin', 'pkcs11:token=b;object=l'],
  );
  const [id, arn] = ['1234abcd-12ab-34cd-56ef-1234567890ab', 'arn:aws:kms:us-east-2:111122223333:'];
  for (const key of [id, 'alias/log', `${arn}key/${id}`, `${arn}key/mrk-${id.replaceAll('-', '')}`, `${arn}alias/log`])
    expect(readSignerUri(`awskms://localhost:4566/${key}`).keyName).toBe(`awskms:///${key}`);
});

test.each([
  [['--signer', 'gcpkms://s3cret'], /expected pkcs11:…, hashivault/],
  [['--signer', ''], /expected pkcs11:…, hashivault/],
  [['--signer', 'hashivault://s3cret@vault/key'], /expected hashivault:\/\/KEY/],
  [['--note-signer', 'awskms://user:s3cret@host/alias/a'], /expected awskms/],
  [['--signer', 'pkcs11:token=a;object=b?pin-value=1&s3cret=2'], /percent-encoded/],
  [['--signer', 'pkcs11:token=a;object=b,pin-value=s3cret'], /percent-encoded/],
  [['--signer', 'pkcs11:token=a?pin-value=s3cret'], /name a token and a key/],
  [['--signer', `pkcs11:${'s3cret'.repeat(1000)}`], /limit of 4096/],
  [['--singer=pkcs11:token=a;object=b?pin-value=s3cret'], /unknown option/],
  [['--key', 'pkcs11:token=a;object=b?pin-value=s3cret'], /URI with --signer/],
  [['--key', 'token=a;object=b?pin-value=s3cret'], /cannot read token=a/],
  [['--signer', 'hashivault://s3cret', '--key', 'key.pem'], /cannot be used with/],
  [['--signer', 'pkcs11:token=a;object=b&pin-value=s3cret&module-path=/m.so'], /"npm install pkcs11js"/],
])('a start with a signer that cannot be used says why, and shows no PIN (%#)', async (flags, message) => {
  const { code, stdout, stderr } = await failedStart(tempFolder(), '--json', ...flags);
  expect({ code, stderr }).toMatchObject(ending(2, message));
  expect(stdout + stderr).not.toContain('s3cret');
});

const LOG = noteSigner('log.example');
function requestFor(old, size, tree = treeOf(numbered(9))) {
  const text = `log.example\n${size}\n${base64(tree.root(size))}\n`;
  const path = old === 0 ? [] : tree.consistencyProof(old, size).consistencyPath;
  return `${[`old ${old}`, ...path].join('\n')}\n\n${text}\n${LOG.line(text)}`;
}

async function openWitness(data, signer?) {
  const witness = await Witness.open({ data, name: 'w.example', signer, logs: readPolicy(LOG.vkey).logs });
  onTestFinished(() => witness.close());
  return witness;
}

test('a witness remembers its signer, stores nothing while it is down, and spares it repeated requests', async () => {
  const vault = await standInVault();
  const data = tempFolder();
  const { verifierKey } = await openWitness(data, 'hashivault://note');
  vault.add('other', 'ed25519');
  await expect(openWitness(data, 'hashivault://other')).rejects.toThrow(/does not hold this witness's key/);
  vault.fault = refusing(503);
  const witness = await openWitness(data);
  await expect(witness.addCheckpoint(requestFor(0, 3))).rejects.toMatchObject({ code: 'unavailable' });
  vault.fault = undefined;
  const { body } = await witness.addCheckpoint(requestFor(0, 3));
  const policy = `log ${LOG.vkey}\nwitness w ${verifierKey}\nquorum w`;
  expect(await verify(requestFor(0, 3).slice('old 0\n\n'.length) + body, { policy })).toMatchObject({ treeSize: '3' });
  const repeats = await Promise.all(Array.from({ length: 20 }, () => witness.addCheckpoint(requestFor(3, 3))));
  expect(repeats.filter(({ status }) => status === 200)).toHaveLength(20);
  expect(vault.signed.length).toBeLessThan(5);
  expect(filesWith(data, 'PRIVATE KEY', VAULT_TOKEN)).toEqual([]);
});

test('two processes of a witness that wait for its signer at once do not cosign two histories', async () => {
  await standInVault();
  const data = tempFolder();
  const pair = [await openWitness(data, 'hashivault://note'), await openWitness(data)];
  const outcomes = await Promise.all(
    pair.map((each, i) => each.addCheckpoint(requestFor(0, 3, treeOf(numbered(3, i))))),
  );
  expect(outcomes.map(({ status }) => status).sort()).toEqual([200, 409]);
});

test('a witness whose key was imported into a signer erases its own copy', async () => {
  const vault = await standInVault();
  const data = tempFolder();
  const { verifierKey } = await openWitness(data);
  const database = openSqlite(join(data, 'witness.db'));
  const pem = database.prepare('SELECT private_key FROM identity').pluck().get();
  database.close();
  vault.add('note', 'ed25519', pem);
  expect((await openWitness(data, 'hashivault://note')).verifierKey).toBe(verifierKey);
  expect(filesWith(data, pem.split('\n')[1].slice(-40))).toEqual([]);
});
