import { once } from 'node:events';
import { createServer, type RequestListener, type Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { messageOf, TreeringError } from '../errors.js';
import { answerInOrder } from './connections.js';
import { HTTP_LIMITS } from './limits.js';

/** When a server closes, its clients get this long to read their last answers. */
export const GRACE_MS = 5000;
/** This many connections may wait to be accepted. */
export const BACKLOG = 4096;

export interface ListenOptions {
  host: string;
  /** The port 0 picks a free one. */
  port: number;
  limits?: typeof HTTP_LIMITS;
}

/** What runs behind a port: the log, the witness or the STAC API. */
export interface Application {
  answer: RequestListener;
  /** Ends the requests that are waiting for something. It is called once no new connection is accepted. */
  stop?(): Promise<unknown>;
  /** Releases files and databases. It is called once the last connection has ended. */
  close?(): unknown;
}

export interface Address {
  /** The server's URL as seen from this machine. */
  url: string;
  /** Whether only this machine can connect. */
  isLoopback: boolean;
}

/** What an application is told while it opens. */
export interface Port extends Address {
  server: Server;
  /** Answers a request that came by another way than `server`, once the application is open. */
  answer: RequestListener;
}

export interface Listener extends Address {
  /** Stops accepting connections, lets the last answers go out, and closes the application. */
  close(): Promise<void>;
}

/**
 * Takes a port, and then opens the application that answers on it. In that order, a start that finds its port taken
 * has created nothing. Requests that arrive while the application is opening wait for it.
 */
export async function listen<Opened extends Application>(
  { host, port, limits = HTTP_LIMITS }: ListenOptions,
  open: (port: Port) => Opened | Promise<Opened>,
): Promise<Listener & { application: Opened }> {
  const early: Parameters<RequestListener>[] = [];
  let answer: RequestListener = (...exchange) => void early.push(exchange);
  const answerWhenOpen: RequestListener = (incoming, outgoing) => answer(incoming, outgoing);
  const server = httpServer(limits, answerWhenOpen);
  try {
    await once(server.listen({ host, port, backlog: BACKLOG }), 'listening');
  } catch (error) {
    throw new TreeringError('invalid_argument', `cannot listen: ${messageOf(error)}; pick another --host or --port`);
  }

  const address = addressOf(server);
  let application: Opened;
  try {
    application = await open({ ...address, server, answer: answerWhenOpen });
  } catch (error) {
    server.close().closeAllConnections();
    throw error;
  }
  answer = application.answer;
  for (const exchange of early.splice(0)) answer(...exchange);
  return { ...address, application, close: () => shutDown(server, application) };
}

/** Makes a server that keeps to the limits. It is not listening yet. */
export function httpServer(limits: typeof HTTP_LIMITS, answer: RequestListener): Server {
  const server = createServer({
    headersTimeout: limits.headerSeconds * 1000,
    requestTimeout: limits.requestSeconds * 1000,
    keepAliveTimeout: limits.idleSeconds * 1000,
    connectionsCheckingInterval: 1000,
    requireHostHeader: false,
  });
  answerInOrder(server, limits.pipelining, answer);
  server.timeout = limits.idleSeconds * 1000;
  server.maxConnections = limits.connections;
  return server;
}

export function connectionsOf(server: Server): Promise<number> {
  return new Promise((resolve) => server.getConnections((_error, count) => resolve(count)));
}

function addressOf(server: Server): Address {
  const { address, family, port } = server.address() as AddressInfo;
  const reachable = address === '0.0.0.0' ? '127.0.0.1' : address === '::' ? '::1' : address;
  return {
    url: `http://${family === 'IPv6' ? `[${reachable}]` : reachable}:${port}`,
    isLoopback: /^(::1$|(::ffff:)?127\.)/.test(address),
  };
}

export async function shutDown(server: Server, application: Omit<Application, 'answer'> = {}): Promise<void> {
  const closed = new Promise((resolve) => server.close(resolve));
  await application.stop?.();
  const sweep = setInterval(() => server.closeIdleConnections(), 20);
  const deadline = setTimeout(() => server.closeAllConnections(), GRACE_MS);
  await closed;
  clearInterval(sweep);
  clearTimeout(deadline);
  await application.close?.();
}
