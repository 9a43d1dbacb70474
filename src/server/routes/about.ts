import { TreeringError } from '../../errors.js';
import { LIMITS } from '../../formats/json/limits.js';
import { problemReply } from '../../http/problem.js';
import { SERVER_LIMITS } from '../limits.js';
import { Health, Info, Jwks } from '../schemas.js';
import type { Route } from '../service.js';

export const ABOUT_ROUTES: Route[] = [
  {
    id: 'getKeys',
    method: 'get',
    path: '/.well-known/jwks.json',
    summary: 'Every key that has signed heads, oldest first',
    access: 'read',
    responses: { 200: { description: 'An RFC 7517 key set.', schema: Jwks } },
    handle: async (_call, service) => service.json(await service.log.keys()),
  },
  {
    id: 'getInfo',
    method: 'get',
    path: '/v1/info',
    summary: "The log's identity and limits",
    access: 'read',
    responses: { 200: { description: 'The facts.', schema: Info } },
    async handle(_call, service) {
      const clockResets = await service.log.clockResets();
      const logs = service.namedLogs();
      // Monitors need the keys in this answer, also from a log whose list of notices is damaged. /v1/rules reports that.
      const rulesNotices = (await service.log.lookups.rulesNotices().catch(() => [])).map(String);
      const { pageEntries, pageBytes, pageHeads, waitSeconds } = SERVER_LIMITS;
      return service.json({
        ...service.log.identity,
        readOnly: await service.log.isReadOnly(),
        ...(clockResets.length > 0 && { clockResets }),
        ...(logs.length > 0 && { logs }),
        ...(rulesNotices.length > 0 && { rulesNotices }),
        limits: { ...LIMITS, pageEntries, pageBytes, pageHeads, waitSeconds },
      });
    },
  },
  {
    id: 'getHealth',
    method: 'get',
    path: '/healthz',
    summary: 'Whether the process answers',
    access: 'open',
    responses: { 200: { description: 'It does.', schema: Health } },
    handle: (_call, service) => service.json({ status: 'ok' }, { cache: 'never' }),
  },
  {
    id: 'getReadiness',
    method: 'get',
    path: '/readyz',
    summary: 'Whether the log is doing its job: committing or, if read-only, reading',
    access: 'open',
    responses: { 200: { description: 'It is. Otherwise 503 says why not.', schema: Health } },
    handle(_call, service) {
      const { problem } = service.log.status;
      if (!problem) return service.json({ status: 'ok' }, { cache: 'never' });
      // The cause is left out, because anyone may call this route and the cause can name the server's files.
      return problemReply(new TreeringError(problem.code, "the log is not ready; the server's own log says why"), 503);
    },
  },
  {
    id: 'getMetrics',
    method: 'get',
    path: '/metrics',
    summary: 'Prometheus metrics',
    access: 'read',
    isOfThisProcess: true,
    responses: { 200: { description: 'The text exposition format.', type: 'text/plain' } },
    async handle(_call, service) {
      const { registry } = service.metrics;
      return service.reply(await registry.metrics(), { type: registry.contentType, cache: 'never' });
    },
  },
];
