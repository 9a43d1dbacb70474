import type { IncomingMessage, RequestListener, ServerResponse } from 'node:http';
import { messageOf, TreeringError } from '../errors.js';
import { sendLastProblem } from '../http/problem.js';
import type { Logger } from '../logger.js';
import { logListener } from './listener.js';
import { prefixOf } from './log-prefix.js';
import type { Service } from './service.js';

const SCAN_MS = 1000;
const RETRY_MS = 2000;

export interface NamedLogSource {
  /** Lists the named logs that exist now. */
  names(): string[];
  open(name: string): Promise<Service>;
}

/** Serves each named log under /logs/{name}/, also those made while it runs. A log that cannot open harms no other. */
export class NamedLogs {
  readonly #source: NamedLogSource;
  readonly #logger: Logger;
  /** Each promise gives undefined if its log could not be opened. */
  readonly #services = new Map<string, Promise<Service | undefined>>();
  readonly #listeners = new Map<string, RequestListener>();
  /** The last problem of each log, kept so that it is reported only once. */
  readonly #problems = new Map<string, string>();
  readonly #timer: NodeJS.Timeout;
  #isStopped = false;

  constructor(source: NamedLogSource, logger: Logger) {
    this.#source = source;
    this.#logger = logger;
    this.#timer = setInterval(() => this.scan(), SCAN_MS).unref();
  }

  /** The logs that are open. */
  names(): string[] {
    return [...this.#listeners.keys()].sort();
  }

  /** Opens the logs that are new. Even a log that nobody asks for must be open, to keep its head fresh. */
  async scan(): Promise<void> {
    try {
      for (const name of this.#isStopped ? [] : this.#source.names()) {
        if (!this.#services.has(name)) this.#services.set(name, this.#open(name));
      }
    } catch (error) {
      this.#report('', error);
    }
    await Promise.all(this.#services.values());
  }

  /** Answers a request and returns true, if it is for a named log. */
  take(incoming: IncomingMessage, outgoing: ServerResponse): boolean {
    const name = prefixOf(incoming.url as string).slice('/logs/'.length);
    if (name === '') return false;
    const listener = this.#listeners.get(name);
    if (listener) {
      listener(incoming, outgoing);
      return true;
    }
    if (!this.#services.has(name)) this.scan();
    const opening = this.#services.get(name);
    opening?.then(() => (this.#listeners.get(name) ?? refuseUnopened)(incoming, outgoing));
    return opening !== undefined;
  }

  /** Stops every log from taking entries. */
  async stop(): Promise<void> {
    this.#isStopped = true;
    clearInterval(this.#timer);
    await Promise.all([...this.#services.values()].map(async (opening) => (await opening)?.log.stop()));
  }

  async close(): Promise<void> {
    for (const opening of this.#services.values()) await (await opening)?.log.close();
  }

  #report(name: string, error: unknown): void {
    const reason = messageOf(error);
    if (this.#problems.get(name) !== reason) this.#logger.error({ log: name, reason }, 'cannot open a named log');
    this.#problems.set(name, reason);
  }

  async #open(name: string): Promise<Service | undefined> {
    try {
      const service = await this.#source.open(name);
      this.#listeners.set(name, logListener(service, `/logs/${name}`));
      return service;
    } catch (error) {
      this.#report(name, error);
      setTimeout(() => this.#services.delete(name), RETRY_MS).unref();
    }
  }
}

function refuseUnopened(_incoming: IncomingMessage, outgoing: ServerResponse): void {
  const error = new TreeringError('unavailable', "this log could not be opened; the server's own log says why");
  sendLastProblem(outgoing, error);
}
