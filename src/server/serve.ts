import type { Policy } from '../formats/c2sp/policy.js';
import { TreeringError } from '../formats/errors.js';
import type { Log } from '../log/log.js';
import { appOf } from './app.js';
import { answerDirectly } from './direct.js';
import { type Listener, type ListenOptions, listen } from './listen.js';
import { type AppOptions, Service } from './service.js';
import { Witnessing } from './witnessing.js';

export interface ServeOptions extends AppOptions, ListenOptions {
  /** Names the witnesses to ask. */
  policy?: Policy;
}

/** Serves a log at the root of its own HTTP server. Closing that stops the log from taking entries. */
export async function serveLog(log: Log, options: ServeOptions): Promise<Listener> {
  const service = new Service(log, options);
  if (options.policy && log.parts.readOnly)
    throw new TreeringError('invalid_argument', 'a read-only log cannot ask witnesses');
  const witnessing = options.policy && new Witnessing(log, options.policy, service.metrics);
  const listener = await listen(appOf(service), {
    ...options,
    shortcut: (incoming, outgoing) => answerDirectly(service, incoming, outgoing),
  });
  witnessing?.start();
  const finish = async (): Promise<void> => {
    await witnessing?.stop();
    await log.stop();
  };
  return { url: listener.url, close: () => listener.close(finish) };
}
