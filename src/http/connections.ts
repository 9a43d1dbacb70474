// Left to itself, Node parses all that a client has sent and starts every request at once: one read of a socket can hold
// 2,500 pipelined requests. Here a connection gets one request at a time, and the rest of its input stays unparsed.
import type { IncomingMessage, RequestListener, Server, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { meterInput } from './metered-input.js';
import { nextStep, noteConnection } from './scheduler.js';

/**
 * Metering a connection's input costs a few microseconds for each request, and hardly any client pipelines. So it starts
 * with the first pipelined request, on every connection at once, and applies to new ones until this long after the last.
 */
const METERING_MS = 60_000;

/**
 * Hands the server's requests to `answer`, each only after the answer before it on its connection has been sent. The
 * server must have `requireHostHeader` off, because the requests that Node refuses by itself would not be seen here.
 * @param maxPipelining how many connections may have requests waiting. Past that, the longest stuck is closed.
 */
export function answerInOrder(server: Server, maxPipelining: number, answer: RequestListener): void {
  /** The number of parsed requests that wait on each connection. The one that moved last is at the end. */
  const waiting = new Map<Socket, number>();
  const unmetered = new Set<Socket>();
  let meterUntil = 0;

  function meter(socket: Socket): void {
    if (unmetered.delete(socket) && !socket.destroyed) meterInput(socket, () => waiting.has(socket));
  }

  function countWaiting(socket: Socket, change: number): void {
    const count = (waiting.get(socket) ?? 0) + change;
    waiting.delete(socket);
    if (socket.destroyed) return;
    if (count === 0) socket.resume();
    else waiting.set(socket, count);
    if (waiting.size <= maxPipelining) return;
    const [stuck] = waiting.keys();
    waiting.delete(stuck);
    stuck.destroy();
  }

  function inOrder(respond: RequestListener, incoming: IncomingMessage, outgoing: ServerResponse): void {
    const { socket } = incoming;
    // A body in chunks of one byte is slow to parse.
    if (incoming.headers['transfer-encoding']) meter(socket);
    // Node gives a response its socket once the response before it has been sent.
    if (outgoing.socket) {
      respond(incoming, outgoing);
      return;
    }
    meterUntil = performance.now() + METERING_MS;
    for (const any of unmetered) meter(any);
    countWaiting(socket, 1);
    outgoing.once('socket', async () => {
      await nextStep('pipelining');
      countWaiting(socket, -1);
      if (!socket.destroyed) respond(incoming, outgoing);
    });
  }

  server.on('connection', (socket) => {
    noteConnection();
    unmetered.add(socket);
    socket.on('close', () => {
      unmetered.delete(socket);
      waiting.delete(socket);
    });
    if (performance.now() < meterUntil) meter(socket);
  });
  server.on('request', (incoming, outgoing) => {
    const lacksHost = incoming.headers.host === undefined && incoming.httpVersion === '1.1';
    inOrder(lacksHost ? refuseMissingHost : answer, incoming, outgoing);
  });
  server.on('checkExpectation', (incoming, outgoing) => inOrder(refuseExpectation, incoming, outgoing));
  // Without this, a client that closes its sending side after its requests would lose the answers that had to wait.
  Object.assign(server, { httpAllowHalfOpen: true });
}

/** RFC 9112, section 3.2. */
const refuseMissingHost: RequestListener = (_, outgoing) => outgoing.writeHead(400, { connection: 'close' }).end();
/** RFC 9110, section 10.1.1. */
const refuseExpectation: RequestListener = (_, outgoing) => outgoing.writeHead(417).end();
