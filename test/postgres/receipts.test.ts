import { afterAll, describe, expect, test } from 'vitest';
import { rotateKey } from '../../src/log/keys/rotate.js';
import { DataFolder } from '../../src/log/open/data-folder.js';
import { copyOf, storeOf, tempFolder, tempServer } from '../support/logs.js';
import { cluster, hasPostgres } from '../support/postgres.js';
import { isSigned, partsOf, watchedSigner } from '../support/receipts.js';
import { numbered, treeOf } from '../support/reference.js';

const postgres = hasPostgres ? await cluster() : undefined;
afterAll(() => postgres?.remove());

const tree = treeOf(numbered(10));
const receiptFrom = async ({ get }, leaf) => partsOf(await (await get(`/v1/receipts/inclusion/${leaf}`)).arrayBuffer());

describe.skipIf(!hasPostgres)('COSE receipts on PostgreSQL', () => {
  test('any server gives the receipt of a write at once, and each signs a head once', async () => {
    const [database, data, signer] = [await postgres.newDatabase(), tempFolder(), watchedSigner()];
    const servers = [
      await tempServer({}, { data, database, signer }),
      await tempServer({}, { data, database, signer }),
    ];
    for (let n = 0; n < 10; n++) {
      const { proof } = await servers[n % 2].log.append({ n });
      const asked = [...servers, ...servers, ...servers].map((server) => receiptFrom(server, proof.leafHash));
      for (const parts of await Promise.all(asked))
        expect(isSigned(parts, tree.root(n + 1), signer.publicKey)).toBe(true);
    }
    expect(signer.receipts).toBe(20);
  });

  test('after a rotation on another server, a receipt is by a key that the log lists', async () => {
    const [database, data] = [await postgres.newDatabase(), tempFolder()];
    const first = await tempServer({}, { data, database });
    const second = await tempServer({}, { data: copyOf(data), database });
    await first.log.append({ n: 0 });
    await rotateKey(storeOf(first.log), new DataFolder(data).keys);
    const parts = await receiptFrom(second, 0);
    const { keys } = await (await first.get('/.well-known/jwks.json')).json();
    expect(keys.map((key) => isSigned(parts, tree.root(1), key))).toEqual([false, true]);
  });
});
