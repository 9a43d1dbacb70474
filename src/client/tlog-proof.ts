import { VerificationError } from '../errors.js';
import { toHex } from '../formats/hcs27/encoding.js';
import { hashLeaf } from '../formats/merkle/hash.js';
import { Client, type ClientOptions } from './client.js';
import { servedNoteKeys } from './served-note-keys.js';
import { TileClient } from './tile-client.js';
import { Transport } from './transport.js';

/**
 * Builds a C2SP tlog-proof from a log's tiles. `leaf` is an index or a leaf hash in hex. The checkpoint must meet
 * `policy` or, without one, be signed by a key that the log itself shows.
 */
export async function fetchTlogProof(leaf: string, options: ClientOptions & { policy?: string }): Promise<string> {
  const policy = options.policy ?? (await servedNoteKeys(new Transport(options)));
  const tiles = new TileClient({ ...options, policy });
  if (leaf.length !== 64) return tiles.tlogProof(leaf);

  // Tiles cannot be searched by hash, so the log's own API gives the index. It is not held to `origin`, which here is
  // the checkpoint's origin: for a named log, that differs from the origin in its heads.
  const { leafIndex } = await new Client({ ...options, origin: undefined }).inclusionProof(leaf);
  if (toHex(hashLeaf(await tiles.entry(leafIndex))) !== leaf.toLowerCase()) {
    throw new VerificationError('entry', `the checkpoint's tree has another entry at index ${leafIndex}`);
  }
  return tiles.tlogProof(leafIndex);
}
