import type { Hono } from 'hono';
import { openApiDocument } from '../http/openapi.js';
import { type RouterOptions, routerOf } from '../http/router.js';
import type { Log } from '../log/log.js';
import type { AppOptions } from './base-service.js';
import { ABOUT_ROUTES } from './routes/about.js';
import { APPEND_ROUTES } from './routes/append.js';
import { ENTRY_ROUTES } from './routes/entries.js';
import { EXPLORER_ROUTES } from './routes/explorer.js';
import { HEAD_ROUTES } from './routes/heads.js';
import { LOOKUP_ROUTES } from './routes/lookup.js';
import { PROOF_ROUTES } from './routes/proofs.js';
import { RECEIPT_ROUTES } from './routes/receipts.js';
import { TILE_ROUTES } from './routes/tiles.js';
import { NAMED_SCHEMAS } from './schemas.js';
import { type Route, Service } from './service.js';

export type { AppOptions };

/** @internal */
export const ROUTES: Route[] = [
  ...APPEND_ROUTES,
  ...ENTRY_ROUTES,
  ...HEAD_ROUTES,
  ...PROOF_ROUTES,
  ...RECEIPT_ROUTES,
  ...LOOKUP_ROUTES,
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
    handle: (_call, service) =>
      service.json(
        openApiDocument(ROUTES, {
          title: 'Treering',
          description: 'An append-only transparency log for JSON (HCS-27).',
          schemas: NAMED_SCHEMAS,
          isPrivate: service.isPrivate,
        }),
      ),
  },
];

/**
 * The HTTP API of a log, as a Hono app to serve or to mount under any path.
 *
 * @example
 * app.route('/log', createApp(log, { token: process.env.TREERING_TOKEN }));
 */
export function createApp(log: Log, options: AppOptions = {}): Hono {
  return appOf(new Service(log, options), { isMountable: true });
}

/** @internal */
export function appOf(service: Service, options?: RouterOptions): Hono {
  return routerOf(
    {
      routes: ROUTES,
      answer: (route, call) => service.answer(route, call),
      refuse: (error) => service.refuse(error),
      openApiPath: '/openapi.json',
    },
    options,
  );
}
