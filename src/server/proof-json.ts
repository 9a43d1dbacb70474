import type { InclusionProof } from '../formats/hcs27/proofs.js';

/**
 * Writes a proof that this log made as JSON.stringify would, and adds a newline. The proof's strings are all hex, base64
 * or decimal, so this can skip the search for characters to escape, which is most of JSON.stringify's cost.
 */
export function inclusionProofJson(proof: InclusionProof): string {
  const { leafHash, leafIndex, treeSize, path, rootHash, rootSignature } = proof;
  if (rootSignature === undefined) return `${JSON.stringify(proof)}\n`;
  const hashes = path.length === 0 ? '' : `"${path.join('","')}"`;
  return `{"leafHash":"${leafHash}","leafIndex":"${leafIndex}","treeSize":"${treeSize}","path":[${hashes}],"rootHash":"${rootHash}","rootSignature":"${rootSignature}","treeVersion":1}\n`;
}
