import { hash, randomBytes, timingSafeEqual } from 'node:crypto';
import { Client, type ClientOptions } from '../../client/client.js';
import { TreeringError } from '../../errors.js';
import { readJson } from '../../formats/json/parse.js';
import { readBody } from '../../http/body.js';
import { Budget, Loan } from '../../http/budget.js';
import { type Call, replyOf } from '../../http/exchange.js';
import { HTTP_LIMITS } from '../../http/limits.js';
import { type Listener, type ListenOptions, listen } from '../../http/listen.js';
import { openApiDocument } from '../../http/openapi.js';
import { problemReply, publicError } from '../../http/problem.js';
import { type Api, bearerToken } from '../../http/route.js';
import { listenerOf, routerOf } from '../../http/router.js';
import { Traffic } from '../../http/traffic.js';
import type { Logger } from '../../logger.js';
import { StacDatabase } from './database.js';
import { API_LIMITS } from './input.js';
import { HTML_TYPE, Links, OPENAPI_TYPE } from './links.js';
import { type StacRoute, Stored, stacRoute, stacRoutes } from './routes.js';
import { Seals } from './seals.js';
import { serviceDoc } from './service-doc.js';

export interface StacServeOptions extends ListenOptions {
  data: string;
  /** The API's URL for its users. Default: the address that it listens on. */
  publicUrl?: string;
  /** A write token, which replaces the stored one. */
  token?: string;
  /** The log in which each new root is sealed. */
  log?: ClientOptions;
  logger: Logger;
}

/** Runs a STAC API. `newToken` is the write token, at the one start that makes it. */
export async function serveStac(options: StacServeOptions): Promise<Listener & { newToken?: string }> {
  const stopping = new AbortController();
  const log = options.log && new Client({ ...options.log, signal: stopping.signal });
  const { application, ...listener } = await listen(options, ({ url }) => {
    const database = new StacDatabase(options.data);
    const api = stacApi(database, options.publicUrl ?? url, options);
    const newToken = options.token ? undefined : createFirstToken(database);
    const sealing = log && new Seals(database).keepSealing(log, options.logger, stopping.signal);
    async function stop(): Promise<void> {
      stopping.abort();
      await sealing;
    }
    return {
      answer: listenerOf(routerOf(api, { ignoresTrailingSlash: true })),
      stop,
      close: () => database.close(),
      newToken,
    };
  });
  return { ...listener, newToken: application.newToken };
}

/** Makes a write token and returns it, unless the database has one. Only its hash is stored. */
function createFirstToken(database: StacDatabase): string | undefined {
  const token = `trg_${randomBytes(32).toString('base64url')}`;
  const { changes } = database.sql("INSERT OR IGNORE INTO settings VALUES ('token', ?)").run(hash('sha256', token));
  return changes > 0 ? token : undefined;
}

function stacApi(database: StacDatabase, publicUrl: string, options: StacServeOptions): Api<StacRoute> {
  const { token, logger, limits = HTTP_LIMITS } = options;
  const traffic = new Traffic(limits);
  // Anyone may post a search, and it keeps its body while it waits. That must not use up the room for writes.
  const searchBodies = new Budget('searches under way', limits.requestBytes / 3);
  const describe = (): object =>
    openApiDocument(routes, {
      title: 'Treering STAC API',
      description: 'A STAC API with a Merkle proof for each item.',
      openapi: '3.0.3',
      serverUrl: publicUrl,
    });
  const links = new Links(publicUrl);
  const routes: StacRoute[] = [
    ...stacRoutes(database, links),
    stacRoute('getOpenApi', 'get /api', 'The OpenAPI document', describe, { type: OPENAPI_TYPE }),
    stacRoute('getServiceDoc', 'get /api.html', 'The routes, for people', () => serviceDoc(routes, links), {
      type: HTML_TYPE,
    }),
  ];

  function checkToken(call: Call): void {
    const given = hash('sha256', bearerToken(call));
    const wanted = token
      ? hash('sha256', token)
      : database.sql<{ value: string }>("SELECT value FROM settings WHERE name = 'token'").get()?.value;
    if (wanted && timingSafeEqual(Buffer.from(given), Buffer.from(wanted))) return;
    throw new TreeringError('unauthorized', 'that is not the write token of this API');
  }

  return {
    routes,
    openApiPath: '/api',
    refuse: (error) => problemReply(publicError(error, logger)),
    async answer(route, call) {
      const { access, type } = route;
      if (access === 'write') checkToken(call);
      const [budget, limit] =
        access === 'write' ? [traffic.uploads, API_LIMITS.bodyBytes] : [searchBodies, API_LIMITS.itemBytes];
      const loan = new Loan(budget);
      try {
        const bytes = route.body && (await readBody(call, limit, loan));
        return await traffic.run(route, call, async () => {
          const answer = await route.handle(call, bytes && readJson(bytes));
          if (!(answer instanceof Stored)) return replyOf(200, type, bodyOf(answer));
          return replyOf(answer.isNew ? 201 : 200, type, bodyOf(answer.document), { location: answer.location });
        });
      } finally {
        loan.repay();
      }
    },
  };
}

function bodyOf(answer: object | string): string {
  return typeof answer === 'string' ? answer : JSON.stringify(answer);
}
