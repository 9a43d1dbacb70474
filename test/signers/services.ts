// SoftHSM, Vault and moto, each started for one test file on loopback. Each service has the same interface: `env` for a
// Treering process, `newKey(name, type)` for a key's URI, `secrets` that must never show, and `stop`.
import { execFile } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { promisify } from 'node:util';
import { vi } from 'vitest';
import { freePort } from '../support/logs.js';
import { ROOT, start } from '../support/process.js';

const PEERS = `${ROOT}test/signers/peers`;
const MODULE = ['/usr/lib', '/usr/lib64', '/usr/local/lib']
  .map((lib) => `${lib}/softhsm/libsofthsm2.so`)
  .find(existsSync);
const onPath = (name) => process.env.PATH.split(delimiter).some((folder) => existsSync(join(folder, name)));

export const has = {
  SoftHSM:
    Boolean(MODULE) && onPath('pkcs11-tool') && existsSync(`${PEERS}/node_modules/pkcs11js/build/Release/pkcs11.node`),
  Vault: onPath('vault'),
  moto: existsSync(`${PEERS}/.venv`) && existsSync(`${PEERS}/node_modules/@aws-sdk/client-kms`),
};

export const SOON = { timeout: 60_000, interval: 100 };

function scratch() {
  const folder = mkdtempSync(join(tmpdir(), 'treering-signer-'));
  return { folder, remove: () => rmSync(folder, { recursive: true, force: true }) };
}

const answers = (url) =>
  fetch(url).then(
    () => true,
    () => false,
  );

export async function softHsm() {
  const { folder, remove } = scratch();
  const [pin, tokens, pinFile] = ['pin-738291', join(folder, 'tokens'), join(folder, 'pin')];
  const env = { SOFTHSM2_CONF: join(folder, 'softhsm2.conf'), NODE_PATH: `${PEERS}/node_modules` };
  mkdirSync(tokens);
  writeFileSync(env.SOFTHSM2_CONF, `directories.tokendir = ${tokens}\n`);
  writeFileSync(pinFile, `${pin}\n`);
  const tool = (name, ...args) => promisify(execFile)(name, args, { env: { ...process.env, ...env } });
  await tool('softhsm2-util', '--init-token', '--free', '--label', 'my log', '--pin', pin, '--so-pin', 'so-pin');
  const pkcs11Tool = (...args) =>
    tool('pkcs11-tool', '--module', MODULE, '--token-label', 'my log', '--pin', pin, ...args);
  return {
    ...{ env, pin, pinFile, tokens, tool, pkcs11Tool, module: MODULE, secrets: [pin], stop: remove },
    async newKey(name, type = 'P-256', id = name) {
      const keyType = { 'P-256': 'EC:prime256v1', Ed25519: 'EC:edwards25519' }[type] ?? type;
      await pkcs11Tool('--keypairgen', '--key-type', keyType, '--label', name, '--id', Buffer.from(id).toString('hex'));
      return `pkcs11:token=my%20log;object=${name}?module-path=${MODULE}&pin-source=file:${pinFile}`;
    },
  };
}

/** Treering gets a token with no more than the policy of docs/signers.md. The engine is not at its default path. */
export async function vault({ isTls = false } = {}) {
  const { folder, remove } = scratch();
  const address = `127.0.0.1:${await freePort()}`;
  const tls = isTls ? ['-dev-tls', `-dev-tls-cert-dir=${folder}`] : ['-dev'];
  const base = {
    HOME: folder,
    VAULT_ADDR: `${isTls ? 'https' : 'http'}://${address}`,
    VAULT_CACERT: isTls ? join(folder, 'vault-ca.pem') : '',
    VAULT_NAMESPACE: '',
  };
  const flags = [...tls, '-dev-no-store-token', '-dev-root-token-id=root', `-dev-listen-address=${address}`];
  const server = start('vault', ['server', ...flags], { env: { HOME: folder } });
  await vi.waitUntil(() => server.output.stdout.includes('Root Token'), SOON);
  const cli = async (...args) =>
    (await promisify(execFile)('vault', args, { env: { ...process.env, ...base, VAULT_TOKEN: 'root' } })).stdout;
  await cli('secrets', 'enable', '-path=logs/transit', 'transit');
  const rules =
    'path "logs/transit/keys/*" { capabilities = ["read"] } path "logs/transit/sign/*" { capabilities = ["update"] }';
  writeFileSync(join(folder, 'policy.hcl'), rules);
  await cli('policy', 'write', 'treering', join(folder, 'policy.hcl'));
  const newToken = () => cli('token', 'create', '-policy=treering', '-no-default-policy', '-field=token');
  const token = await newToken();
  return {
    ...{ cli, newToken, folder, child: server.child, secrets: [token] },
    env: { ...base, VAULT_TOKEN: token, TRANSIT_SECRET_ENGINE_PATH: 'logs/transit' },
    unseal: () => cli('operator', 'unseal', /Unseal Key: (\S+)/.exec(server.output.stdout)[1]),
    async newKey(name, type = 'P-256') {
      await cli(
        'write',
        `logs/transit/keys/${name}`,
        `type=${{ 'P-256': 'ecdsa-p256', Ed25519: 'ed25519' }[type] ?? type}`,
      );
      return `hashivault://${name}`;
    },
    stop: () => server.stop('SIGKILL').then(remove),
  };
}

/** With these variables, the SDK has nowhere to go but `url`: no files, no instance metadata, no real credentials. */
export const awsEnv = (url) => ({
  NODE_PATH: `${PEERS}/node_modules`,
  AWS_ENDPOINT_URL: url,
  AWS_ENDPOINT_URL_KMS: url,
  AWS_IGNORE_CONFIGURED_ENDPOINT_URLS: 'false',
  AWS_REGION: 'eu-west-1',
  AWS_ACCESS_KEY_ID: 'dummy',
  AWS_SECRET_ACCESS_KEY: 'dummy-secret-key',
  AWS_SESSION_TOKEN: 'dummy-session-token',
  AWS_PROFILE: undefined,
  AWS_CONFIG_FILE: '/dev/null',
  AWS_SHARED_CREDENTIALS_FILE: '/dev/null',
  AWS_EC2_METADATA_DISABLED: 'true',
  // The SDK gives notice on Node 20 that its later versions will need Node 22.
  AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED: 'true',
});

export async function moto() {
  const port = await freePort();
  const url = `http://127.0.0.1:${port}`;
  const server = start(`${PEERS}/.venv/bin/python`, ['-m', 'moto.server', '-H', '127.0.0.1', '-p', String(port)], {
    env: awsEnv(url),
  });
  await vi.waitUntil(() => answers(`${url}/moto-api/`), SOON);
  async function call(operation, input) {
    const headers = {
      'x-amz-target': `TrentService.${operation}`,
      'content-type': 'application/x-amz-json-1.1',
      authorization: 'AWS4-HMAC-SHA256 Credential=dummy/20260101/eu-west-1/kms/aws4_request, Signature=0',
    };
    const response = await fetch(url, { method: 'POST', headers, body: JSON.stringify(input) });
    if (!response.ok) throw new Error(await response.text());
    return response.json().catch(() => undefined);
  }
  return {
    ...{ url, call, child: server.child, env: awsEnv(url), secrets: ['dummy-secret-key', 'dummy-session-token'] },
    /** Gives undefined for Ed25519, which moto does not have. */
    async newKey(_name, type = 'P-256') {
      if (type === 'Ed25519') return;
      const KeySpec = type === 'P-256' ? 'ECC_NIST_P256' : type;
      return `awskms:///${(await call('CreateKey', { KeyUsage: 'SIGN_VERIFY', KeySpec })).KeyMetadata.Arn}`;
    },
    stop: () => server.stop('SIGKILL'),
  };
}
