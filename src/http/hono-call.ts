import type { IncomingMessage, ServerResponse } from 'node:http';
import { Readable } from 'node:stream';
import type { Context } from 'hono';
import type { Call, Reply } from './exchange.js';

/** A request that came through Hono. */
export class HonoCall implements Call {
  readonly incoming: IncomingMessage | undefined;
  readonly outgoing: ServerResponse | undefined;
  readonly #request: Context['req'];

  constructor({ req, env }: Context) {
    this.#request = req;
    this.incoming = env?.incoming;
    this.outgoing = env?.outgoing;
  }

  get path(): string {
    // Hono has decoded the path. It is encoded again, because routes put it into headers.
    return encodeURI(this.#request.path);
  }

  get search(): string {
    return new URL(this.#request.url).search;
  }

  header(name: string): string | undefined {
    return this.#request.header(name);
  }

  param(name: string): string {
    return this.#request.param(name) as string;
  }

  query(): Record<string, string> {
    return this.#request.query();
  }

  async body(): Promise<Readable> {
    const { raw } = this.#request;
    // If the middleware of a host app has read the body already, Hono has kept a copy.
    if (raw.bodyUsed) return Readable.from([Buffer.from(await this.#request.arrayBuffer())]);
    return this.incoming ?? (raw.body ? Readable.fromWeb(raw.body) : Readable.from([]));
  }
}

export function toResponse({ status, headers, body }: Reply): Response {
  // A plain object of headers keeps @hono/node-server on its fast path.
  return new Response(body, { status, headers });
}
