import { Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import type { HttpBindings } from '@hono/node-server';
import type { Context } from 'hono';
import { messageOf, quote, TreeringError } from '../formats/errors.js';
import type { Loan } from './budget.js';

/** Node's own request and response, when the app runs on @hono/node-server. */
export function nodeBindings(c: Context): Partial<HttpBindings> {
  return c.env ?? {};
}

/** A request header. Node has parsed them already, and going through a web `Headers` would do it again. */
export function header(c: Context, lowerCaseName: string): string | undefined {
  const { incoming } = nodeBindings(c);
  return incoming ? (incoming.headers[lowerCaseName] as string | undefined) : c.req.header(lowerCaseName);
}

/** Reads a request's body, inflated, and refuses it as soon as it is known to pass `limit`. */
export async function readBody(c: Context, limit: number, loan: Loan): Promise<Uint8Array> {
  const coding = header(c, 'content-encoding')?.trim().toLowerCase() || 'identity';
  if (coding !== 'identity' && coding !== 'gzip' && coding !== 'x-gzip') {
    throw new TreeringError('unsupported_encoding', `expected Content-Encoding gzip or none, got ${quote(coding)}`);
  }
  const declared = Number(header(c, 'content-length')) || 0;
  if (declared > limit) throw tooLarge(limit);
  loan.take(declared);

  const { incoming } = nodeBindings(c);
  const stream = incoming && !incoming.readableDidRead ? incoming : await webBody(c);
  const body = await collect(stream, limit, loan, declared).catch((error) => {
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

/** For other runtimes, and for a body that a host app's middleware has read already. */
async function webBody(c: Context): Promise<Readable> {
  if (c.req.raw.bodyUsed) return Readable.from([Buffer.from(await c.req.arrayBuffer())]);
  return c.req.raw.body ? Readable.fromWeb(c.req.raw.body) : Readable.from([]);
}

/** Not `for await`, which is slower, and would destroy the connection on which the refusal has to go. */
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
