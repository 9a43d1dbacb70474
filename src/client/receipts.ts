// Fetches COSE receipts (RFC 9942), and holds each to the same key and history as the heads that a client has seen.
import { TreeringError, VerificationError } from '../errors.js';
import { type CoseReceipt, MAX_RECEIPT_BYTES, readReceipt } from '../formats/cose/receipt.js';
import { readRoot } from '../formats/hcs27/encoding.js';
import { decodeHead } from '../formats/hcs27/head.js';
import type { Jwks } from '../formats/hcs27/keys.js';
import { type Head, readHead } from '../formats/hcs27/proofs.js';
import type { Inclusion } from '../formats/merkle/check.js';
import { verifyConsistencyReceipt, verifyInclusionReceipt } from '../verify/receipt.js';
import { Trust, type TrustOptions } from '../verify/trust.js';
import type { SizedRoot } from './compare.js';
import { checkExtends } from './prover.js';
import type { Transport } from './transport.js';

/** The parts of a `Client` that are needed here. */
interface Source {
  transport: Transport;
  head(): Promise<Head>;
  keys(): Promise<Jwks>;
}

/** Fetches the receipt of a leaf that the log has already proved to have. */
export function fetchInclusionReceipt(
  source: Source,
  { leafIndex, leafHash }: Pick<Inclusion, 'leafIndex' | 'leafHash'>,
): Promise<Uint8Array> {
  return fetchVerified(source, `inclusion/${leafIndex}`, async (receipt, signer) => {
    const verified = await verifyInclusionReceipt(receipt, leafHash, await Trust.from(signer));
    if (verified.leafIndex === String(leafIndex)) return verified.rootHash;
    throw new VerificationError('entry', `asked for a receipt of entry ${leafIndex}, and got one of another entry`);
  });
}

/** Fetches the receipt from a tree that the log has already proved to extend. */
export function fetchConsistencyReceipt(source: Source, { treeSize, root }: SizedRoot): Promise<Uint8Array> {
  return fetchVerified(source, `consistency/${treeSize}`, async (receipt, signer) => {
    const trust = await Trust.from({ ...signer, root, size: treeSize });
    return (await verifyConsistencyReceipt(receipt, trust)).newRootHash;
  });
}

/** `verify` checks the receipt's proof and signature, and returns the root that was signed. */
async function fetchVerified(
  source: Source,
  path: string,
  verify: (receipt: CoseReceipt, signer: TrustOptions) => Promise<string>,
): Promise<Uint8Array> {
  const { transport } = source;
  const found = await transport.poll(async () => {
    const { body } = await transport.request(`v1/receipts/${path}`, { maxBytes: MAX_RECEIPT_BYTES, mustExist: true });
    const receipt = readReceipt(body);
    const { kid, treeSize } = receipt.claims;
    if (treeSize === undefined) throw new VerificationError('format', "the receipt does not sign its tree's size");
    const head = await source.head();
    const signer = decodeHead(head.rootSignature);
    // The two answers may come from before and after a rotation, or from servers of which one lags behind.
    return kid === signer.kid && treeSize <= BigInt(head.treeSize) && { body, receipt, treeSize, head, signer };
  });
  if (!found)
    throw new TreeringError('pending', "the log's latest head is smaller than its receipt, or has another key");
  const { body, receipt, treeSize, head, signer } = found;
  const root = readRoot(await verify(receipt, { keys: await source.keys(), origin: signer.origin }));
  if (receipt.claims.raid !== signer.raid)
    throw new VerificationError('origin', 'the receipt was signed for another log than the head was');
  await checkExtends(transport, { treeSize, root }, readHead(head));
  return body;
}
