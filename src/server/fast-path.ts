// A short cut around Hono for the busiest requests. For those, making web Request and Response objects costs as much as
// the log's own work. The short cut calls the same routes, and a test holds its answers equal to the app's.
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Readable } from 'node:stream';
import type { Call, Reply } from '../http/exchange.js';
import type { Operation } from '../http/route.js';
import { afterNewConnections } from '../http/scheduler.js';
import type { BaseService, RouteOf } from './base-service.js';

/** A request in its plainest form: a GET without a body, or a POST that declares its length. */
export interface PlainRequest<Route> {
  route: Route;
  /** The path's parameter, which may only be hex or decimal. */
  parameter: string | undefined;
  /** The one query that is plain: `?proofs=true`, on a route that has a query. */
  hasProofs: boolean;
  bodyBytes: number;
}

const PROOFS = '?proofs=true';

/** Makes a function that recognises the plain requests for these routes, of a log that is served below `prefix`. */
export function matchPlainRequest<Route extends Operation>(
  routes: Route[],
): (incoming: IncomingMessage, prefix: string) => PlainRequest<Route> | undefined {
  const patterns = routes.map((route) => {
    const query = route.query && 'proofs' in route.query.shape ? `(?:\\${PROOFS})?` : '';
    const pattern = new RegExp(`^${route.path.replace(/\{\w+\}/, '([0-9a-f]+)')}${query}$`);
    return { route, method: route.method.toUpperCase(), pattern };
  });
  return ({ method, url = '', headers }, prefix) => {
    const length = headers['content-length'];
    if (headers['transfer-encoding'] || (method === 'GET') !== (length === undefined)) return;
    for (const candidate of patterns) {
      const found = candidate.method === method && candidate.pattern.exec(url.slice(prefix.length));
      if (!found) continue;
      return {
        route: candidate.route,
        parameter: found[1],
        hasProofs: url.endsWith(PROOFS),
        bodyBytes: Number(length ?? 0),
      };
    }
  };
}

const arrived: (() => void)[] = [];

/**
 * Answers together the requests that were read in one pass of the event loop. They then pass each stage side by side
 * (all the lookups, all the hashing, all the sending), and that stage's code stays in the processor's cache.
 */
export function answerDirectly<Service extends BaseService>(
  service: Service,
  request: PlainRequest<RouteOf<Service>>,
  incoming: IncomingMessage,
  outgoing: ServerResponse,
  onAnswered?: () => void,
): void {
  const { route } = request;
  const call = new DirectCall(incoming, outgoing, request);
  const answer = (): unknown =>
    service.answer(route, call).then((reply) => {
      send(outgoing, route, reply);
      onAnswered?.();
    });
  if (arrived.push(answer) === 1) afterNewConnections(answerArrived);
}

function answerArrived(): void {
  for (const answer of arrived.splice(0)) answer();
}

function send(outgoing: ServerResponse, route: { isAscii?: boolean }, { status, headers, body }: Reply): void {
  // Node writes ASCII faster when told. An error may quote anything.
  const encoding = status < 300 && route.isAscii ? 'latin1' : 'utf8';
  headers['content-length'] = String(Buffer.byteLength(body as string, encoding));
  outgoing.writeHead(status, headers).end(body, encoding);
}

class DirectCall implements Call {
  readonly path: string;
  readonly search: string;
  readonly incoming: IncomingMessage;
  readonly outgoing: ServerResponse;
  readonly #parameter: string | undefined;

  constructor(incoming: IncomingMessage, outgoing: ServerResponse, { parameter, hasProofs }: PlainRequest<unknown>) {
    const url = incoming.url as string;
    this.path = hasProofs ? url.slice(0, -PROOFS.length) : url;
    this.search = hasProofs ? PROOFS : '';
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
    return this.search ? { proofs: 'true' } : {};
  }

  async body(): Promise<Readable> {
    return this.incoming;
  }
}
