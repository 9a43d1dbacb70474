import { createPrivateKey, createPublicKey, generateKeyPairSync, sign } from 'node:crypto';
import { vi } from 'vitest';
import { standIn } from './logs.js';

export const VAULT_TOKEN = 'hvs.a-secret-token';

const PEM = { privateKeyEncoding: { type: 'pkcs8', format: 'pem' } };
const newKey = (type) =>
  type === 'ed25519'
    ? generateKeyPairSync('ed25519', PEM).privateKey
    : generateKeyPairSync('ec', { namedCurve: type.replace('ecdsa-p', 'P-'), ...PEM }).privateKey;

/**
 * The two routes of Vault's transit engine that Treering uses, with VAULT_ADDR and VAULT_TOKEN set until the test ends.
 * It has the keys "head" and "note". If `fault(path)` gives a response, that is sent instead. test/signers has the real one.
 */
export async function standInVault() {
  const keys = new Map();
  const vault = {
    /** The text of each message that was signed, other than a probe. */
    signed: [],
    fault: undefined,
    /** Makes a key, or a new version of one. */
    add: (name, type = 'ecdsa-p256', pem = newKey(type)) =>
      keys.set(name, { type, versions: [...(keys.get(name)?.versions ?? []), createPrivateKey(pem)] }),
    remove: (name) => keys.delete(name),
  };
  vault.add('head');
  vault.add('note', 'ed25519');
  const url = await standIn(async (request, path) => {
    const fault = await vault.fault?.(path);
    if (fault) return fault;
    if (request.headers.get('x-vault-token') !== VAULT_TOKEN)
      return Response.json({ errors: ['permission denied'] }, { status: 403 });
    const [, action, name] = /^\/v1\/transit\/(keys|sign)\/(.+)$/.exec(path);
    if (!keys.has(name)) return Response.json({ errors: [] }, { status: 404 });
    const { type, versions } = keys.get(name);
    const publicKeyOf = (key) =>
      type === 'ed25519'
        ? createPublicKey(key).export({ type: 'spki', format: 'der' }).subarray(-32).toString('base64')
        : createPublicKey(key).export({ type: 'spki', format: 'pem' });
    if (action === 'keys') {
      const listed = versions.map((key, i) => [i + 1, { public_key: publicKeyOf(key) }]);
      return Response.json({ data: { type, keys: Object.fromEntries(listed) } });
    }
    const { input, key_version = versions.length } = await request.json();
    const message = Buffer.from(input, 'base64');
    if (message[0] !== 0) vault.signed.push(message.toString());
    const signature = sign(type === 'ed25519' ? null : 'sha256', message, versions[key_version - 1]);
    return Response.json({ data: { signature: `vault:v${key_version}:${signature.toString('base64')}` } });
  });
  vi.stubEnv('VAULT_ADDR', url);
  vi.stubEnv('VAULT_TOKEN', VAULT_TOKEN);
  for (const name of ['NAMESPACE', 'CACERT', 'CLIENT_CERT', 'CLIENT_KEY']) vi.stubEnv(`VAULT_${name}`, undefined);
  vi.stubEnv('TRANSIT_SECRET_ENGINE_PATH', undefined);
  return vault;
}
