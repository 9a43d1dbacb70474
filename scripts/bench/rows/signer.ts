// Batches with the head key in a signer that takes 30 ms, beside batches with the key in a file.
import { generateKeyPairSync, sign } from 'node:crypto';
import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { json } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { alternate, describe, report, sample } from '../measure.js';
import { startTreering, startTreeringWith } from '../servers.js';

const SIGNER_MS = 30;

export async function signer(): Promise<void> {
  const vault = slowVault();
  await once(vault.listen(0, '127.0.0.1'), 'listening');
  const env = {
    TREERING_SIGNER: 'hashivault://head',
    VAULT_ADDR: `http://127.0.0.1:${(vault.address() as AddressInfo).port}`,
    VAULT_TOKEN: 'none',
  };
  try {
    for (const clients of [4, 16]) {
      const [slow, file] = await alternate([
        () => sample(startTreeringWith(env), { mode: 'batch' }, clients),
        () => sample(startTreering(), { mode: 'batch' }, clients),
      ]);
      report(
        `Batches of 1,000, ${clients} clients, with a signer that takes ${SIGNER_MS} ms`,
        describe(slow),
        `Key in a file: ${describe(file)}`,
        slow.rate / file.rate,
        { atLeast: 0.7 },
      );
    }
  } finally {
    vault.close();
  }
}

/** Answers as Vault's transit engine does. Like a service far away, it lets requests overlap. */
function slowVault(): Server {
  const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const key = { type: 'ecdsa-p256', keys: { 1: { public_key: publicKey.export({ type: 'spki', format: 'pem' }) } } };
  return createServer(async (request, response) => {
    if (request.method === 'GET') return response.end(JSON.stringify({ data: key }));
    const [body] = await Promise.all([json(request), sleep(SIGNER_MS)]);
    const signature = sign('sha256', Buffer.from((body as { input: string }).input, 'base64'), privateKey);
    response.end(JSON.stringify({ data: { signature: `vault:v1:${signature.toString('base64')}` } }));
  });
}
