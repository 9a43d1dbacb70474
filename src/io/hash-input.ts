import { createHash } from 'node:crypto';
import type { Input } from './input.js';

export interface HashedInput {
  digest: Uint8Array;
  /** The whole input, if it is no longer than `keepBytes`. */
  content?: Uint8Array | undefined;
}

/** Hashes an input of any size as a stream, byte for byte. `onChunk` gets the length of each part that was read. */
export async function hashInput(
  { chunks }: Input,
  algorithm: string,
  keepBytes = 0,
  onChunk?: (bytes: number) => void,
): Promise<HashedInput> {
  const hash = createHash(algorithm);
  let content: Uint8Array | undefined = new Uint8Array(0);
  for await (const chunk of chunks) {
    hash.update(chunk);
    onChunk?.(chunk.length);
    content = content && content.length + chunk.length <= keepBytes ? Buffer.concat([content, chunk]) : undefined;
  }
  return { digest: hash.digest(), content };
}
