// The checksums of assets. The File Info extension asks for a multihash in hex, and providers also write bare digests.
import { createHash } from 'node:crypto';
import { blake2b, blake2s } from '@noble/hashes/blake2.js';
import { blake3 } from '@noble/hashes/blake3.js';
import { keccak_224, keccak_256, keccak_384, keccak_512 } from '@noble/hashes/sha3.js';
import { hex } from '@scure/base';
import type { JsonObject } from '../formats/json/parse.js';

interface Hasher {
  update(chunk: Uint8Array): unknown;
  digest(): Uint8Array;
}

interface Algorithm {
  name: string;
  /** The digest's length in bytes, which a multihash may cut short. Absent if the function gives any length. */
  size?: number;
  create(size: number): Hasher;
}

/** One way to read a checksum's text. */
export interface Checksum {
  algorithm: Algorithm;
  /** In lower-case hex. */
  digest: string;
  /** The algorithm's code and the digest's length in hex, if the checksum is a multihash. */
  multihashPrefix?: string;
}

/** A shorter digest could match a corrupt file by chance. */
const MIN_DIGEST_BYTES = 4;
const MIN_STRONG_DIGEST_BYTES = 28;
const MAX_TEXT_LENGTH = 300;

/** `file:checksum`, and then the names that it had before STAC 1.0. */
const FIELDS = ['file:checksum', ...['multihash', 'sha3', 'sha2', 'sha1', 'md5'].map((name) => `checksum:${name}`)];

const native = (name: string, size: number): Algorithm => ({ name, size, create: () => createHash(name) });
const shake = (name: string): Algorithm => ({ name, create: (outputLength) => createHash(name, { outputLength }) });
const keccak = (size: number, hash: { create(): Hasher }): Algorithm => ({
  name: `keccak-${8 * size}`,
  size,
  create: () => hash.create(),
});

/** Each length of BLAKE2 is a function of its own, with its own code. Node has only the longest. */
function blake2(name: string, firstCode: number, hash: typeof blake2b | typeof blake2s): [number, Algorithm][] {
  return Array.from({ length: hash.outputLen }, (_, i) => {
    const size = i + 1;
    const create = (): Hasher =>
      size === hash.outputLen ? createHash(`${name}${8 * size}`) : hash.create({ dkLen: size });
    return [firstCode + i, { name: `${name}-${8 * size}`, size, create }];
  });
}

/** The algorithms by their code in the multicodec table. */
const ALGORITHMS = new Map<number, Algorithm>([
  [0x11, native('sha1', 20)],
  [0x12, native('sha256', 32)],
  [0x13, native('sha512', 64)],
  [0x14, native('sha3-512', 64)],
  [0x15, native('sha3-384', 48)],
  [0x16, native('sha3-256', 32)],
  [0x17, native('sha3-224', 28)],
  [0x18, shake('shake128')],
  [0x19, shake('shake256')],
  [0x1a, keccak(28, keccak_224)],
  [0x1b, keccak(32, keccak_256)],
  [0x1c, keccak(48, keccak_384)],
  [0x1d, keccak(64, keccak_512)],
  [0x1e, { name: 'blake3', create: (dkLen) => blake3.create({ dkLen }) }],
  [0x20, native('sha384', 48)],
  [0xd5, native('md5', 16)],
  [0x1013, native('sha224', 28)],
  [0x1014, native('sha512-224', 28)],
  [0x1015, native('sha512-256', 32)],
  ...blake2('blake2b', 0xb201, blake2b),
  ...blake2('blake2s', 0xb241, blake2s),
]);

/** The algorithms of the common checksum tools, the likeliest first. A bare digest may be of any that has its length. */
const COMMON = [0xd5, 0x11, 0x1013, 0x12, 0x20, 0x13, 0x17, 0x16, 0x15, 0x14, 0xb220, 0xb240, 0x1e].map(
  (code) => ALGORITHMS.get(code) as Algorithm,
);

/** The form of the checksums that stamping adds. Only the length of its digest has a meaning. */
export const DEFAULT_CHECKSUM: Checksum = readMultihash(`1220${'00'.repeat(32)}`)[0];

/** The value of an asset's checksum, or undefined if it has none. */
export function statedChecksum(asset: JsonObject): unknown {
  return FIELDS.map((field) => asset[field]).find((value) => value !== undefined && value !== null);
}

/** Returns each way to read a checksum, the likeliest first. A checksum of an unknown kind has none. */
export function readChecksum(value: unknown): Checksum[] {
  if (typeof value !== 'string' || value.length > MAX_TEXT_LENGTH) return [];
  const [, name, digest] = /^(?:([\w-]+):)?((?:[0-9a-f]{2})+)$/.exec(value.trim().toLowerCase()) ?? [];
  if (!digest) return [];
  const plain = (text: string): string => text.replace(/^sha2[-_]/, 'sha').replace(/[-_]/g, '');
  const bare = COMMON.filter(({ size = 32 }) => 2 * size === digest.length).map((algorithm) => ({ algorithm, digest }));
  return name
    ? bare.filter(({ algorithm }) => plain(algorithm.name) === plain(name))
    : [...readMultihash(digest), ...bare];
}

function readMultihash(text: string): Checksum[] {
  // MD5's code is d501 as a varint, and some providers write it as the single byte d5.
  const [, code, length, digest] =
    /^((?:[89a-f].){0,3}[0-7].)((?:[89a-f].)?[0-7].)(.*)$/.exec(text.replace(/^d510(?=.{32}$)/, 'd50110')) ?? [];
  const algorithm = code ? ALGORITHMS.get(readVarint(code)) : undefined;
  if (!algorithm) return [];
  const size = readVarint(length);
  const isWhole = digest.length === 2 * size && size >= MIN_DIGEST_BYTES && size <= (algorithm.size ?? size);
  return isWhole ? [{ algorithm, digest, multihashPrefix: code + length }] : [];
}

function readVarint(text: string): number {
  return Buffer.from(text, 'hex').reduceRight((value, byte) => value * 128 + (byte & 0x7f), 0);
}

/** Whether a publisher could make two files with the same checksum, as with MD5 and SHA-1. */
export function isWeak({ digest }: Checksum): boolean {
  return digest.length < 2 * MIN_STRONG_DIGEST_BYTES;
}

/** Reads a file once, and returns its size and its digest in the form of each checksum. */
export async function digestsOf(
  chunks: AsyncIterable<Uint8Array>,
  checksums: Checksum[],
): Promise<{ size: number; digests: string[] }> {
  const hashers = checksums.map(({ algorithm, digest }) => algorithm.create(digest.length / 2));
  let size = 0;
  for await (const chunk of chunks) {
    size += chunk.length;
    for (const hasher of hashers) hasher.update(chunk);
  }
  return {
    size,
    digests: hashers.map((hasher, i) => hex.encode(hasher.digest()).slice(0, checksums[i].digest.length)),
  };
}
