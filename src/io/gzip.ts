import { Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { messageOf, TreeringError } from '../errors.js';

/** The first two bytes of gzip (RFC 1952 §2.3.1). No JSON text starts with them. */
export function isGzip(start: Uint8Array): boolean {
  return start[0] === 0x1f && start[1] === 0x8b;
}

/** Unpacks a stream only as fast as it is read, so memory does not depend on how much comes out. */
export async function* gunzip(name: string, chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  const source = Readable.from(chunks, { highWaterMark: 1 });
  const unpacked = createGunzip({ chunkSize: 256 * 1024 });
  let packedBytes = 0;
  source.on('error', (error) => unpacked.destroy(error)).pipe(unpacked);
  source.on('data', (chunk: Uint8Array) => {
    packedBytes += chunk.length;
  });
  try {
    yield* unpacked;
    // zlib stops without an error at a zero byte after the end, and records beyond it would be lost unseen.
    if (unpacked.bytesWritten < packedBytes) throw new Error('other bytes follow its end');
  } catch (error) {
    if (error instanceof TreeringError) throw error;
    throw new TreeringError('invalid_encoding', `${name}: the gzip data is damaged: ${messageOf(error)}`);
  } finally {
    source.destroy();
  }
}
