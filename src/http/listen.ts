import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { getRequestListener } from '@hono/node-server';
import type { Hono } from 'hono';
import { messageOf, TreeringError } from '../errors.js';
import { SERVER_LIMITS } from '../server/limits.js';

/** How long clients get to read their last answers. */
const GRACE_MS = 5000;

export interface Listener {
  url: string;
  /** Stops accepting, waits for `finish`, lets the answers go out, and ends every connection. */
  close(finish?: () => Promise<unknown>): Promise<void>;
}

export interface ListenOptions {
  host: string;
  port: number;
  /** Sees each request before the app, and returns true if it takes it. */
  shortcut?(incoming: IncomingMessage, outgoing: ServerResponse): boolean;
  limits?: typeof SERVER_LIMITS;
}

/** Serves an app, with bounds on slow and idle clients. */
export async function listen(
  app: Pick<Hono, 'fetch'>,
  { host, port, shortcut, limits = SERVER_LIMITS }: ListenOptions,
): Promise<Listener> {
  const throughApp = getRequestListener(app.fetch);
  const server = createServer(
    {
      headersTimeout: limits.headerSeconds * 1000,
      requestTimeout: limits.requestSeconds * 1000,
      keepAliveTimeout: limits.idleSeconds * 1000,
      connectionsCheckingInterval: 1000,
    },
    (incoming, outgoing) => shortcut?.(incoming, outgoing) || throughApp(incoming, outgoing),
  );
  server.timeout = limits.idleSeconds * 1000;
  server.maxConnections = limits.connections;
  try {
    await once(server.listen({ host, port, backlog: 4096 }), 'listening');
  } catch (error) {
    throw new TreeringError('invalid_argument', `cannot listen: ${messageOf(error)}; pick another --host or --port`);
  }

  const { address, family, port: bound } = server.address() as AddressInfo;
  const reachable = address === '0.0.0.0' ? '127.0.0.1' : address === '::' ? '::1' : address;
  return {
    url: `http://${family === 'IPv6' ? `[${reachable}]` : reachable}:${bound}`,
    async close(finish) {
      const closed = new Promise((resolve) => server.close(resolve));
      await finish?.();
      const sweep = setInterval(() => server.closeIdleConnections(), 20);
      const deadline = setTimeout(() => server.closeAllConnections(), GRACE_MS);
      await closed;
      clearInterval(sweep);
      clearTimeout(deadline);
    },
  };
}
