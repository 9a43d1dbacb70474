import { hex } from '@scure/base';
import { TreeringError, VerificationError } from '../errors.js';
import { HASH_SIZE, sameHash } from '../formats/merkle/hash.js';
import type { BlockHeader } from '../formats/opentimestamps/bitcoin.js';
import { type OtsFile, TAGS } from '../formats/opentimestamps/codec.js';
import { claimsOf } from '../formats/opentimestamps/tree.js';

export interface VerifiedTimestamp {
  kind: 'opentimestamps';
  /** The height that the proof states. It is checked only if the block was looked up by height: a header has none. */
  height: number;
  blockHash: string;
  /** The block's own time, in seconds since 1970 */
  time: number;
  /**
   * What was stamped: the file's hash (`digest`), or its 32 bytes themselves (`root`), as one TrackForge document says.
   */
  stamped: 'digest' | 'root';
}

/** The hash of the timestamped file, and its content as `root` if that is 32 bytes. */
export interface Stamped {
  digest: Uint8Array;
  root?: Uint8Array;
}

/** Checks that a proof is of a file, and says in which of the two ways. */
export function expectStamped(proof: OtsFile, file: Stamped): VerifiedTimestamp['stamped'] {
  if (sameHash(file.digest, proof.digest)) return 'digest';
  if (file.root?.length === HASH_SIZE && sameHash(file.root, proof.digest)) return 'root';
  throw new VerificationError(
    'entry',
    `the file hashes to ${hex.encode(file.digest)}, and the proof is of ${hex.encode(proof.digest)}`,
  );
}

/** Verifies a timestamp. `headerAt` returns the block at a height, from a source that the user trusts. */
export async function verifyTimestamp(
  proof: OtsFile,
  file: Stamped,
  headerAt: (height: number) => Promise<BlockHeader>,
): Promise<VerifiedTimestamp> {
  const stamped = expectStamped(proof, file);
  const claims = claimsOf(proof.timestamp, proof.digest);
  const inBitcoin = claims.filter(({ tag }) => tag === TAGS.bitcoin);
  // One valid attestation is enough, and the earliest proves the most. Each height costs a request, so at most 20 are
  // tried.
  const heights = [...new Set(inBitcoin.map(({ height }) => height as number))].sort((a, b) => a - b).slice(0, 20);
  let lookupError: unknown;
  for (const height of heights) {
    try {
      const { hash, merkleRoot, time } = await headerAt(height);
      const isInBlock = inBitcoin.some((claim) => claim.height === height && sameHash(claim.message, merkleRoot));
      if (isInBlock) return { kind: 'opentimestamps', height, blockHash: hash, time, stamped };
    } catch (error) {
      lookupError ??= error;
    }
  }
  if (lookupError) throw lookupError;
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
