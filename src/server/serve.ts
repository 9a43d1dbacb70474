import type { Policy } from '../formats/c2sp/policy.js';
import { type Application, type Listener, type ListenOptions, listen, type Port } from '../http/listen.js';
import type { Log } from '../log/log.js';
import { DataFolder } from '../log/open/data-folder.js';
import { type LogOptions, openLog } from '../log/open/open.js';
import { checkTokenSyntax } from '../log/records/tokens.js';
import { SILENT, withFields } from '../logger.js';
import type { AppOptions } from './base-service.js';
import { logListener } from './listener.js';
import { NamedLogs } from './named-logs.js';
import { Service } from './service.js';
import { witnessesOf } from './witness-links.js';
import { WorkerPool } from './workers/pool.js';

export interface ServeOptions extends Omit<LogOptions, 'name' | 'witnesses'>, AppOptions, ListenOptions {
  /** Names the witnesses that are asked to cosign. */
  policy?: Policy;
  /** The number of processes that answer requests, this one included. Default: 1 */
  workers?: number;
}

export interface LogServer extends Listener {
  /** The default log. */
  log: Log;
  /** The token that this start made for a new log. It cannot be shown again. */
  newToken: string | undefined;
}

/**
 * Serves the logs of a data folder: the default log at /, and each named log under /logs/{name}/. The default log is
 * created if there is none. Its origin is fixed from then on, so all else that could fail the start is tried before.
 */
export async function serveLogs(options: ServeOptions): Promise<LogServer> {
  if (options.token !== undefined) checkTokenSyntax(options.token);
  const witnesses = options.policy && witnessesOf(options.policy);
  const { application, ...listener } = await listen(options, (port) => openLogs({ ...options, witnesses }, port));
  return { ...listener, log: application.log, newToken: application.newToken };
}

async function openLogs(
  options: LogOptions & Omit<ServeOptions, 'policy'>,
  port: Port,
): Promise<Application & Pick<LogServer, 'log' | 'newToken'>> {
  const { data, database, readOnly, guard, newGuard, witnesses, workers = 1, limits, logger = SILENT } = options;
  // The workers load while the log opens.
  const pool = workers > 1 ? new WorkerPool(port, { count: workers - 1, limits, logger }) : undefined;
  let log: Log | undefined;
  let service: Service;
  let newToken: string | undefined;
  try {
    log = await openLog(options);
    service = new Service(log, options);
    pool?.add('', service);
    await pool?.whenListening();
    newToken = options.token === undefined ? await log.createFirstToken() : undefined;
  } catch (error) {
    await Promise.all([log?.close(), pool?.close()]);
    throw error;
  }

  async function openNamed(name: string): Promise<Service> {
    const own = { name, guard: guard && `${guard}.${name}`, logger: withFields(logger, { log: name }) };
    const otherSigners = [options.signer, options.noteSigner].filter((each) => typeof each === 'string');
    const namedLog = await openLog({ data, database, readOnly, newGuard, witnesses, otherSigners, ...own });
    // A named log accepts only its own tokens.
    const namedService = new Service(namedLog, { ...options, token: undefined }, service);
    pool?.add(`/logs/${name}`, namedService);
    return namedService;
  }
  const named = new NamedLogs({ names: () => new DataFolder(data).namedLogs(), open: openNamed }, logger);
  await named.scan();
  service.namedLogs = () => named.names();

  const { origin } = log.identity;
  logger.info({ url: port.url, origin, treeSize: String(log.size), readOnly }, 'listening');
  if (origin === 'localhost' && !port.isLoopback) {
    logger.warn(
      { origin },
      'this log is named "localhost" in every head, although other machines can reach it. The name cannot change. For a log that others will use, start with --origin and an empty data folder',
    );
  }
  const answerDefault = logListener(service);
  return {
    log,
    newToken,
    answer: (incoming, outgoing) => named.take(incoming, outgoing) || answerDefault(incoming, outgoing),
    stop: () => Promise.all([pool?.stop(), log.stop(), named.stop()]),
    async close() {
      await pool?.close();
      await named.close().finally(() => log.close());
    },
  };
}
