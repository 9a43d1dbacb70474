// Passes requests from one process of a server to another, over a local socket. The second process then applies its own
// limits to them, and sees a slow or departed client as a slow or closed connection.
import { randomBytes } from 'node:crypto';
import { Agent, type ClientRequest, type IncomingHttpHeaders, type RequestListener, request } from 'node:http';
import type { Socket } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { TreeringError } from '../errors.js';
import { sendLastProblem } from './problem.js';

/** Returns an unused address for a local socket. On Linux and Windows it is no file, so a kill leaves nothing behind. */
export function newRelayAddress(): string {
  const name = `treering-${randomBytes(12).toString('hex')}`;
  if (process.platform === 'linux') return `\0${name}`;
  return process.platform === 'win32' ? `\\\\.\\pipe\\${name}` : join(tmpdir(), name);
}

export function relayTo(socketPath: string): RequestListener {
  const agent = new Agent({ keepAlive: true });
  return (incoming, outgoing) => {
    const { method, url: path } = incoming;
    // This process has answered an Expect header already.
    const headers = without(incoming.headers, 'connection', 'keep-alive', 'upgrade', 'expect');
    const relayed = request({ socketPath, agent, method, path, headers }, (answer) => {
      // An answer that closes its connection does so because the request's body was left unread.
      const isLast = answer.headers.connection === 'close';
      const ofConnection = ['keep-alive', 'transfer-encoding', ...(isLast ? [] : ['connection'])];
      outgoing.writeHead(answer.statusCode as number, without(answer.headers, ...ofConnection));
      answer.on('error', () => outgoing.destroy()).pipe(outgoing);
    });
    relayed.on('error', () => {
      const error = new TreeringError('unavailable', 'the request did not reach the log; sending it again is safe');
      if (!outgoing.headersSent) sendLastProblem(outgoing, error);
    });
    passOnHalfClose(incoming.socket, relayed);
    outgoing.on('close', () => {
      if (outgoing.writableFinished && incoming.complete) return;
      relayed.destroy();
      // The rest of a refused body is read and dropped, or the client might never get to read the refusal.
      incoming.unpipe(relayed).resume();
    });
    incoming.pipe(relayed);
  };
}

function without(headers: IncomingHttpHeaders, ...names: string[]): IncomingHttpHeaders {
  return Object.fromEntries(Object.entries(headers).filter(([name]) => !names.includes(name)));
}

/** A client that leaves looks like one that has only closed its sending side. Either way, its long poll should end. */
function passOnHalfClose(client: Socket, relayed: ClientRequest): void {
  let isAnswered = false;
  // Once the request is answered, its socket may carry another client's.
  const end = (): void => void (isAnswered || relayed.socket?.end());
  relayed.on('finish', () => (client.readable ? client.once('end', end) : end()));
  relayed.on('response', () => (isAnswered = true)).on('close', () => client.off('end', end));
}
