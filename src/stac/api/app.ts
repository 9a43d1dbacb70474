import { hash, randomBytes, timingSafeEqual } from 'node:crypto';
import { type Context, Hono } from 'hono';
import { cors } from 'hono/cors';
import { messageOf, TreeringError } from '../../errors.js';
import { readJson } from '../../formats/json/parse.js';
import { readBody } from '../../http/body.js';
import { Budget, Loan } from '../../http/budget.js';
import { HonoCall, toResponse } from '../../http/hono-call.js';
import { problemReply } from '../../http/problem.js';
import type { Logger } from '../../logger.js';
import { SERVER_LIMITS } from '../../server/limits.js';
import { VERSION } from '../../version.js';
import type { StacDatabase } from './database.js';
import { API_LIMITS } from './input.js';
import { JSON_TYPE, Links, OPENAPI_TYPE } from './links.js';
import { type StacRoute, stacRoutes } from './routes.js';

export interface StacAppOptions {
  publicUrl: string;
  /** In place of the stored one. */
  token?: string;
  logger: Logger;
}

/** Makes a write token and returns it, unless the database has one. Only its hash is stored. */
export function firstToken(database: StacDatabase): string | undefined {
  const token = `trg_${randomBytes(32).toString('base64url')}`;
  return database.sql("INSERT OR IGNORE INTO settings VALUES ('token', ?)").run(hash('sha256', token)).changes > 0
    ? token
    : undefined;
}

export function stacApp(database: StacDatabase, { publicUrl, token, logger }: StacAppOptions): Hono {
  const budget = new Budget('requests under way', SERVER_LIMITS.requestBytes);
  const routes = stacRoutes(database, new Links(publicUrl));
  routes.push({
    method: 'get',
    path: '/api',
    summary: 'This document',
    type: OPENAPI_TYPE,
    handle: () => openApi(routes, publicUrl),
  });

  function authenticate(c: Context): void {
    const wanted = token
      ? hash('sha256', token)
      : database.sql<{ value: string }>("SELECT value FROM settings WHERE name = 'token'").get()?.value;
    const given = hash('sha256', /^Bearer +(\S+)$/i.exec(c.req.header('authorization') ?? '')?.[1] ?? '');
    if (!wanted || !timingSafeEqual(Buffer.from(given), Buffer.from(wanted))) {
      throw new TreeringError('unauthorized', 'send the write token as "Authorization: Bearer <token>"');
    }
  }

  const app = new Hono({ strict: false }).use(cors());
  for (const { method, path, type = JSON_TYPE, needsToken, handle } of routes) {
    app.on(method, path.replace(/\{(\w+)\}/g, ':$1'), async (c) => {
      if (needsToken) authenticate(c);
      const loan = new Loan(budget);
      try {
        const limit = needsToken ? API_LIMITS.bodyBytes : API_LIMITS.itemBytes;
        const answer = handle(c, method === 'get' ? undefined : readJson(await readBody(new HonoCall(c), limit, loan)));
        c.header('content-type', type);
        return c.body(typeof answer === 'string' ? answer : JSON.stringify(answer));
      } finally {
        loan.repay();
      }
    });
  }
  app.notFound(() =>
    toResponse(problemReply(new TreeringError('not_found', 'there is no such route; /api lists them'))),
  );
  return app.onError((thrown) => {
    const reply = problemReply(
      thrown instanceof TreeringError ? thrown : new TreeringError('internal', 'the server failed; its log says why'),
    );
    if (reply.status === 500) logger.error({ reason: messageOf(thrown) }, 'request failed');
    return toResponse(reply);
  });
}

function openApi(routes: StacRoute[], publicUrl: string): object {
  const paths: Record<string, object> = {};
  for (const { method, path, summary, type = JSON_TYPE, query = [], needsToken } of routes) {
    const parameter =
      (place: string) =>
      (name: string): object => ({
        name,
        in: place,
        required: place === 'path',
        schema: { type: name === 'limit' ? 'integer' : 'string' },
      });
    const operation = {
      summary,
      security: needsToken ? [{ token: [] }] : [],
      parameters: [...(path.match(/(?<=\{)\w+/g) ?? []).map(parameter('path')), ...query.map(parameter('query'))],
      requestBody:
        method === 'get' ? undefined : { required: true, content: { [JSON_TYPE]: { schema: { type: 'object' } } } },
      responses: {
        '2XX': { description: summary, content: { [type]: {} } },
        default: { description: 'An RFC 9457 problem' },
      },
    };
    paths[path] = { ...paths[path], [method]: operation };
  }
  const components = { securitySchemes: { token: { type: 'http', scheme: 'bearer' } } };
  return {
    openapi: '3.0.3',
    info: { title: 'Treering STAC API', version: VERSION },
    servers: [{ url: publicUrl }],
    paths,
    components,
  };
}
