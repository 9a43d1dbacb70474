import { hex } from '@scure/base';
import { quote, TreeringError } from '../../errors.js';
import { sha256 } from '../merkle/hash.js';

export interface BlockHeader {
  /** The block's hash in hex, in the reversed byte order that block explorers show. */
  hash: string;
  /** The root in the header's own byte order, which is also the order of a Bitcoin attestation's message. */
  merkleRoot: Uint8Array;
  /** Seconds since 1970 */
  time: number;
}

/**
 * Parses the 80 bytes of a Bitcoin block header, given in hex. The proof of work is checked against the header's own
 * target, which catches only copying mistakes. The caller must trust the header's source that the block is on the
 * chain.
 */
export function readBlockHeader(text: string): BlockHeader {
  if (!/^[0-9a-f]{160}$/i.test(text.trim())) {
    throw new TreeringError('invalid_argument', `expected a block header of 160 hex digits, got ${quote(text.trim())}`);
  }
  const bytes = hex.decode(text.trim().toLowerCase());
  const view = new DataView(bytes.buffer, bytes.byteOffset);
  const hash = hex.encode(sha256(sha256(bytes)).reverse());
  const target = BigInt(view.getUint32(72, true) & 0x7fffff) << BigInt(8 * (bytes[75] - 3));
  if (BigInt(`0x${hash}`) > target)
    throw new TreeringError('invalid_argument', 'the block header does not meet its own proof of work');
  return { hash, merkleRoot: bytes.subarray(36, 68), time: view.getUint32(68, true) };
}
