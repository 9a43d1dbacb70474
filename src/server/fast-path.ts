// A short cut around Hono for the busiest requests: adding an entry, proving one and looking up a key. For those, making web Request
// and Response objects costs as much as the log's own work. The short cut calls the same routes, and a test holds its
// answers equal to the app's.
import type { IncomingMessage, RequestListener, ServerResponse } from 'node:http';
import type { Readable } from 'node:stream';
import type { Call, Reply } from '../http/exchange.js';
import { listenerOf } from '../http/router.js';
import { appOf } from './app.js';
import { APPEND_ENTRY } from './routes/append.js';
import { LOOK_UP_KEY } from './routes/lookup.js';
import { PROVE_INCLUSION } from './routes/proofs.js';
import type { Route, Service } from './service.js';

/** Larger bodies go through @hono/node-server, which knows how to get rid of one that is refused unread. */
const MAX_BODY_BYTES = 128 * 1024;
const READ_URL = /^\/v1\/(?:proofs\/inclusion|lookup)\/([0-9a-f]+)$/;

/** Answers the requests for a log that is served below `prefix`, such as /logs/2027. The default log's is empty. */
export function logListener(service: Service, prefix = ''): RequestListener {
  const throughHono = listenerOf(appOf(service, { basePath: prefix || '/' }));
  return (incoming, outgoing) => {
    const url = (incoming.url as string).slice(prefix.length);
    if (!answerDirectly(service, url, incoming, outgoing)) throughHono(incoming, outgoing);
  };
}

/** Takes a request and returns true, if it is one of those in its plainest form. */
function answerDirectly(service: Service, url: string, incoming: IncomingMessage, outgoing: ServerResponse): boolean {
  const { method, headers } = incoming;
  const length = headers['content-length'];
  const parameter = method === 'GET' && !length && !headers['transfer-encoding'] ? READ_URL.exec(url)?.[1] : undefined;
  const isAppend = method === 'POST' && url === APPEND_ENTRY.path && Number(length) <= MAX_BODY_BYTES;
  if (!isAppend && parameter === undefined) return false;
  const route: Route = isAppend ? APPEND_ENTRY : url.startsWith('/v1/lookup/') ? LOOK_UP_KEY : PROVE_INCLUSION;
  if (arrived.push({ service, route, call: new DirectCall(incoming, outgoing, parameter) }) === 1)
    setImmediate(answerArrived);
  return true;
}

const arrived: { service: Service; route: Route; call: DirectCall }[] = [];

/**
 * Answers together the requests that were read in one pass of the event loop. They then pass each stage side by side
 * (all the lookups, all the hashing, all the sending), and that stage's code stays in the processor's cache.
 */
function answerArrived(): void {
  for (const { service, route, call } of arrived.splice(0))
    service.answer(route, call).then((reply) => send(call.outgoing, route, reply));
}

function send(outgoing: ServerResponse, route: Route, { status, headers, body }: Reply): void {
  // A proof is ASCII, which Node writes faster when told. An error or a lookup may quote anything.
  const encoding = status < 300 && route !== LOOK_UP_KEY ? 'latin1' : 'utf8';
  headers['content-length'] = String(Buffer.byteLength(body as string, encoding));
  outgoing.writeHead(status, headers).end(body, encoding);
}

class DirectCall implements Call {
  readonly path: string;
  readonly search = '';
  readonly incoming: IncomingMessage;
  readonly outgoing: ServerResponse;
  readonly #parameter: string | undefined;

  constructor(incoming: IncomingMessage, outgoing: ServerResponse, parameter: string | undefined) {
    this.path = incoming.url as string;
    this.incoming = incoming;
    this.outgoing = outgoing;
    this.#parameter = parameter;
  }

  header(name: string): string | undefined {
    return this.incoming.headers[name] as string | undefined;
  }

  param(): string {
    return this.#parameter as string;
  }

  query(): Record<string, string> {
    return {};
  }

  async body(): Promise<Readable> {
    return this.incoming;
  }
}
