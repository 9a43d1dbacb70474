import type { RequestListener } from 'node:http';
import { getRequestListener } from '@hono/node-server';
import { type Context, Hono, type Next } from 'hono';
import { quote, TreeringError } from '../errors.js';
import type { Reply } from './exchange.js';
import { HonoCall, toResponse } from './hono-call.js';
import type { Api, Operation } from './route.js';

export interface RouterOptions {
  basePath?: string;
  /** Whether a path with a slash at its end is the same as the path without. */
  ignoresTrailingSlash?: boolean;
  /** Whether the app may be mounted in a host app, which does not take over its answers for 404 and 405. */
  isMountable?: boolean;
}

/** Makes a Hono app of an API's routes. The app also answers CORS preflights, unknown paths and wrong methods. */
export function routerOf<Route extends Operation>(
  api: Api<Route>,
  { basePath = '/', ignoresTrailingSlash = false, isMountable = false }: RouterOptions = {},
): Hono {
  const app = new Hono({ strict: !ignoresTrailingSlash }).basePath(basePath);
  const methods = [...new Set(api.routes.map(({ method }) => method.toUpperCase()))].sort();
  const preflight = {
    'access-control-allow-origin': '*',
    'access-control-allow-methods': [...methods, 'HEAD'].sort().join(', '),
    // The wildcard covers every header but Authorization. The others are named for browsers that do not know it.
    'access-control-allow-headers': 'Authorization, Content-Type, Content-Encoding, If-None-Match, *',
    'access-control-max-age': '86400',
  };
  const run = async (route: Route, c: Context): Promise<Response> =>
    toResponse(await api.answer(route, new HonoCall(c)).catch((error) => api.refuse(error)));

  for (const route of api.routes) {
    const pattern = route.path.replace(/\{(\w+)\}/g, (_, name) => (name === 'path' ? ':path{.+}' : `:${name}`));
    app.on(route.method, pattern, (c) => run(route, c));
    // GET routes match the path of every other route, and a second match would cost Hono its fastest router.
    if (route.method === 'get') app.options(pattern, () => new Response(null, { status: 204, headers: preflight }));
  }
  // Under a prefix such as /log, Hono takes the route "/" to mean /log, and not /log/ as well.
  const home = api.routes.find(({ path }) => path === '/');
  if (home) app.get('/*', (c, next) => (`${c.req.path}*` === c.req.routePath ? run(home, c) : next()));

  /** `ownPath` is the request's path without the prefix under which a host app has mounted this one. */
  function refuseUnrouted({ req: { path, method } }: Context, ownPath = path): Reply {
    const allowed = methods
      .filter((other) => app.router.match(other, ownPath)[0].some(([[, route]]) => !route.path.endsWith('*')))
      .join(', ');
    if (!allowed) {
      return api.refuse(
        new TreeringError('not_found', `there is no route ${quote(path)}; ${api.openApiPath} lists them`),
      );
    }
    const reply = api.refuse(new TreeringError('method_not_allowed', `this route takes ${allowed}, not ${method}`));
    reply.headers.allow = allowed;
    return reply;
  }

  const ownFolders = new Set(api.routes.map(({ path }) => path.split('/')[1]));
  async function refuseWhatHostLeaves(c: Context, next: Next): Promise<void> {
    const prefixSegments = c.req.routePath.split('/').length - 2;
    const segments = c.req.path.split('/').slice(1 + prefixSegments);
    await next();
    // Hono tells middleware from a route by its second parameter. If a route ran last, the 404 is the host's own.
    const isUnrouted = c.res.status === 404 && c.req.matchedRoutes[c.req.routeIndex].handler.length > 1;
    // At the host's root, most unknown paths have nothing to do with this API.
    const isOurs = prefixSegments > 0 || ownFolders.has(segments[0]);
    if (isUnrouted && isOurs) c.res = toResponse(refuseUnrouted(c, `/${segments.join('/')}`));
  }
  if (isMountable) app.use(refuseWhatHostLeaves);
  return app.notFound((c) => toResponse(refuseUnrouted(c)));
}

/** Lets a Hono app answer the requests of a Node server. */
export function listenerOf(app: Pick<Hono, 'fetch'>): RequestListener {
  return getRequestListener(app.fetch);
}
