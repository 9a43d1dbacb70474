import type { InclusionProof } from '../formats/hcs27/proofs.js';

/**
 * JSON.stringify for a proof that this log made, and a newline. Its strings are all hex, base64 or decimal, so none
 * needs the search for characters to escape, which is most of the cost.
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
