// What a route takes and gives, whether the request came through Hono or straight from Node.
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Readable } from 'node:stream';

export interface Call {
  /** From the server's root, wherever the log is mounted. */
  readonly path: string;
  /** Present on a Node server. */
  readonly incoming: IncomingMessage | undefined;
  readonly outgoing: ServerResponse | undefined;
  header(lowerCaseName: string): string | undefined;
  /** A path parameter that the route declares. */
  param(name: string): string;
  query(): Record<string, string>;
  body(): Promise<Readable>;
}

export interface Reply {
  status: number;
  headers: Record<string, string>;
  body: string | Uint8Array | null;
}
