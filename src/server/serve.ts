import { TreeringError } from '../errors.js';
import type { Policy } from '../formats/c2sp/policy.js';
import { type Listener, type ListenOptions, listen } from '../http/listen.js';
import type { Log } from '../log/log.js';
import { appOf } from './app.js';
import { answerDirectly } from './fast-path.js';
import { type Hosted, type NamedLogs, Shelf } from './named-logs.js';
import { type AppOptions, Service } from './service.js';
import { Witnessing } from './witnessing.js';

export interface ServeOptions extends AppOptions, ListenOptions {
  /** Names the witnesses to ask. The logs must have been opened with `isWitnessed`. */
  policy?: Policy;
  named?: NamedLogs;
}

/** Serves a log at the root of its own HTTP server. Closing that stops the log from taking entries. */
export async function serveLog(log: Log, options: ServeOptions): Promise<Listener> {
  const { policy, named } = options;
  function host(service: Service): Hosted {
    const witnessing =
      policy && !service.log.parts.readOnly ? new Witnessing(service.log, policy, service.metrics) : undefined;
    witnessing?.start();
    async function stop(): Promise<void> {
      await witnessing?.stop();
      await service.log.stop();
    }
    return { service, stop };
  }
  if (policy && log.parts.readOnly) throw new TreeringError('invalid_argument', 'a read-only log cannot ask witnesses');
  const root = host(new Service(log, options));
  const { service } = root;
  // A named log takes only its own tokens, and shares the server's bounds on memory.
  const shelf =
    named && new Shelf(named, service, (each) => host(new Service(each, { ...options, token: undefined }, service)));
  const stop = (): Promise<unknown> => Promise.all([root.stop(), shelf?.stop()]);
  try {
    await shelf?.scan();
    const listener = await listen(appOf(service), {
      ...options,
      shortcut: (incoming, outgoing) =>
        answerDirectly(service, incoming, outgoing) || (shelf?.take(incoming, outgoing) ?? false),
    });
    return { url: listener.url, close: () => listener.close(stop).then(() => shelf?.close()) };
  } catch (error) {
    await stop();
    await shelf?.close();
    throw error;
  }
}
