import { generateKeyPairSync } from 'node:crypto';
import { CompactSign } from 'jose';
import { base64 } from './reference.js';

/** Signs HCS-27 heads with jose, and none of the product's code. `claims` go into each head's payload. */
export function headSigner(claims = { origin: 'log.example' }, kid = 'one') {
  const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  return {
    keys: { keys: [{ ...publicKey.export({ format: 'jwk' }), kid }] },
    pem: publicKey.export({ type: 'spki', format: 'pem' }),
    privatePem: privateKey.export({ type: 'pkcs8', format: 'pem' }),
    async head(tree, treeSize) {
      const rootHash = base64(tree.root(treeSize));
      const payload = { checkpointFormat: 'c2sp/v1', ...claims, rootHash, timestamp: 1700000000, treeSize };
      const rootSignature = await new CompactSign(Buffer.from(JSON.stringify(payload)))
        .setProtectedHeader({ alg: 'ES256', kid, raid: 'r', timestamp: 1700000000, typ: 'JWT' })
        .sign(privateKey);
      return { treeSize: String(treeSize), rootHash, rootSignature, treeVersion: 1 };
    },
  };
}
