// Entries that are signed by the code in docs/owners.md, as it stands there.
import canonicalize from 'canonicalize';
import * as jose from 'jose';
import { expect, test } from 'vitest';
import { tempServer } from '../support/logs.js';
import { acmeRules, plainOwner } from '../support/owners.js';
import { blocksOf } from '../support/readme.js';
import { hasPython, python } from './python/run.js';

/** They are enough for both forms of an ECDSA signature to turn up. */
const ENTRIES = Array.from({ length: 30 }, (_, n) => ({ version: n / 7, name: '@acme/äpp', '😀': [1e-7, '\u2028'] }));

async function expectAccepted(owner, signed) {
  const { log, client } = await tempServer();
  await log.setRules(acmeRules(owner));
  await expect(client.append({ ...signed[0], version: -1 })).rejects.toMatchObject({ code: 'not_owner' });
  await client.appendBatch(signed);
  expect(log.size).toBe(1 + ENTRIES.length);
}

test('the log takes entries that jose has signed', async () => {
  const code = blocksOf('docs/owners.md', 'js').find((block) => block.includes("from 'jose'"));
  const body = `${code.replace(/^import .*$/gm, '')}; return signEntry`;
  const signEntry = new Function('canonicalize', '{ CompactSign, importPKCS8 }', body)(canonicalize, jose);
  const owner = await plainOwner();
  await expectAccepted(owner, await Promise.all(ENTRIES.map((entry) => signEntry(entry, owner.pem))));
});

test.skipIf(!hasPython).each(['ES256', 'EdDSA'])(
  'the log takes entries that jwcrypto has signed with %s',
  async (alg) => {
    const owner = await plainOwner(alg);
    const request = { code: blocksOf('docs/owners.md', 'python')[0], pem: owner.pem, alg, entries: ENTRIES };
    await expectAccepted(owner, await python('sign_entries.py', [], JSON.stringify(request)));
  },
);
