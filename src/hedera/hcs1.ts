// Reads an HCS-1 file: a compressed file that is stored in the messages of a topic of its own.
import { brotliDecompressSync } from 'node:zlib';
import { decompress } from 'fzstd';
import { z } from 'zod';
import { VerificationError } from '../errors.js';
import { toHex } from '../formats/hcs27/encoding.js';
import { sha256 } from '../formats/merkle/hash.js';
import type { MirrorNode } from './mirror-node.js';

/** A checkpoint's metadata is a kilobyte or two. */
const MAX_FILE_BYTES = 64 * 1024;
const MAX_PARTS = 128;

const Part = z.object({ o: z.number().int().nonnegative(), c: z.string() });

export interface Hcs1File {
  bytes: Uint8Array;
  /** The consensus timestamp of the message that made the file whole. */
  completedAt: string;
  /** Set if the file has the expected digest, but its topic's keys make it invalid under HCS-1. */
  defect?: VerificationError;
}

/** `pinned` is the file's expected digest. A VerificationError blames the file, and any other error the mirror node. */
export async function readHcs1File(mirror: MirrorNode, topic: string, pinned?: Uint8Array): Promise<Hcs1File> {
  const bad = (reason: string): VerificationError =>
    new VerificationError('format', `the HCS-1 file ${topic} ${reason}`);
  const info = await mirror.topic(topic);
  if (!info) throw bad('does not exist');
  const [, digest, algorithm] = /^([0-9a-f]{64}):(zstd|brotli):base64$/i.exec(info.memo) ?? [];
  if (!digest) throw bad('has no memo of the form <sha256>:<zstd|brotli>:base64');
  if (pinned && toHex(pinned) !== digest.toLowerCase()) throw bad('does not match metadata_digest');
  let defect: VerificationError | undefined;
  if (info.adminKey) defect = bad('has an admin key, which HCS-1 forbids');
  else if (!info.submitKey) defect = bad('has no submit key, which HCS-1 requires');
  if (defect && !pinned) throw defect;

  let file: Uint8Array | undefined;
  const parts = new Map<number, string>();
  let count = 0;
  for await (const { bytes, consensusTimestamp } of mirror.messages(topic)) {
    if (++count > MAX_PARTS) throw bad(`passes the limit of ${MAX_PARTS} messages`);
    const part = partIn(bytes);
    if (!part || parts.has(part.o)) continue;
    parts.set(part.o, part.c);
    file = inflate(joined(parts), algorithm.toLowerCase());
    // Once the file is whole, later messages are ignored. Otherwise one more message could invalidate a checkpoint.
    if (file && toHex(sha256(file)) === digest.toLowerCase())
      return { bytes: file, completedAt: consensusTimestamp, defect };
  }
  throw bad(
    file
      ? 'does not have the hash in its memo'
      : `is not valid ${algorithm}, or passes the limit of ${MAX_FILE_BYTES} bytes`,
  );
}

function joined(parts: Map<number, string>): Uint8Array {
  const texts = [...parts].sort(([a], [b]) => a - b).map(([, text]) => text);
  return Buffer.from(texts.join('').replace(/^data:[^,]*;base64,/, ''), 'base64');
}

function partIn(bytes: Uint8Array | undefined): z.infer<typeof Part> | undefined {
  try {
    return Part.parse(JSON.parse(Buffer.from(bytes ?? []).toString()));
  } catch {
    return undefined;
  }
}

function inflate(compressed: Uint8Array, algorithm: string): Uint8Array | undefined {
  try {
    if (compressed.length > MAX_FILE_BYTES) return;
    if (algorithm === 'brotli') return brotliDecompressSync(compressed, { maxOutputLength: MAX_FILE_BYTES });
    // Given a buffer, fzstd allocates no window, whatever the frame asks for. It does not say how much it wrote, but
    // JSON has no zero byte.
    const output = new Uint8Array(MAX_FILE_BYTES + 1);
    decompress(compressed, output);
    return output.includes(0) ? output.subarray(0, output.indexOf(0)) : undefined;
  } catch {
    return undefined;
  }
}
