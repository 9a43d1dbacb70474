import { type Context, Hono } from 'hono';
import { quote, TreeringError } from '../errors.js';
import type { Reply } from '../http/exchange.js';
import { HonoCall, toResponse } from '../http/hono-call.js';
import { openApiDocument } from '../http/openapi.js';
import type { Route } from '../http/route.js';
import type { Log } from '../log/log.js';
import { ABOUT_ROUTES } from './routes/about.js';
import { APPEND_ROUTES } from './routes/append.js';
import { ENTRY_ROUTES } from './routes/entries.js';
import { EXPLORER_PAGE, EXPLORER_ROUTES } from './routes/explorer.js';
import { HEAD_ROUTES } from './routes/heads.js';
import { PROOF_ROUTES } from './routes/proofs.js';
import { TILE_ROUTES } from './routes/tiles.js';
import { type AppOptions, Service } from './service.js';

export type { AppOptions };

/** @internal */
export const ROUTES: Route[] = [
  ...APPEND_ROUTES,
  ...ENTRY_ROUTES,
  ...HEAD_ROUTES,
  ...PROOF_ROUTES,
  ...TILE_ROUTES,
  ...ABOUT_ROUTES,
  ...EXPLORER_ROUTES,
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
  return appOf(new Service(log, options));
}

/** @internal */
export function appOf(service: Service, basePath = '/'): Hono {
  const app = new Hono().basePath(basePath);
  for (const route of ROUTES) {
    const pattern = route.path.replace(/\{(\w+)\}/g, (_, name) => (name === 'path' ? ':path{.+}' : `:${name}`));
    app.on(route.method, pattern, async (c) => toResponse(await service.answer(route, new HonoCall(c))));
    // A GET route covers the path of each POST route, and a second match would cost Hono its fastest router.
    if (route.method === 'get') app.options(pattern, () => new Response(null, { status: 204, headers: PREFLIGHT }));
  }
  // Under a prefix, Hono takes "/" to mean the prefix without its slash.
  app.get('/*', async (c, next) =>
    `${c.req.path}*` === c.req.routePath ? toResponse(await service.answer(EXPLORER_PAGE, new HonoCall(c))) : next(),
  );
  app.notFound((c) => toResponse(refuseUnrouted(c, app, service)));
  return app;
}

function refuseUnrouted(c: Context, app: Hono, service: Service): Reply {
  const { path, method } = c.req;
  const allowed = ['GET', 'POST']
    .filter((other) => app.router.match(other, path)[0].some(([[, route]]) => !route.path.endsWith('*')))
    .join(', ');
  if (!allowed)
    return service.refuse(new TreeringError('not_found', `there is no route ${quote(path)}; /openapi.json lists them`));
  const reply = service.refuse(new TreeringError('method_not_allowed', `this route takes ${allowed}, not ${method}`));
  reply.headers.allow = allowed;
  return reply;
}
