// Starts the worker processes of a server, replaces those that end, and does for them what only the main process can.
import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import type { Server } from 'node:http';
import { createRequire } from 'node:module';
import { messageOf, TreeringError } from '../../errors.js';
import { HTTP_LIMITS } from '../../http/limits.js';
import { BACKLOG, connectionsOf, GRACE_MS, httpServer, type Port } from '../../http/listen.js';
import { newRelayAddress } from '../../http/relay.js';
import { noteWrite } from '../../http/scheduler.js';
import { ProcessCalls } from '../../io/process-calls.js';
import type { LogLink } from '../../log/remote/log-link.js';
import type { Logger } from '../../logger.js';
import { SERVER_LIMITS } from '../limits.js';
import type { Service } from '../service.js';
import { Balance, connectionsToMove } from './balance.js';
import type { MainFunctions, Usage, WorkerFunctions, WorkerSettings } from './protocol.js';

/** A worker that ends is replaced after this long, so that one that cannot start does not keep a core busy. */
const RESTART_MS = 500;
/** The processes tell each other this often how many connections they have, and how busy they are. */
const USAGE_MS = 100;

interface Worker {
  child: ChildProcess;
  calls: ProcessCalls<WorkerFunctions>;
  links: Map<string, LogLink>;
  /** Resolves with the reason once the process has ended. */
  ended: Promise<string>;
  usage: Usage;
  /** Whether a question about its usage is under way. */
  isAsked: boolean;
}

export interface PoolOptions {
  /** The number of workers beside the main process. */
  count: number;
  limits: typeof HTTP_LIMITS | undefined;
  logger: Logger;
}

export class WorkerPool {
  /** The main process's server, whose listening socket the workers share. */
  readonly #server: Server;
  readonly #relayServer: Server;
  readonly #balance: Balance;
  readonly #logger: Logger;
  readonly #settings: WorkerSettings;
  readonly #services = new Map<string, Service>();
  readonly #workers = new Set<Worker>();
  readonly #timer = setInterval(() => this.#exchangeUsage(), USAGE_MS).unref();
  /** Resolves with the reason if the start has failed. */
  readonly #starting: Promise<string | undefined>;
  #isStopped = false;

  constructor({ server, answer }: Port, { count, limits = HTTP_LIMITS, logger }: PoolOptions) {
    this.#server = server;
    this.#balance = new Balance(server);
    this.#logger = logger;
    this.#settings = {
      relayAddress: newRelayAddress(),
      limits: { ...limits, pipelining: Math.ceil(limits.pipelining / count) },
      memoryBytes: SERVER_LIMITS.workerBytes / count,
    };
    // The workers time their clients out. A timer here could close a connection just as a worker reuses it.
    this.#relayServer = httpServer({ ...limits, headerSeconds: 0, requestSeconds: 0, idleSeconds: 0 }, answer);
    this.#starting = this.#start(count).catch(messageOf);
  }

  async whenListening(): Promise<void> {
    const failure = await this.#starting;
    if (failure) throw new TreeringError('cannot_open', `cannot start a worker (${failure}); try --workers 1`);
  }

  /** Lets the workers answer for a log. Until then they relay its requests. */
  add(prefix: string, service: Service): void {
    this.#services.set(prefix, service);
    service.metrics.memoryOfWorkers = () => [...this.#workers].map(({ usage }) => usage.residentBytes);
    for (const worker of this.#workers) this.#introduce(worker, prefix, service);
  }

  /** Makes the workers accept no more connections. */
  stop(): void {
    this.#isStopped = true;
    clearInterval(this.#timer);
    for (const { calls } of this.#workers) calls.notify('stop');
  }

  /** Waits for the workers' last answers. */
  async close(): Promise<void> {
    this.stop();
    const workers = [...this.#workers];
    const deadline = setTimeout(() => workers.map(({ child }) => child.kill('SIGKILL')), GRACE_MS + 1000);
    await Promise.all(workers.map(({ ended }) => ended));
    clearTimeout(deadline);
    this.#relayServer.close().closeAllConnections();
  }

  async #start(count: number): Promise<string | undefined> {
    const listening = once(this.#relayServer.listen(this.#settings.relayAddress, BACKLOG), 'listening');
    const workers = Array.from({ length: count }, () => this.#fork());
    const started = Promise.all([listening, ...workers.map(({ calls }) => calls.call('whenListening'))]);
    return Promise.race([started.then(() => undefined), ...workers.map(({ ended }) => ended)]);
  }

  #fork(): Worker {
    // Flags of the main process, such as --inspect, may not suit a second one.
    const child = fork(createRequire(import.meta.url).resolve('#http-worker'), [JSON.stringify(this.#settings)], {
      execArgv: [],
      serialization: 'advanced',
      stdio: ['ignore', 'ignore', 'inherit', 'ipc'],
    });
    const ended = new Promise<string>((resolve) => {
      child.on('error', (error) => resolve(messageOf(error)));
      child.on('exit', (code, signal) => resolve(`it ended with ${signal ?? `code ${code}`}`));
    });
    const links = new Map<string, LogLink>();
    const calls = new ProcessCalls<WorkerFunctions>(child, this.#functionsFor(child, links));
    const usage = { connections: 0, busy: 0, residentBytes: 0 };
    const worker = { child, calls, links, ended, usage, isAsked: false };
    for (const [prefix, service] of this.#services) this.#introduce(worker, prefix, service);
    this.#workers.add(worker);
    ended.then((reason) => this.#replace(worker, reason));
    return worker;
  }

  #replace(worker: Worker, reason: string): void {
    this.#workers.delete(worker);
    setTimeout(() => {
      if (this.#isStopped) return;
      this.#logger.warn({ reason }, 'a worker has ended, and is being replaced');
      try {
        this.#fork();
      } catch (error) {
        this.#replace(worker, messageOf(error));
      }
    }, RESTART_MS).unref();
  }

  #introduce({ calls, links }: Worker, prefix: string, service: Service): void {
    links.set(
      prefix,
      service.log.link((update) => calls.notify('update', prefix, update)),
    );
    calls.notify('addLog', prefix, service.options);
  }

  #functionsFor(child: ChildProcess, links: Map<string, LogLink>): MainFunctions {
    const link = (prefix: string): LogLink => links.get(prefix) as LogLink;
    const service = (prefix: string): Service => this.#services.get(prefix) as Service;
    return {
      sendSocket: () => void (this.#isStopped || child.send('socket', this.#server, () => {})),
      submit(prefix, token, hashed) {
        noteWrite();
        service(prefix).admitWrite(token);
        return link(prefix).submit(hashed, (entries, hashes) => service(prefix).submit(token, entries, hashes));
      },
      locate: async (prefix, leaf) => service(prefix).read(() => link(prefix).locate(leaf)),
      tiles: (prefix, tier, index, count) => link(prefix).tiles(tier, index, count),
      records: (prefix) => link(prefix).records(),
      countRefusal: (prefix, code) => service(prefix).countRefusal(code),
      log: (prefix, level, fields, message) => service(prefix).log.logger[level](fields, message),
    };
  }

  /** Keeps the connections of all the processes together within the limit, and spreads them by the work that they make. */
  async #exchangeUsage(): Promise<void> {
    const own = { connections: await connectionsOf(this.#server), busy: this.#balance.measureBusy() };
    const workers = [...this.#workers];
    const all = [own, ...workers.map(({ usage }) => usage)];
    const total = all.reduce((sum, { connections }) => sum + connections, 0);
    const [ownToMove, ...toMove] = connectionsToMove(all);
    this.#server.maxConnections = Math.max(1, this.#settings.limits.connections - total + own.connections);
    this.#balance.toMove = ownToMove;
    for (const [i, worker] of workers.entries()) {
      if (worker.isAsked) continue;
      worker.isAsked = true;
      worker.calls.call('exchangeUsage', total - worker.usage.connections, toMove[i]).then((usage) => {
        Object.assign(worker, { usage, isAsked: false });
      });
    }
  }
}
