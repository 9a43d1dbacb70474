// file:checksum of the File Info extension: a multihash in hex.
import { createHash } from 'node:crypto';
import type { Source } from './source.js';

export const FILE_EXTENSION = 'https://stac-extensions.github.io/file/v2.1.0/schema.json';

/** The algorithms by multihash prefix, which is the algorithm's code and the digest's length, in hex. */
const ALGORITHMS = {
  '1220': 'sha256',
  '1340': 'sha512',
  '1620': 'sha3-256',
  '1440': 'sha3-512',
  '1114': 'sha1',
  d50110: 'md5',
};
type Prefix = keyof typeof ALGORITHMS;

export function prefixOf(checksum: unknown): Prefix | undefined {
  return (Object.keys(ALGORITHMS) as Prefix[]).find(
    (prefix) => typeof checksum === 'string' && checksum.toLowerCase().startsWith(prefix),
  );
}

/** MD5 and SHA-1 are weak: a publisher can make two different files with the same checksum. */
export function isWeak(prefix: Prefix): boolean {
  return ['sha1', 'md5'].includes(ALGORITHMS[prefix]);
}

export async function checksumOf(source: Source, location: string, prefix: Prefix = '1220'): Promise<string> {
  const hash = createHash(ALGORITHMS[prefix]);
  for await (const chunk of source.stream(location)) hash.update(chunk);
  return prefix + hash.digest('hex');
}
