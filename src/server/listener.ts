import type { RequestListener } from 'node:http';
import { listenerOf } from '../http/router.js';
import { appOf } from './app.js';
import { answerDirectly, matchPlainRequest } from './fast-path.js';
import { APPEND_ENTRY } from './routes/append.js';
import { LOOK_UP_KEY } from './routes/lookup.js';
import { PROVE_INCLUSION } from './routes/proofs.js';
import type { Route, Service } from './service.js';

/** Larger bodies go through @hono/node-server, which knows how to get rid of one that is refused unread. */
const MAX_BODY_BYTES = 128 * 1024;

const match = matchPlainRequest<Route>([APPEND_ENTRY, PROVE_INCLUSION, LOOK_UP_KEY]);

/** Answers the requests for a log that is served below `prefix`, such as /logs/2027. The default log's is empty. */
export function logListener(service: Service, prefix = ''): RequestListener {
  const throughHono = listenerOf(appOf(service, { basePath: prefix || '/' }));
  return (incoming, outgoing) => {
    const request = match(incoming, prefix);
    if (request && request.bodyBytes <= MAX_BODY_BYTES) answerDirectly(service, request, incoming, outgoing);
    else throughHono(incoming, outgoing);
  };
}
