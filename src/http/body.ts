import type { Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { messageOf, quote, TreeringError } from '../errors.js';
import type { Loan } from './budget.js';
import type { Call } from './exchange.js';

const MIN_BLOCK_BYTES = 4096;

/** Reads a request's body, inflated, and refuses it as soon as it is known to pass `limit`. */
export async function readBody(call: Call, limit: number, loan: Loan): Promise<Uint8Array> {
  const coding = call.header('content-encoding')?.trim().toLowerCase() || 'identity';
  if (coding !== 'identity' && coding !== 'gzip' && coding !== 'x-gzip') {
    throw new TreeringError('unsupported_encoding', `expected Content-Encoding gzip or none, got ${quote(coding)}`);
  }
  const declared = Number(call.header('content-length')) || 0;
  if (declared > limit) throw tooLarge(limit);

  // A small body has usually arrived with its headers, and can be taken without waiting for events.
  // `read` must be given the size: without it, Node 26 returns only the first of the buffered chunks.
  const isHere = declared > 0 && call.incoming?.readableLength === declared;
  if (isHere) loan.take(declared);
  const body: Uint8Array = isHere
    ? call.incoming?.read(declared)
    : await collect(await call.body(), limit, loan, declared || limit).catch((error) => {
        if (error instanceof TreeringError) throw error;
        throw new TreeringError('invalid_argument', `the request's body was cut off: ${messageOf(error)}`);
      });
  if (coding === 'identity') return body;

  const inflating = createGunzip().end(body);
  return collect(inflating, limit, loan, limit).catch((error) => {
    inflating.destroy();
    if (error instanceof TreeringError) throw error;
    throw new TreeringError('invalid_encoding', `the body is not valid gzip: ${messageOf(error)}`);
  });
}

/**
 * Reads a stream of at most `size` bytes. Memory is borrowed as the bytes arrive, so an announced length costs nothing.
 * It listens to events: `for await` is slower, and on an error it destroys the connection that the refusal needs.
 */
function collect(stream: Readable, limit: number, loan: Loan, size: number): Promise<Buffer> {
  return new Promise<Buffer>((resolve, reject) => {
    if (stream.destroyed) return reject(new Error('the connection closed'));
    let blocks: Buffer[] = [];
    let total = 0;
    /** The bytes at the end of the last block that are still empty. */
    let room = 0;
    let hasFailed = false;
    function fail(error: unknown): void {
      hasFailed = true;
      loan.endTransfer();
      stream.off('data', take);
      blocks = [];
      reject(error);
    }
    // Chunks are copied into blocks, because a chunk of one byte costs hundreds if it is kept.
    function take(chunk: Buffer): void {
      try {
        if (total + chunk.length > limit) throw tooLarge(limit);
        loan.advance(chunk.length);
        const last = blocks[blocks.length - 1];
        const copied = room > 0 ? chunk.copy(last, last.length - room) : 0;
        const rest = chunk.length - copied;
        room -= copied;
        total += chunk.length;
        if (rest === 0) return;
        room = Math.max(0, Math.min(MIN_BLOCK_BYTES - rest, size - total));
        loan.take(rest + room);
        blocks.push(Buffer.concat([chunk.subarray(copied)], rest + room));
      } catch (error) {
        fail(error);
      }
    }
    loan.beginTransfer(size, fail);
    stream.on('error', fail).on('data', take);
    stream.on('end', () => {
      loan.endTransfer();
      if (!hasFailed) resolve(Buffer.concat(blocks.splice(0), total));
    });
  });
}

function tooLarge(limit: number): TreeringError {
  return new TreeringError(
    'body_too_large',
    `the request's body passes the limit of ${limit} bytes; send less at once`,
  );
}

export function takesGzip(call: Call): boolean {
  return /(^|,)\s*gzip\s*(;\s*q=(?!0(\.0*)?\s*(,|$))|,|$)/i.test(call.header('accept-encoding') ?? '');
}
