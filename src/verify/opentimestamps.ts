import { hex } from '@scure/base';
import { TreeringError, VerificationError } from '../errors.js';
import { sameHash } from '../formats/merkle/hash.js';
import type { BlockHeader } from '../formats/opentimestamps/bitcoin.js';
import { type OtsFile, TAGS } from '../formats/opentimestamps/codec.js';
import { claimsOf } from '../formats/opentimestamps/tree.js';

export interface VerifiedTimestamp {
  kind: 'opentimestamps';
  /** From the proof. A source that was asked for this height vouches for it; a bare header does not. */
  height: number;
  blockHash: string;
  /** The block's own time, in seconds since 1970 */
  time: number;
  /** `digest`: the file's hash was stamped. `root`: its 32 bytes themselves, as one of TrackForge's documents has it. */
  stamped: 'digest' | 'root';
}

/** What is known of the stamped file. `root` is its content, if that is 32 bytes. */
export interface Stamped {
  digest: Uint8Array;
  root?: Uint8Array;
}

/** `headerAt` gives the block at a height, from a source that the user trusts. */
export async function verifyTimestamp(
  proof: OtsFile,
  file: Stamped,
  headerAt: (height: number) => Promise<BlockHeader>,
): Promise<VerifiedTimestamp> {
  const stamped = sameHash(file.digest, proof.digest)
    ? 'digest'
    : file.root && sameHash(file.root, proof.digest)
      ? 'root'
      : undefined;
  if (!stamped) {
    throw new VerificationError(
      'entry',
      `the file hashes to ${hex.encode(file.digest)}, and the proof is of ${hex.encode(proof.digest)}`,
    );
  }
  const claims = claimsOf(proof.timestamp, proof.digest);
  const inBitcoin = claims.filter(({ tag }) => tag === TAGS.bitcoin);
  // One good attestation is enough, and the earliest says the most. Each height costs a request, so they are bounded.
  const heights = [...new Set(inBitcoin.map(({ height }) => height as number))].sort((a, b) => a - b).slice(0, 20);
  let doubt: unknown;
  for (const height of heights) {
    try {
      const { hash, merkleRoot, time } = await headerAt(height);
      const isInBlock = inBitcoin.some((claim) => claim.height === height && sameHash(claim.message, merkleRoot));
      if (isInBlock) return { kind: 'opentimestamps', height, blockHash: hash, time, stamped };
    } catch (error) {
      doubt ??= error;
    }
  }
  if (doubt) throw doubt;
  if (heights.length > 0)
    throw new VerificationError('root', `the proof does not lead to the merkle root of block ${heights.join(' or ')}`);
  if (claims.some(({ tag }) => tag === TAGS.pending)) {
    throw new TreeringError(
      'pending',
      'the timestamp is pending, which proves nothing yet; "treering ots upgrade" completes it after some hours',
    );
  }
  throw new VerificationError('root', 'the proof has no Bitcoin attestation, and none is pending');
}
