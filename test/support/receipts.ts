// Takes COSE receipts apart and builds them by hand, with none of the product's code.
import { createPublicKey, sign, verify } from 'node:crypto';
import { decode, encode, Tagged } from 'cborg';
import { generateKey, signerOf } from '../../src/log/keys/signer.js';

export const SIZE_LABEL = -1953654117;

const read = (bytes) => decode(bytes, { useMaps: true, tags: Tagged.preserve(18) });
const toBeSigned = (protectedBytes, root) => encode(['Signature1', protectedBytes, new Uint8Array(0), root]);

export function partsOf(receipt) {
  const [protectedBytes, unprotected, payload, signature] = read(new Uint8Array(receipt)).value;
  const [[label, [proof]]] = unprotected.get(396);
  return { protectedBytes, header: read(protectedBytes), unprotected, label, proof: read(proof), payload, signature };
}

export function assembled({
  protectedBytes,
  label,
  proof,
  encoded = [encode(proof)],
  more = [],
  payload = null,
  signature,
}) {
  const unprotected = new Map([[396, new Map([[label, encoded]])], ...more]);
  return encode(new Tagged(18, [protectedBytes, unprotected, payload, signature]));
}

export function isSigned({ protectedBytes, signature }, root, jwk) {
  const key = createPublicKey({ key: jwk, format: 'jwk' });
  return verify('sha256', toBeSigned(protectedBytes, root), { key, dsaEncoding: 'ieee-p1363' }, signature);
}

/** The parts of a receipt in which `key` signs `root`, with these parameters beside alg and vds. */
export function signedParts(key, root, parameters = []) {
  const protectedBytes = encode(new Map([[1, -7], [395, 1], ...parameters]));
  const signature = sign('sha256', toBeSigned(protectedBytes, root), { key, dsaEncoding: 'ieee-p1363' });
  return { protectedBytes, signature };
}

export const pathOf = (proof) => (proof.path ?? proof.consistencyPath).map((hash) => Buffer.from(hash, 'base64'));

/** A signer that counts the receipts that it is asked to sign, and passes each of their signatures through `answer`. */
export function watchedSigner() {
  const { publicKey, sign: honest } = signerOf(generateKey());
  const signer = {
    publicKey,
    receipts: 0,
    answer: async (signature) => signature,
    async sign(data) {
      if (!Buffer.from(data).includes('Signature1')) return honest(data);
      signer.receipts++;
      return signer.answer(await honest(data));
    },
  };
  return signer;
}
