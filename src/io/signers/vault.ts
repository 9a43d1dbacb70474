// The transit engine of HashiCorp Vault. Two routes of its HTTP API are all that is needed, so there is no package.
import { createPublicKey, type KeyObject } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { z } from 'zod';
import { messageOf } from '../../errors.js';
import { fromDer, type KeyVersion, malformedUri, outage, refusal, type SignerUri } from './service.js';

const MAX_ANSWER_BYTES = 1024 * 1024;
/** A replica answers 412 while it lags, and a quota answers 429. A sealed Vault answers 503. */
const isTransientStatus = (status: number): boolean => status === 412 || status === 429 || status >= 500;

const KeyAnswer = z.object({ data: z.object({ type: z.string(), keys: z.record(z.string(), z.unknown()) }) });
const Version = z.object({ public_key: z.string().min(1) });
const SignAnswer = z.object({ data: z.object({ signature: z.string().regex(/^vault:v\d+:/) }) });
const Errors = z.object({ errors: z.array(z.string()) });

export function readVaultUri(text: string): SignerUri {
  const key = /^hashivault:\/\/(\w(?:[\w.-]*\w)?)$/.exec(text)?.[1];
  if (!key)
    throw malformedUri('expected hashivault://KEY, with the address in VAULT_ADDR and the token in VAULT_TOKEN');
  const uri: SignerUri = { text, keyName: text, versions: (signal) => versionsOf(uri, key, signal) };
  return uri;
}

async function versionsOf(uri: SignerUri, key: string, signal: AbortSignal): Promise<KeyVersion[]> {
  const { type, keys } = (await ask(`keys/${key}`, undefined, KeyAnswer, signal)).data;
  const isEd25519 = type === 'ed25519';
  const versions = Object.entries(keys).map(([number, version]): KeyVersion => {
    const text = Version.safeParse(version).data?.public_key;
    if (!text) throw refusal(`this key of type ${type} has no public key`);
    return {
      uri,
      publicKey: isEd25519 ? ed25519KeyOf(text) : createPublicKey(text),
      async sign(data, signal) {
        // Naming the version keeps a rotation inside Vault from changing the key that signs.
        const body = { input: Buffer.from(data).toString('base64'), key_version: Number(number) };
        const { signature } = (await ask(`sign/${key}`, body, SignAnswer, signal)).data;
        const bytes = Buffer.from(signature.split(':')[2], 'base64');
        return isEd25519 ? bytes : fromDer(bytes);
      },
    };
  });
  if (versions.length === 0) throw refusal('the key has no version');
  // An object lists its integer keys in ascending order.
  return versions.reverse();
}

function ed25519KeyOf(base64: string): KeyObject {
  const x = Buffer.from(base64, 'base64').toString('base64url');
  return createPublicKey({ key: { kty: 'OKP', crv: 'Ed25519', x }, format: 'jwk' });
}

async function ask<T>(path: string, body: object | undefined, Answer: z.ZodType<T>, signal: AbortSignal): Promise<T> {
  const { VAULT_NAMESPACE, TRANSIT_SECRET_ENGINE_PATH } = process.env;
  const route = `${(TRANSIT_SECRET_ENGINE_PATH || 'transit').replace(/^\/+|\/+$/g, '')}/${path}`;
  const url = new URL(`${address()}/v1/${route}`);
  const token = readToken();
  const headers = {
    // Vault Proxy can be set to refuse requests without this header.
    'x-vault-request': 'true',
    ...(token && { 'x-vault-token': token }),
    ...(VAULT_NAMESPACE && { 'x-vault-namespace': VAULT_NAMESPACE }),
  };
  const request = { method: body ? 'POST' : 'GET', body: body && JSON.stringify(body), headers, signal };
  const { status, json } = await exchange(await fetchForVault(), url, request);
  if (status === 200) {
    const answer = Answer.safeParse(json);
    if (answer.success) return answer.data;
    throw refusal("the answer from VAULT_ADDR is not that of Vault's transit engine");
  }
  const said = (Errors.safeParse(json).data?.errors ?? []).join('; ');
  const words = (token ? said.replaceAll(token, '…') : said).replace(/\s+/g, ' ').trim().slice(0, 300);
  const reason = `Vault answers ${status} for ${route}${words && ` (${words})`}`;
  if (isTransientStatus(status)) throw outage(reason);
  if (status === 403) throw refusal(`${reason}; ${token ? "check the token's policy and expiry" : 'set VAULT_TOKEN'}`);
  throw refusal(status === 404 ? `${reason}; check the key's name and TRANSIT_SECRET_ENGINE_PATH` : reason);
}

/** Follows one redirect, with which a standby names the active node, unless that would leave TLS. */
async function exchange(
  send: typeof fetch,
  url: URL,
  request: RequestInit,
): Promise<{ status: number; json: unknown }> {
  try {
    let response = await send(url, { ...request, redirect: 'manual' });
    const next = response.status === 307 && new URL(response.headers.get('location') ?? '', url);
    if (next && [url.protocol, 'https:'].includes(next.protocol)) {
      await response.body?.cancel();
      response = await send(next, { ...request, redirect: 'manual' });
    }
    return { status: response.status, json: await jsonOf(response) };
  } catch (error) {
    // `fetch` says only "fetch failed", and gives the reason as the cause.
    const cause = ((error as Error).cause ?? error) as NodeJS.ErrnoException;
    const reason = `Vault cannot be reached (${messageOf(cause) || cause.code})`;
    throw /CERT|SIGNATURE/.test(cause.code ?? '') ? refusal(`${reason}; check VAULT_CACERT`) : outage(reason);
  }
}

/** Gives undefined for a body that is too large or is not JSON, such as a load balancer's error page. */
async function jsonOf({ body }: Response): Promise<unknown> {
  const chunks: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of body ?? []) {
    size += chunk.length;
    if (size > MAX_ANSWER_BYTES) return;
    chunks.push(chunk);
  }
  try {
    return JSON.parse(Buffer.concat(chunks).toString());
  } catch {
    return;
  }
}

function address(): string {
  const text = process.env.VAULT_ADDR?.trim() ?? '';
  if (/^https?:\/\/[^@?#]+$/.test(text) && URL.canParse(text)) return text.replace(/\/+$/, '');
  throw refusal("set VAULT_ADDR to Vault's URL, such as https://vault.example.com:8200");
}

/** The file is read for each request, since Vault Agent replaces it before its token expires. */
function readToken(): string {
  const file = join(homedir(), '.vault-token');
  const token = (process.env.VAULT_TOKEN || (existsSync(file) ? readFileSync(file, 'utf8') : '')).trim();
  // `fetch` would quote the whole token in its error.
  if (/[^!-~]/.test(token)) throw refusal('the Vault token holds a space or a character that is not ASCII');
  return token;
}

let withOwnTls: { pems: string; send: typeof fetch } | undefined;

/** Returns a `fetch` that uses the certificates that Vault's variables name, as their files now are. */
async function fetchForVault(): Promise<typeof fetch> {
  const [ca, cert, key] = ['VAULT_CACERT', 'VAULT_CLIENT_CERT', 'VAULT_CLIENT_KEY'].map((variable) => {
    const file = process.env[variable];
    try {
      return file ? readFileSync(file, 'utf8') : undefined;
    } catch (error) {
      throw refusal(`cannot read the file that ${variable} names (${(error as NodeJS.ErrnoException).code})`);
    }
  });
  if (ca === undefined && cert === undefined) return fetch;
  const pems = [ca, cert, key].join();
  if (withOwnTls?.pems !== pems) {
    const undici = await import('undici');
    const dispatcher = new undici.Agent({ connect: { ca, cert, key } });
    const send = (url: URL, init: object): unknown => undici.fetch(url, { ...init, dispatcher });
    withOwnTls = { pems, send: send as typeof fetch };
  }
  return withOwnTls.send;
}
