import { VerificationError } from '../errors.js';
import { readInclusionProof } from '../formats/hcs27/proofs.js';
import { splitLines } from '../formats/json/lines.js';
import { checkInclusion } from '../formats/merkle/check.js';
import { Frontier } from '../formats/merkle/frontier.js';
import { hashLeaf } from '../formats/merkle/hash.js';
import { checkExtends, type SizedRoot } from './timeline.js';
import type { Transport } from './transport.js';

/** Fetches between 1 and `limit` entries from `start`, which the log must hold. Nothing vouches for them yet. */
export async function fetchPage(
  transport: Transport,
  start: bigint | number,
  limit: bigint | number,
): Promise<Uint8Array[]> {
  const entries = splitLines((await transport.request(`v1/entries?start=${start}&limit=${limit}`)).body);
  if (entries.length > 0 && entries.length <= limit) return entries;
  throw new VerificationError('format', `asked for ${limit} entries from ${start}, and got ${entries.length}`);
}

/** Up to `limit` entries of a trusted tree, from an index within it. */
export async function verifiedPage(
  transport: Transport,
  tree: SizedRoot,
  start: bigint,
  limit: bigint,
): Promise<Uint8Array[]> {
  if (tree.treeSize > Number.MAX_SAFE_INTEGER)
    throw new VerificationError('format', 'the tree is larger than 2^53 - 1');
  const left = tree.treeSize - start;
  const entries = await fetchPage(transport, start, limit < left ? limit : left);
  const { leafHash, path } = readInclusionProof(await transport.json(`v1/proofs/inclusion/${start}/${tree.treeSize}`));
  checkInclusion({ ...tree, leafIndex: start, leafHash, path });
  // The first entry's path gives all that comes before the page. With the page, that is a tree which the log must extend.
  const frontier = Frontier.before(Number(start), Number(tree.treeSize), path);
  for (const entry of entries) frontier.append(hashLeaf(entry));
  await checkExtends(transport, { treeSize: BigInt(frontier.size), root: frontier.root() }, tree);
  return entries;
}
