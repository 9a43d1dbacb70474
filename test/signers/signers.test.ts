// Treering as a process of its own, with keys in real programs. test/log/signers.test.ts has the cases that need none.
import { createPublicKey, generateKeyPairSync, sign } from 'node:crypto';
import { cpSync, readdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { p256 } from '@noble/curves/nist.js';
import { afterAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { Client } from '../../src/client/index.js';
import { verify } from '../../src/verify/index.js';
import { filesWith } from '../support/files-with.js';
import { expectSound, payloadOf, standIn, TOKEN, tempFolder } from '../support/logs.js';
import { cluster, hasPostgres } from '../support/postgres.js';
import { MAIN, spawnServer, spawnTreering, start, whenServing } from '../support/process.js';
import { awsEnv, has, moto, SOON, softHsm, vault } from './services.js';

for (const [name, isInstalled] of Object.entries({ ...has, PostgreSQL: hasPostgres })) {
  if (!isInstalled) console.warn(`Skipping the tests with ${name}: docs/development.md says how to install it.`);
}

const [hsm, transit, kms] = await Promise.all([has.SoftHSM && softHsm(), has.Vault && vault(), has.moto && moto()]);
const RUNNING = [hsm, transit, kms].filter(Boolean);
afterAll(() => Promise.all(RUNNING.map((service) => service.stop())));

const ENV = Object.assign({ TREERING_TOKEN: TOKEN }, ...RUNNING.map(({ env }) => env));
const SECRETS = RUNNING.flatMap(({ secrets }) => secrets);
const ending = (code, message) => ({ code, stderr: expect.stringMatching(message) });

/** Every command and every server of these tests passes through here. */
function withoutSecrets(result) {
  for (const secret of SECRETS) expect(result.stdout + result.stderr).not.toContain(secret);
  return result;
}

const treering = (args, env = {}) => spawnTreering(args, { env: { ...ENV, ...env } }).then(withoutSecrets);
const failedStart = (data, flags, env = {}) => treering(['serve', '--data', data, '--port', '0', ...flags], env);

let entries = 0;
async function serve(data, flags = [], env = {}) {
  const server = await spawnServer(data, flags, { env: { ...ENV, ...env } });
  onTestFinished(() => server.stop().then(withoutSecrets));
  const headers = { authorization: `Bearer ${TOKEN}` };
  const post = () => fetch(`${server.url}/v1/entries`, { method: 'POST', headers, body: `{"n":${entries++}}` });
  const client = new Client({ url: server.url, token: TOKEN });
  const statusOf = async (path) => (await fetch(server.url + path)).status;
  return {
    ...{ ...server, post, client, statusOf },
    /** Adds an entry, and gives the `kid` of its verified head. */
    append: async () => payloadOf((await client.append({ n: entries++ })).proof.rootSignature, 0).kid,
    async checkpoint(policy = '') {
      const { noteKeys } = await (await fetch(`${server.url}/v1/info`)).json();
      const note = await (await fetch(`${server.url}/checkpoint`)).text();
      return verify(note, { policy: policy || noteKeys[0] });
    },
  };
}

async function rotate(data, flags, env = {}) {
  const { code, stdout, stderr } = await treering(['keys', 'rotate', '--data', data, '--json', ...flags], env);
  expect(code, stderr).toBe(0);
  return JSON.parse(stdout).kid;
}

/** Expects 503 between `fail` and `mend`, and then a log that recovers unasked with all that it had. */
async function expectRecovery(server, data, fail, mend) {
  await server.append();
  const size = Number((await server.client.head()).treeSize);
  await fail();
  try {
    await vi.waitUntil(async () => (await server.post()).status === 503, { timeout: 30_000, interval: 100 });
    expect([await server.statusOf('/readyz'), await server.statusOf('/v1/entries/0')]).toEqual([503, 200]);
  } finally {
    await mend();
  }
  await vi.waitUntil(async () => (await server.statusOf('/readyz')) === 200, SOON);
  expect((await server.post()).status).toBe(201);
  // The client holds the new head to the one that it had seen.
  const after = Number((await server.client.head()).treeSize);
  expect(after).toBeGreaterThan(size);
  await expectSound(data, after);
}

const pausing = (pid) => [() => process.kill(pid, 'SIGSTOP'), () => process.kill(pid, 'SIGCONT')];

for (const [name, service] of Object.entries({ SoftHSM: hsm, Vault: transit, moto: kms })) {
  test.skipIf(!service)(`${name} signs for a log, which remembers it and refuses another key`, async () => {
    const data = tempFolder();
    const note = await service.newKey('note', 'Ed25519');
    const first = await serve(data, [
      '--signer',
      await service.newKey('head'),
      ...(note ? ['--note-signer', note] : []),
    ]);
    const kid = await first.append();
    expect((await first.stop()).code).toBe(0);
    const wrong = await service.newKey('wrong');
    expect(await failedStart(data, ['--signer', wrong])).toMatchObject(ending(2, /does not hold a key of this log/));

    const second = await serve(data);
    expect(await second.append()).toBe(kid);
    expect((await second.checkpoint()).treeSize).toBe('2');
    expect(filesWith(data, 'PRIVATE KEY', ...SECRETS)).toEqual(note ? [] : ['keys/note.pem']);
  });

  test.skipIf(!service || service === kms)(`${name} cosigns for a witness`, async () => {
    const [data, folder] = [tempFolder(), tempFolder()];
    const log = await serve(data, ['--note-signer', await service.newKey('witnessed', 'Ed25519')]);
    const [vkey] = (await (await fetch(`${log.url}/v1/info`)).json()).noteKeys;
    await log.stop();
    const args = [MAIN, 'witness', '--data', folder, '--name', 'w.example', '--vkey', vkey, '--port', '0', '--json'];
    const env = { ...ENV, TREERING_WITNESS_SIGNER: await service.newKey('witness', 'Ed25519') };
    const witness = await whenServing(start(process.execPath, args, { env }));
    onTestFinished(() => witness.stop().then(withoutSecrets));
    const policy = `log ${vkey}\nwitness w ${witness.verifierKey} ${witness.url}\nquorum w\n`;
    writeFileSync(join(data, 'policy'), policy);
    const server = await serve(data, ['--policy', join(data, 'policy')]);
    await server.append();
    await vi.waitFor(async () => expect(await server.checkpoint(policy)).toMatchObject({ treeSize: '1' }), SOON);
    expect(filesWith(folder, 'PRIVATE KEY', ...SECRETS)).toEqual([]);
  });
}

test.skipIf(RUNNING.length < 3)(
  'a log rotates between all three and a file, in every direction, while it runs',
  async () => {
    const data = tempFolder();
    const server = await serve(data);
    await server.append();
    // Starting from a file, this order takes each of the twelve steps between the four places once.
    const file = undefined;
    for (const [i, service] of [hsm, transit, kms, file, transit, hsm, kms, transit, file, kms, hsm, file].entries()) {
      const kid = await rotate(data, service ? ['--signer', await service.newKey(`step-${i}`)] : []);
      expect(await server.append()).toBe(kid);
      expect(payloadOf((await server.client.keys()).keys.at(-1).retirement).treeSize).toBe(String(i + 1));
    }
    await expectSound(data, 13);
  },
);

test.skipIf(!hsm || !transit || !hasPostgres)(
  'servers on PostgreSQL with folders of their own follow a rotation',
  async () => {
    const postgres = await cluster();
    onTestFinished(() => postgres.remove());
    const env = { TREERING_DATABASE: postgres.url };
    const [a, b, c] = [tempFolder(), tempFolder(), tempFolder()];
    const flags = ['--signer', await hsm.newKey('shared'), '--note-signer', await transit.newKey('shared', 'Ed25519')];
    // The log begins in SQLite, so that its signers must survive a migration.
    await (await serve(a, flags)).stop();
    expect(await treering(['migrate', '--data', a, '--to', postgres.url])).toMatchObject({ code: 0 });
    cpSync(join(a, 'keys'), join(b, 'keys'), { recursive: true });
    const servers = [await serve(a, [], env), await serve(b, [], env), await serve(c, [...flags, '--new-guard'], env)];
    for (const service of [transit, hsm]) {
      const kid = await rotate(a, ['--signer', await service.newKey('shared-next')], env);
      for (const server of servers) expect(await server.append()).toBe(kid);
    }
    for (const folder of [a, b, c]) expect(filesWith(folder, 'PRIVATE KEY', ...SECRETS)).toEqual([]);
    const records = JSON.stringify(await postgres.sql('SELECT * FROM treering.records'));
    for (const text of [...SECRETS, hsm.module, hsm.pinFile]) expect(records).not.toContain(text);

    // With the note key outside, the folders share no secret under which the database could carry a key file.
    const back = await treering(['keys', 'rotate', '--data', a], env);
    expect(back).toMatchObject(ending(0, /Copy that file to every server/));
    const kid = await servers[0].append();
    expect((await servers[1].post()).status).toBe(503);
    cpSync(join(a, `keys/es256-${kid}.pem`), join(b, `keys/es256-${kid}.pem`));
    expect(await servers[1].append()).toBe(kid);
    expect((await servers[1].checkpoint()).treeSize).toBe('8');
    await expectSound(a, 8, postgres.url);
  },
);

describe.skipIf(!hsm)('PKCS #11', () => {
  const uri = (path, query = `pin-value=${hsm.pin}`) =>
    `pkcs11:token=my%20log;${path}?module-path=${hsm.module}&${query}`;
  const childrenOf = ({ child: { pid } }) =>
    readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').split(' ').filter(Boolean).map(Number);

  test('a PIN in the URI serves a rotation within the token, but is not remembered', async () => {
    const data = tempFolder();
    for (const name of ['pin-1', 'pin-2']) await hsm.newKey(name);
    const server = await serve(data, ['--signer', uri('object=pin-1')]);
    const kid = await rotate(data, ['--signer', uri('id=%70in-2')]);
    expect(await server.append()).toBe(kid);
    await server.stop();
    expect(filesWith(data, hsm.pin)).toEqual([]);
    expect(await failedStart(data, [])).toMatchObject(ending(2, /give the token's PIN/));
    expect(await (await serve(data, [], { TREERING_PKCS11_PIN: hsm.pin })).append()).toBe(kid);
  });

  test('each mistake in a URI is named', async () => {
    await hsm.newKey('rsa', 'rsa:2048');
    await hsm.newKey('p384', 'EC:secp384r1');
    for (const id of ['a', 'b']) await hsm.newKey('twin', 'P-256', id);
    for (const [signer, code, message] of [
      [uri('object=twin', `pin-value=${hsm.pin}0`), 2, /refuses the PIN \(CKR_PIN_INCORRECT\)/],
      [uri('object=twin', `pin-source=${hsm.pin}`), 2, /file that pin-source names \(ENOENT\)/],
      [uri('object=twin', 'pin-source=/'), 2, /must name a regular file/],
      [uri('object=none'), 2, /no such private key/],
      [uri('object=twin'), 2, /several such private keys/],
      [uri('object=rsa'), 2, /not an elliptic-curve key/],
      [uri('object=p384'), 2, /neither P-256 nor Ed25519/],
      [uri('object=twin;slot-id=99'), 3, /no such token is present/],
      [uri('object=twin').replace(hsm.module, hsm.pinFile), 2, /cannot load the PKCS #11 library/],
    ])
      expect(await failedStart(tempFolder(), ['--signer', signer])).toMatchObject(ending(code, message));
    const slot = BigInt(
      /\((0x[\da-f]+)\).*\n.*my log/.exec((await hsm.tool('pkcs11-tool', '--module', hsm.module, '-L')).stdout)[1],
    );
    await (await serve(tempFolder(), ['--signer', uri(`slot-id=${slot};object=twin;id=b`)])).append();
  });

  test('a log recovers when the token comes back, and when the library hangs or crashes', async () => {
    const data = tempFolder();
    const server = await serve(data, ['--signer', await hsm.newKey('faults')]);
    const crash = () => process.kill(childrenOf(server)[0], 'SIGKILL');
    const unplug = () => [renameSync(hsm.tokens, `${hsm.tokens}.away`), crash()];
    await expectRecovery(server, data, unplug, () => renameSync(`${hsm.tokens}.away`, hsm.tokens));
    await expectRecovery(server, data, pausing(childrenOf(server)[0])[0], () => {});
    // Ctrl-C reaches the library's process too, which must outlast the server's last commit and no more.
    const [library] = childrenOf(server);
    process.kill(library, 'SIGINT');
    expect((await server.post()).status).toBe(201);
    expect((await server.stop()).code).toBe(0);
  });

  test('a PIN that the token has refused is not tried again, and a new one in the file is', async () => {
    const own = await softHsm();
    onTestFinished(own.stop);
    const data = tempFolder();
    const server = await serve(data, ['--signer', await own.newKey('head')], own.env);
    const changePin = (from, to) =>
      own.tool('pkcs11-tool', '--module', own.module, '--change-pin', '--pin', from, '--new-pin', to);
    async function refuse() {
      await changePin(own.pin, 'second-pin');
      process.kill(childrenOf(server)[0], 'SIGKILL');
      await vi.waitUntil(async () => (await (await server.post()).text()).includes('CKR_PIN_INCORRECT'), SOON);
      // If the server tried the refused PIN again, it would now get in.
      await changePin('second-pin', own.pin);
      for (let i = 0; i < 3; i++) expect((await server.post()).status).toBe(503);
    }
    await expectRecovery(server, data, refuse, async () => {
      await changePin(own.pin, 'third-pin');
      writeFileSync(own.pinFile, 'third-pin');
    });
  });
});

describe.skipIf(!transit)('Vault', () => {
  test('a log recovers after Vault was silent, sealed and throttled, and keeps its version of a key', async () => {
    const data = tempFolder();
    const server = await serve(data, ['--signer', await transit.newKey('faults')]);
    const kid = await server.append();
    await transit.cli('write', '-f', 'logs/transit/keys/faults/rotate');
    await expectRecovery(server, data, ...pausing(transit.child.pid));
    await expectRecovery(server, data, () => transit.cli('operator', 'seal'), transit.unseal);
    const quota = 'sys/quotas/rate-limit/tight';
    const throttle = () => transit.cli('write', quota, 'path=logs/transit', 'rate=1', 'interval=1h');
    await expectRecovery(server, data, throttle, () => transit.cli('delete', quota));
    expect(server.output.stderr).toMatch(/no answer within.*Vault is sealed.*answers 429/s);
    await server.stop();
    const restarted = await serve(data, ['--signer', 'hashivault://faults']);
    expect(await restarted.append()).toBe(kid);
    expect(await rotate(data, ['--signer', 'hashivault://faults'])).toBe(await restarted.append());
  });

  test('a private CA is trusted through VAULT_CACERT, and a token file is read anew', async () => {
    const own = await vault({ isTls: true });
    onTestFinished(own.stop);
    const [data, file] = [tempFolder(), join(own.folder, '.vault-token')];
    const flags = ['--signer', await own.newKey('head')];
    const env = { ...own.env, VAULT_TOKEN: '' };
    expect(await failedStart(data, flags, env)).toMatchObject(ending(2, /403.*set VAULT_TOKEN/));
    writeFileSync(file, `${own.env.VAULT_TOKEN}\n`);
    expect(await failedStart(data, flags, { ...env, VAULT_CACERT: '' })).toMatchObject(ending(2, /check VAULT_CACERT/));
    const aes = ['--signer', await own.newKey('aes', 'aes256-gcm96')];
    expect(await failedStart(data, aes, env)).toMatchObject(ending(2, /aes256-gcm96 has no public key/));
    const revoke = () => own.cli('token', 'revoke', own.env.VAULT_TOKEN);
    await expectRecovery(await serve(data, flags, env), data, revoke, async () =>
      writeFileSync(file, await own.newToken()),
    );
  });

  test("a standby's redirect is followed", async () => {
    const standby = await standIn((_request, path) => Response.redirect(transit.env.VAULT_ADDR + path, 307));
    const server = await serve(tempFolder(), ['--signer', await transit.newKey('standby')], { VAULT_ADDR: standby });
    expect((await server.post()).status).toBe(201);
  });
});

describe.skipIf(!kms)('AWS KMS', () => {
  test('a log keeps its key when the alias moves, and recovers after silence', async () => {
    const data = tempFolder();
    const [first, second] = [await kms.newKey(), await kms.newKey()].map((uri) => uri.split('/').at(-1));
    await kms.call('CreateAlias', { AliasName: 'alias/log', TargetKeyId: first });
    const created = await serve(data, ['--signer', 'awskms:///alias/log']);
    const kid = await created.append();
    await created.stop();
    await kms.call('UpdateAlias', { AliasName: 'alias/log', TargetKeyId: second });
    const server = await serve(data);
    expect(await server.append()).toBe(kid);
    await expectRecovery(server, data, ...pausing(kms.child.pid));
  });

  test('a missing package, a missing key and a key of another type are named', async () => {
    const flags = ['--signer', await kms.newKey('rsa', 'RSA_2048')];
    expect(await failedStart(tempFolder(), flags)).toMatchObject(ending(2, /expected a key of type P-256, got rsa/));
    expect(await failedStart(tempFolder(), flags, { NODE_PATH: '' })).toMatchObject(
      ending(2, /"npm install @aws-sdk\/client-kms"/),
    );
    expect(await failedStart(tempFolder(), ['--signer', 'awskms:///alias/none'])).toMatchObject(
      ending(2, /NotFoundException/),
    );
  });

  // moto has no Ed25519, no quota and no true DIGEST, so this stand-in follows the API reference behind the real SDK.
  test('Ed25519, a notice of more than 4,096 bytes and throttling work as the API reference says', async () => {
    const arn = (last) => `arn:aws:kms:eu-west-1:111122223333:key/1234abcd-12ab-34cd-56ef-1234567890a${last}`;
    const pem = { privateKeyEncoding: { type: 'pkcs8', format: 'pem' } };
    const scalar = p256.utils.randomSecretKey();
    const edwards = generateKeyPairSync('ed25519', pem).privateKey;
    const spki = {
      [arn(0)]: Buffer.concat([
        Buffer.from('3059301306072a8648ce3d020106082a8648ce3d030107034200', 'hex'),
        p256.getPublicKey(scalar, false),
      ]),
      [arn(1)]: createPublicKey(edwards).export({ type: 'spki', format: 'der' }),
    };
    let isThrottled = false;
    const refusal = (type) => Response.json({ __type: type, message: 'refused' }, { status: 400 });
    const url = await standIn(async (request) => {
      const { KeyId, Message = '', MessageType, SigningAlgorithm } = await request.json();
      if (isThrottled) return refusal('ThrottlingException');
      if (request.headers.get('x-amz-target') === 'TrentService.GetPublicKey')
        return Response.json({ KeyId, KeyUsage: 'SIGN_VERIFY', PublicKey: spki[KeyId].toString('base64') });
      const message = Buffer.from(Message, 'base64');
      const allowed = KeyId === arn(0) ? /^ECDSA_SHA_256 (RAW|DIGEST)$/ : /^ED25519_SHA_512 RAW$/;
      if (message.length > 4096 || !allowed.test(`${SigningAlgorithm} ${MessageType}`))
        return refusal('ValidationException');
      const signature =
        KeyId === arn(0)
          ? p256.sign(message, scalar, { format: 'der', prehash: MessageType === 'RAW', lowS: false })
          : sign(null, message, edwards);
      return Response.json({ KeyId, SigningAlgorithm, Signature: Buffer.from(signature).toString('base64') });
    });
    const data = tempFolder();
    const flags = ['--signer', `awskms:///${arn(0)}`, '--note-signer', `awskms:///${arn(1)}`];
    isThrottled = true;
    expect(await failedStart(data, flags, awsEnv(url))).toMatchObject(ending(3, /ThrottlingException/));
    isThrottled = false;
    const server = await serve(data, flags, awsEnv(url));
    writeFileSync(join(data, 'rules.json'), JSON.stringify({ schema: { description: 'x'.repeat(5000) } }));
    expect(await treering(['rules', 'set', join(data, 'rules.json'), '--data', data])).toMatchObject({ code: 0 });
    expect((await server.checkpoint()).treeSize).toBe('1');
    await expectRecovery(
      server,
      data,
      () => (isThrottled = true),
      () => (isThrottled = false),
    );
    expect(readdirSync(join(data, 'keys')).filter((name) => name.endsWith('.pem'))).toEqual([]);
  });
});
