import { sha256 } from '../formats/merkle/hash.js';

/** A file up to this size could be taken for a part of a proof: a root, or two hashes in hex. */
export const SMALL_FILE_BYTES = 128;

/** What a verifier needs of a file that may be too large for memory. */
export interface FileDigest {
  sha256: Uint8Array;
  /** The whole file. It is present at least if the file has no more than `SMALL_FILE_BYTES`. */
  content?: Uint8Array | undefined;
}

export function fileDigestOf(content: Uint8Array): FileDigest {
  return { sha256: sha256(content), content };
}
