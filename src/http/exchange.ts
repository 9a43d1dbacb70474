// What a route takes and gives, whether the request came through Hono or straight from Node.
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Readable } from 'node:stream';

export interface Call {
  /** The path from the server's root, with the prefix under which the API is mounted. */
  readonly path: string;
  /** The query as it was sent, from its "?" on, or else empty. Unlike `query`, it shows repeated parameters. */
  readonly search: string;
  /** `incoming` and `outgoing` are undefined unless the request came to a Node server. */
  readonly incoming: IncomingMessage | undefined;
  readonly outgoing: ServerResponse | undefined;
  header(lowerCaseName: string): string | undefined;
  /** Returns the value of a parameter in the route's path. */
  param(name: string): string;
  query(): Record<string, string>;
  body(): Promise<Readable>;
}

export interface Reply {
  status: number;
  headers: Record<string, string>;
  body: string | Uint8Array | null;
}

/** Makes an answer that pages of any origin may read. */
export function replyOf(status: number, type: string, body: Reply['body'], more?: Record<string, string>): Reply {
  const headers: Record<string, string> = { 'content-type': type, 'access-control-allow-origin': '*' };
  if (more) Object.assign(headers, more);
  return { status, headers, body };
}
