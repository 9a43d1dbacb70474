// The files in which owners keep their private keys.
import { createPrivateKey, createPublicKey, generateKeyPairSync, type KeyObject } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { about, messageOf, naming, TreeringError } from '../errors.js';
import type { PublicKey } from '../formats/hcs27/keys.js';
import { parseJson } from '../formats/json/parse.js';
import { decodeUtf8, toUtf8 } from '../formats/json/text.js';
import { readOwnerKey } from '../formats/rules/owner-keys.js';
import { EntrySigner } from '../formats/rules/sign-entry.js';
import { syncPath } from '../io/files.js';
import { bytesOf, type Input } from '../io/input.js';

export const ALGORITHMS = ['ES256', 'Ed25519'] as const;

/** Writes a new private key that only its owner can read, and returns the public JWK. It never replaces a file. */
export function generateOwnerKey(path: string, algorithm: (typeof ALGORITHMS)[number]): PublicKey {
  if (path === '-') throw new TreeringError('invalid_argument', 'name a file for the private key');
  // The key goes through PEM, because Node 20 can deadlock when it exports a freshly generated KeyObject as a JWK.
  const publicKeyEncoding = { type: 'spki', format: 'pem' } as const;
  const privateKeyEncoding = { type: 'pkcs8', format: 'pem' } as const;
  const { privateKey } =
    algorithm === 'ES256'
      ? generateKeyPairSync('ec', { namedCurve: 'P-256', publicKeyEncoding, privateKeyEncoding })
      : generateKeyPairSync('ed25519', { publicKeyEncoding, privateKeyEncoding });
  try {
    writeFileSync(path, privateKey, { flag: 'wx', mode: 0o600, flush: true });
  } catch (error) {
    const exists = (error as NodeJS.ErrnoException).code === 'EEXIST';
    const reason = exists
      ? 'it exists; "treering keys public" prints the JWK of a key that you have'
      : messageOf(error);
    throw new TreeringError('invalid_argument', `cannot write a new key to ${path}: ${reason}`);
  }
  syncPath(dirname(path));
  return publicJwkOf(createPublicKey(privateKey).export({ format: 'jwk' }));
}

/** Reads a private or a public key, and returns the public JWK. */
export async function readPublicJwk(input: Input): Promise<PublicKey> {
  const jwk = await readJwk(input, createPublicKey, 'a public or an unencrypted private key');
  return naming(input.name, () => publicJwkOf(jwk));
}

export async function readEntrySigner(input: Input): Promise<EntrySigner> {
  const jwk = await readJwk(input, createPrivateKey, 'an unencrypted private key');
  return EntrySigner.from(jwk).catch((error) => Promise.reject(about(input.name, error)));
}

function publicJwkOf(given: PublicKey): PublicKey {
  const { jwk, thumbprint } = readOwnerKey(given);
  return { ...jwk, kid: thumbprint };
}

async function readJwk(
  input: Input,
  create: (key: string | { key: never; format: 'jwk' }) => KeyObject,
  expected: string,
): Promise<PublicKey> {
  const bytes = await bytesOf(input);
  try {
    const text = decodeUtf8(toUtf8(bytes)).trim();
    const key = create(text.startsWith('{') ? { key: parseJson(text) as never, format: 'jwk' } : text);
    return key.export({ format: 'jwk' });
  } catch (cause) {
    // The parser's message stays out of ours, since it may quote the key.
    const message = `${input.name} is not ${expected} of P-256 or Ed25519, in PEM or JWK form`;
    throw new TreeringError('invalid_argument', message, { cause });
  }
}
