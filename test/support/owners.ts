// Owners who sign with plain `jose`, as docs/owners.md tells a stranger to.
import canonicalize from 'canonicalize';
import { CompactSign, exportJWK, exportPKCS8, generateKeyPair } from 'jose';

export async function plainOwner(alg = 'ES256') {
  const { privateKey, publicKey } = await generateKeyPair(alg, { extractable: true });
  return {
    jwk: await exportJWK(publicKey),
    privateJwk: await exportJWK(privateKey),
    pem: await exportPKCS8(privateKey),
    async sign(entry, header = {}) {
      const payload = new TextEncoder().encode(canonicalize(entry));
      const jws = await new CompactSign(payload).setProtectedHeader({ alg, ...header }).sign(privateKey);
      const [encodedHeader, , signature] = jws.split('.');
      return { ...entry, signature: `${encodedHeader}..${signature}` };
    },
  };
}

export const owning = (name, match, ...owners) => ({ name, match, keys: owners.map(({ jwk }) => jwk) });
export const acmeRules = (...owners) => ({ owners: [owning('acme', { '/name': '@acme/*' }, ...owners)] });

export const P256_ORDER = 0xffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551n;

/** The entry with its signature's bytes replaced by what `change` makes of them. */
export function withSignatureBytes(entry, change) {
  const [header, , signature] = entry.signature.split('.');
  return { ...entry, signature: `${header}..${change(Buffer.from(signature, 'base64url')).toString('base64url')}` };
}

/** The entry with (r, n − s) in place of (r, s). */
export const flipped = (entry) =>
  withSignatureBytes(entry, (bytes) => {
    const s = P256_ORDER - BigInt(`0x${bytes.toString('hex', 32)}`);
    return Buffer.concat([bytes.subarray(0, 32), Buffer.from(s.toString(16).padStart(64, '0'), 'hex')]);
  });
