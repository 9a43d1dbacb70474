import type { InclusionProof } from '../formats/hcs27/proofs.js';

/**
 * Writes a proof that this log made as JSON.stringify would, and adds a newline. The proof's strings are all hex, base64
 * or decimal, so this can skip the search for characters to escape, which is most of JSON.stringify's cost.
 */
export function inclusionProofJson({
  leafHash,
  leafIndex,
  treeSize,
  path,
  rootHash,
  rootSignature,
}: InclusionProof): string {
  const hashes = path.length === 0 ? '' : `"${path.join('","')}"`;
  const signature = rootSignature === undefined ? '' : `"rootSignature":"${rootSignature}",`;
  return `{"leafHash":"${leafHash}","leafIndex":"${leafIndex}","treeSize":"${treeSize}","path":[${hashes}],"rootHash":"${rootHash}",${signature}"treeVersion":1}\n`;
}
