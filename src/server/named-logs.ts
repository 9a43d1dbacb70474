import type { IncomingMessage, RequestListener, ServerResponse } from 'node:http';
import { getRequestListener } from '@hono/node-server';
import { messageOf, TreeringError } from '../errors.js';
import { problemReply } from '../http/problem.js';
import type { Log } from '../log/log.js';
import { appOf } from './app.js';
import type { Service } from './service.js';

const SCAN_MS = 1000;
const RETRY_MS = 2000;

export interface NamedLogs {
  names(): string[];
  open(name: string): Promise<Log>;
}

/** A log being served. */
export interface Hosted {
  service: Service;
  /** Stops it from taking entries. */
  stop(): Promise<void>;
}

/** Serves each named log under /logs/{name}/, those made while it runs included. One that cannot open harms no other. */
export class Shelf {
  readonly #logs: NamedLogs;
  readonly #root: Service;
  readonly #host: (log: Log) => Hosted;
  readonly #opened = new Map<string, Promise<(Hosted & { answer: RequestListener }) | undefined>>();
  readonly #timer: NodeJS.Timeout;
  /** The last problem of each log, so that it is reported once. */
  readonly #problems = new Map<string, string>();
  #isStopped = false;

  constructor(logs: NamedLogs, root: Service, host: (log: Log) => Hosted) {
    this.#logs = logs;
    this.#root = root;
    this.#host = host;
    this.#timer = setInterval(() => this.scan(), SCAN_MS).unref();
  }

  /** Opens the logs that are new. Even one that nobody asks for must keep its head fresh. */
  async scan(): Promise<void> {
    try {
      for (const name of this.#isStopped ? [] : this.#logs.names()) {
        if (!this.#opened.has(name)) this.#opened.set(name, this.#open(name));
      }
    } catch (error) {
      this.#report('', error);
    }
    await Promise.all(this.#opened.values());
  }

  /** Returns true if the request is for a named log. */
  take(incoming: IncomingMessage, outgoing: ServerResponse): boolean {
    const name = /^\/logs\/([^/?]+)/.exec(incoming.url ?? '')?.[1];
    if (name === undefined) return false;
    if (!this.#opened.has(name)) this.scan();
    const opening = this.#opened.get(name);
    opening?.then((hosted) => {
      if (hosted) return hosted.answer(incoming, outgoing);
      const { status, headers, body } = problemReply(
        new TreeringError('unavailable', "this log could not be opened; the server's own log says why"),
      );
      outgoing.writeHead(status, { ...headers, connection: 'close' }).end(body);
    });
    return opening !== undefined;
  }

  async stop(): Promise<void> {
    this.#isStopped = true;
    clearInterval(this.#timer);
    await Promise.all([...this.#opened.values()].map(async (opening) => (await opening)?.stop()));
  }

  async close(): Promise<void> {
    for (const opening of this.#opened.values()) await (await opening)?.service.log.close();
  }

  #report(name: string, error: unknown): void {
    const reason = messageOf(error);
    if (this.#problems.get(name) !== reason)
      this.#root.log.parts.logger.error({ log: name, reason }, 'cannot open a named log');
    this.#problems.set(name, reason);
  }

  async #open(name: string): Promise<(Hosted & { answer: RequestListener }) | undefined> {
    try {
      const hosted = this.#host(await this.#logs.open(name));
      return { ...hosted, answer: getRequestListener(appOf(hosted.service, `/logs/${name}`).fetch) };
    } catch (error) {
      this.#report(name, error);
      setTimeout(() => this.#opened.delete(name), RETRY_MS).unref();
    }
  }
}
