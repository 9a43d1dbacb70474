import type { Log } from '../log/log.js';
import { appOf } from './app.js';
import { answerDirectly } from './direct.js';
import { type Listener, type ListenOptions, listen } from './listen.js';
import { type AppOptions, Service } from './service.js';

/** Serves a log at the root of its own HTTP server. */
export function serveLog(log: Log, options: AppOptions & ListenOptions): Promise<Listener> {
  const service = new Service(log, options);
  return listen(appOf(service), {
    ...options,
    shortcut: (incoming, outgoing) => answerDirectly(service, incoming, outgoing),
  });
}
