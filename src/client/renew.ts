// Gets a proof again under the log's current key. The old signature is not checked, since its key may be revoked.
import { TreeringError, VerificationError } from '../errors.js';
import { toBase64, toHex } from '../formats/hcs27/encoding.js';
import { type InclusionProof, readInclusionProof } from '../formats/hcs27/proofs.js';
import { isJsonObject, type JsonObject } from '../formats/json/parse.js';
import { checkInclusion } from '../formats/merkle/check.js';
import type { Client } from './client.js';

const FORGED = 'so the old proof was forged, or the log has forked';

/**
 * Returns an inclusion proof, a receipt or a seal with a new proof in place of the old, and all its other members as they
 * were. `proof` is the new proof by itself.
 */
export async function renewProof(client: Client, old: unknown): Promise<{ renewed: object; proof: InclusionProof }> {
  if (isJsonObject(old) && isJsonObject(old.proof)) {
    const { renewed, proof } = await renewInclusion(client, old.proof);
    return { renewed: { ...old, proof: renewed }, proof };
  }
  return renewInclusion(client, old);
}

async function renewInclusion(client: Client, old: unknown): Promise<{ renewed: object; proof: InclusionProof }> {
  if (!isJsonObject(old) || !('leafHash' in old)) {
    throw new TreeringError(
      'invalid_argument',
      'only an inclusion proof in JSON or a seal can be renewed; for a head or a consistency proof use --from, and fetch anything else from the log again',
    );
  }
  const claim = readInclusionProof(old);
  checkInclusion(claim);
  // An anchor speaks of the proof's own tree, so that tree is kept.
  const isAnchored = old.anchor !== undefined;
  const proof = await client.inclusionProof(claim.leafIndex, isAnchored ? claim.treeSize : undefined);
  if (proof.leafHash !== toHex(claim.leafHash))
    throw new VerificationError('entry', `the log has another entry at index ${claim.leafIndex}, ${FORGED}`);
  if (isAnchored && proof.rootHash !== toBase64(claim.root))
    throw new VerificationError('root', `the log has another root at size ${claim.treeSize}, ${FORGED}`);
  const { rootSignature: _signature, signedHead: _head, signedHeadPath: _path, ...kept }: JsonObject = old;
  return { renewed: { ...kept, ...proof }, proof };
}
