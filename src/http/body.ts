import type { Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { messageOf, quote, TreeringError } from '../errors.js';
import type { Loan } from './budget.js';
import type { Call } from './exchange.js';

/** Reads a request's body, inflated, and refuses it as soon as it is known to pass `limit`. */
export async function readBody(call: Call, limit: number, loan: Loan): Promise<Uint8Array> {
  const coding = call.header('content-encoding')?.trim().toLowerCase() || 'identity';
  if (coding !== 'identity' && coding !== 'gzip' && coding !== 'x-gzip') {
    throw new TreeringError('unsupported_encoding', `expected Content-Encoding gzip or none, got ${quote(coding)}`);
  }
  const declared = Number(call.header('content-length')) || 0;
  if (declared > limit) throw tooLarge(limit);
  loan.take(declared);

  // A small body has usually arrived with its headers, and can be taken without waiting for events.
  // `read` must be given the size: without it, Node 26 returns only the first of the buffered chunks.
  const isHere = declared > 0 && call.incoming?.readableLength === declared;
  const body: Uint8Array = isHere
    ? call.incoming?.read(declared)
    : await collect(await call.body(), limit, loan, declared).catch((error) => {
        if (error instanceof TreeringError) throw error;
        throw new TreeringError('invalid_argument', `the request's body was cut off: ${messageOf(error)}`);
      });
  if (coding === 'identity') return body;

  const inflating = createGunzip().end(body);
  return collect(inflating, limit, loan, 0).catch((error) => {
    inflating.destroy();
    if (error instanceof TreeringError) throw error;
    throw new TreeringError('invalid_encoding', `the body is not valid gzip: ${messageOf(error)}`);
  });
}

/** Reads a stream by its events. `for await` is slower, and on an error it destroys the connection that the refusal needs. */
function collect(stream: Readable, limit: number, loan: Loan, prepaid: number): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    if (stream.destroyed) return reject(new Error('the connection closed'));
    let chunks: Buffer[] = [];
    let total = 0;
    stream.on('error', reject);
    stream.on('end', () => resolve(chunks.length === 1 ? chunks[0] : Buffer.concat(chunks)));
    stream.on('data', function take(chunk: Buffer): void {
      total += chunk.length;
      try {
        if (total > limit) throw tooLarge(limit);
        if (total > prepaid) loan.take(chunk.length);
        chunks.push(chunk);
      } catch (error) {
        stream.off('data', take);
        chunks = [];
        reject(error);
      }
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
