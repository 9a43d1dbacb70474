// Verifies COSE receipts (RFC 9942). A receipt holds neither a leaf hash nor a root, so the verifier starts from the
// user's entry or old root, follows the path, and checks the signature on the root at which it arrives.
import { VerificationError, wrongCall } from '../errors.js';
import { type ConsistencyPath, type CoseReceipt, type InclusionPath, readReceipt } from '../formats/cose/receipt.js';
import { checkClaims, type ReceiptSignature, signerOf } from '../formats/cose/signature.js';
import { toBase64, toHex } from '../formats/hcs27/encoding.js';
import { newRootAfter, rootAbove } from '../formats/merkle/check.js';
import { HASH_SIZE, hashLeaf } from '../formats/merkle/hash.js';
import { type Trust, UnfitTrustError } from './trust.js';

export interface VerifiedInclusionReceipt {
  kind: 'inclusion-receipt';
  leafHash: string;
  rootHash: string;
  /** Present, with `treeSize`, only if the size was signed or was given with a trusted root. Treering always signs it. */
  leafIndex?: string;
  treeSize?: string;
  /** Present when keys were given */
  signature?: ReceiptSignature;
  /** Present when `owner` was given: the RFC 7638 thumbprint of the key that signed the entry. */
  signedBy?: string;
}

export interface VerifiedConsistencyReceipt {
  kind: 'consistency-receipt';
  oldRootHash: string;
  newRootHash: string;
  /** Present only if the new size was signed, or this one was given with the old root. */
  oldTreeSize?: string;
  /** Present only if it was signed. Treering always signs it. */
  newTreeSize?: string;
  signature: ReceiptSignature;
}

/** Verifies a receipt of inclusion for the bytes of a leaf or, without them, a receipt of consistency. */
export async function verifyReceipt(
  bytes: Uint8Array,
  trust: Trust,
  leaf: Uint8Array | undefined,
): Promise<VerifiedInclusionReceipt | VerifiedConsistencyReceipt> {
  const receipt = readGivenReceipt(bytes);
  if (leaf) {
    if (receipt.inclusions.length === 0) throw wrongCall('an entry can be checked only against an inclusion proof');
    return verifyInclusionReceipt(receipt, hashLeaf(leaf), trust);
  }
  if (receipt.consistencies.length === 0)
    throw wrongCall('a COSE receipt does not hold the hash of its entry: give the entry (--entry, --file or --leaf)');
  return verifyConsistencyReceipt(receipt, trust);
}

/** A receipt that is cut short, or of a kind that Treering cannot check, has not been shown to be false. */
export function readGivenReceipt(bytes: Uint8Array): CoseReceipt {
  try {
    return readReceipt(bytes);
  } catch (error) {
    throw error instanceof VerificationError ? wrongCall(`cannot read this COSE receipt: ${error.message}`) : error;
  }
}

export function verifyInclusionReceipt(
  receipt: CoseReceipt,
  leafHash: Uint8Array,
  trust: Trust,
): Promise<VerifiedInclusionReceipt> {
  return firstThatHolds(receipt.inclusions, async (proof: InclusionPath) => {
    const { treeSize, leafIndex } = proof;
    expectSignedSize(receipt, treeSize);
    const root = rootAbove({ ...proof, leafHash });
    trust.checkRoot({ treeSize, root });
    expectPayload(receipt, root, 'the entry');
    const signature = trust.demandsSignature
      ? await checkSignature(receipt, { treeSize, root }, trust, 'the entry')
      : undefined;
    const isSizeKnown = (signature && receipt.claims.treeSize !== undefined) || trust.hasSize;
    return {
      kind: 'inclusion-receipt',
      ...(isSizeKnown && { leafIndex: String(leafIndex), treeSize: String(treeSize) }),
      leafHash: toHex(leafHash),
      rootHash: toBase64(root),
      signature,
    };
  });
}

/** The trusted root is the old one. Only the signature says that the new one is the log's, so keys are needed too. */
export function verifyConsistencyReceipt(receipt: CoseReceipt, trust: Trust): Promise<VerifiedConsistencyReceipt> {
  const oldRoot = trust.root;
  if (oldRoot?.length !== HASH_SIZE || !trust.demandsSignature) {
    throw wrongCall(
      "a COSE receipt of consistency holds neither root: give the old root (--root) and the log's keys (--keys)",
    );
  }
  return firstThatHolds(receipt.consistencies, async (proof: ConsistencyPath) => {
    const { oldSize, newSize } = proof;
    expectSignedSize(receipt, newSize);
    trust.checkRoot({ treeSize: oldSize, root: oldRoot });
    const newRoot = newRootAfter({ ...proof, oldRoot });
    expectPayload(receipt, newRoot, 'the old root');
    // With the size of the new tree, the path leads to only one place in it, and that place gives the old size.
    const isSizeSigned = receipt.claims.treeSize !== undefined;
    return {
      kind: 'consistency-receipt',
      ...((isSizeSigned || trust.hasSize) && { oldTreeSize: String(oldSize) }),
      oldRootHash: toBase64(oldRoot),
      ...(isSizeSigned && { newTreeSize: String(newSize) }),
      newRootHash: toBase64(newRoot),
      signature: await checkSignature(receipt, { treeSize: newSize, root: newRoot }, trust, 'the old root'),
    };
  });
}

/** A receipt may have proofs for several entries or old trees. If none holds, the first one's failure is thrown. */
async function firstThatHolds<Proof, Result>(
  proofs: Proof[],
  verify: (proof: Proof) => Promise<Result>,
): Promise<Result> {
  let failure: VerificationError | undefined;
  for (const proof of proofs) {
    try {
      return await verify(proof);
    } catch (error) {
      if (!(error instanceof VerificationError)) throw error;
      failure ??= error;
    }
  }
  throw failure ?? new VerificationError('format', 'the receipt holds the other kind of proof');
}

function expectSignedSize({ claims: { treeSize } }: CoseReceipt, sizeInProof: bigint): void {
  if (treeSize !== undefined && treeSize !== sizeInProof)
    throw new VerificationError('head', `the signed size is ${treeSize}, not ${sizeInProof}`);
}

/** `start` names what the user gave, from which the path has led to `root`. */
function expectPayload({ payload }: CoseReceipt, root: Uint8Array, start: string): void {
  if (payload && toHex(payload) !== toHex(root))
    throw new VerificationError('head', `${start} and the path do not lead to the root in the receipt's payload`);
}

async function checkSignature(
  receipt: CoseReceipt,
  tree: { treeSize: bigint; root: Uint8Array },
  trust: Trust,
  start: string,
): Promise<ReceiptSignature> {
  const { keys, policy, origin } = trust.signers;
  if (policy || !keys)
    throw new UnfitTrustError(
      'key',
      'a C2SP key or policy cannot vouch for a COSE receipt; give only a JWKS',
      '--keys',
    );
  const kid = await signerOf(receipt, tree, keys);
  if (kid !== undefined) return checkClaims(receipt, kid, origin);
  throw new VerificationError(
    'signature',
    `${start} and the path lead to a root that no trusted key signed in this receipt; either the receipt is not of ${start} that was given, or it was changed`,
  );
}
