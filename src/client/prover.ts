// Gets consistency proofs from a log's /v1 routes.
import { TreeringError, VerificationError } from '../errors.js';
import { readConsistencyProof, readInclusionProof } from '../formats/hcs27/proofs.js';
import { Frontier } from '../formats/merkle/frontier.js';
import { sameHash } from '../formats/merkle/hash.js';
import { evidentPrefix, type Prefix, provedPrefix, type SizedRoot } from './compare.js';
import type { Transport } from './transport.js';

/** Finds the root that the signed tree `larger` had at the size of `smaller`, with a checked proof. */
export async function fetchPrefix(transport: Transport, smaller: SizedRoot, larger: SizedRoot): Promise<Prefix> {
  const evident = evidentPrefix(smaller.treeSize, larger);
  if (evident) return evident;
  const sizes = `${smaller.treeSize}/${larger.treeSize}`;
  const { oldRoot, path } = readConsistencyProof(
    await transport.json(`v1/proofs/consistency/${sizes}`, { mustExist: true }),
  );
  // A forked log may label its own path with our root. The next leaf's inclusion path gives away the real one.
  const prefix =
    provedPrefix(smaller, larger, path, oldRoot) ??
    provedPrefix(smaller, larger, path, await rootBeforeLeaf(transport, smaller.treeSize, larger.treeSize));
  if (prefix) return prefix;
  throw new VerificationError('consistency', `its path does not lead to the signed root of size ${larger.treeSize}`);
}

async function rootBeforeLeaf(transport: Transport, index: bigint, size: bigint): Promise<Uint8Array | undefined> {
  try {
    const { path } = readInclusionProof(await transport.json(`v1/proofs/inclusion/${index}/${size}`));
    return Frontier.before(Number(index), Number(size), path).root();
  } catch (error) {
    if (!(error instanceof TreeringError)) throw error;
  }
}

/** Checks that a tree which has no signature of its own is a prefix of a signed one, and returns the path that proves it. */
export async function checkExtends(
  transport: Transport,
  unsigned: SizedRoot,
  signed: SizedRoot,
): Promise<Uint8Array[]> {
  if (unsigned.treeSize > signed.treeSize) {
    const sizes = `size ${signed.treeSize} so far, which does not cover size ${unsigned.treeSize}`;
    throw new TreeringError('pending', `the log has shown a head of ${sizes}`);
  }
  const { oldRoot, path } = await fetchPrefix(transport, unsigned, signed);
  if (sameHash(oldRoot, unsigned.root)) return path;
  throw new VerificationError(
    'consistency',
    `the tree that the log signed has another root at size ${unsigned.treeSize}`,
  );
}
