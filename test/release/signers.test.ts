// Logs and witnesses of the release move to outside signers, and the release never signs in a signer's place.
import { webcrypto } from 'node:crypto';
import { expect, test } from 'vitest';
import { tempFolder } from '../support/logs.js';
import { buildRelease, current } from '../support/release.js';
import { standInVault } from '../support/stand-in-vault.js';

const release = await buildRelease();

test("a program's own signer opens the log that it made with the release", async () => {
  const pair = await webcrypto.subtle.generateKey({ name: 'ECDSA', namedCurve: 'P-256' }, false, ['sign']);
  const signer = {
    publicKey: await webcrypto.subtle.exportKey('jwk', pair.publicKey),
    sign: async (bytes) =>
      new Uint8Array(await webcrypto.subtle.sign({ name: 'ECDSA', hash: 'SHA-256' }, pair.privateKey, bytes)),
  };
  const { verify } = await release.load('./verify');
  const data = tempFolder();
  for (const [n, version] of [release, current, release].entries()) {
    const log = await (await version.load('.')).openLog({ data, signer });
    const { proof } = await log.append({ n }).finally(() => log.close());
    expect(await verify(proof, { keys: { keys: [signer.publicKey] } })).toMatchObject({ leafIndex: String(n) });
  }
});

test("the release's client follows a rotation to a signer, and its server signs again only after one back to a file", async () => {
  await standInVault();
  const data = tempFolder();
  const { token, stop } = await release.serve(data);
  await stop();
  const keys = JSON.parse(await release.output(['keys', 'export', '--data', data]));
  const { Client } = await release.load('./client');
  async function appendWith(version, n) {
    const { url, stop } = await version.serve(data);
    expect((await new Client({ url, token, keys }).append({ n })).proof.leafIndex).toBe(String(n));
    await stop();
  }
  await current.output(['keys', 'rotate', '--data', data, '--signer', 'hashivault://head']);
  await appendWith(current, 0);
  await expect(release.serve(data)).rejects.toThrow(/is missing/);
  await release.output(['check', '--data', data]);
  await current.output(['keys', 'rotate', '--data', data]);
  await appendWith(release, 1);
});

test('the release refuses a witness whose key is in a signer', async () => {
  await standInVault();
  const args = ['witness', '--data', tempFolder(), '--name', 'w.example'];
  await (await current.listen([...args, '--signer', 'hashivault://note'])).stop();
  await expect(release.listen(args)).rejects.toThrow(/use a newer Treering/);
});
