import { type Context, Hono } from 'hono';
import { quote, TreeringError } from '../formats/errors.js';
import type { Log } from '../log/log.js';
import { openApiDocument } from './openapi.js';
import type { Route } from './route.js';
import { ABOUT_ROUTES } from './routes/about.js';
import { APPEND_ROUTES } from './routes/append.js';
import { ENTRY_ROUTES } from './routes/entries.js';
import { HEAD_ROUTES } from './routes/heads.js';
import { PROOF_ROUTES } from './routes/proofs.js';
import { type AppOptions, Service } from './service.js';

export type { AppOptions };

/** @internal */
export const ROUTES: Route[] = [
  ...APPEND_ROUTES,
  ...ENTRY_ROUTES,
  ...HEAD_ROUTES,
  ...PROOF_ROUTES,
  ...ABOUT_ROUTES,
  {
    id: 'getOpenApi',
    method: 'get',
    path: '/openapi.json',
    summary: 'This document',
    access: 'read',
    responses: { 200: { description: 'OpenAPI 3.1', type: 'application/json' } },
    handle: (_c, service) => service.json(openApiDocument(ROUTES, service.isPrivate)),
  },
];

const PREFLIGHT = {
  'access-control-allow-origin': '*',
  'access-control-allow-methods': 'GET, HEAD, POST',
  'access-control-allow-headers': 'Authorization, Content-Type, Content-Encoding, If-None-Match',
  'access-control-max-age': '86400',
};

/**
 * The HTTP API of a log, as a Hono app to serve or to mount under any path.
 *
 * @example
 * app.route('/log', createApp(log, { token: process.env.TREERING_TOKEN }));
 */
export function createApp(log: Log, options: AppOptions = {}): Hono {
  const service = new Service(log, options);
  const app = new Hono();
  // No middleware: Hono calls a lone handler directly, which is measurably faster than composing several.
  for (const route of ROUTES) {
    const needsToken = route.access === 'write' || (route.access === 'read' && service.isPrivate);
    const pattern = route.path.replace(/\{(\w+)\}/g, (_, name) => (name === 'path' ? ':path{.+}' : `:${name}`));
    app.on(route.method, pattern, async (c) => {
      try {
        return await route.handle(c, service, needsToken ? await service.authenticate(c) : '');
      } catch (error) {
        return service.refuse(error);
      }
    });
    app.options(pattern, () => new Response(null, { status: 204, headers: PREFLIGHT }));
  }
  app.notFound((c) => refuseUnrouted(c, app, service));
  return app;
}

function refuseUnrouted(c: Context, app: Hono, service: Service): Response {
  const { path, method } = c.req;
  const allowed = ['GET', 'POST'].filter((other) => app.router.match(other, path)[0].length > 0).join(', ');
  if (!allowed)
    return service.refuse(new TreeringError('not_found', `there is no route ${quote(path)}; /openapi.json lists them`));
  const response = service.refuse(
    new TreeringError('method_not_allowed', `this route takes ${allowed}, not ${method}`),
  );
  response.headers.set('allow', allowed);
  return response;
}
