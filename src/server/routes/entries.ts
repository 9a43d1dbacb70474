import { z } from 'zod';
import { TreeringError } from '../../errors.js';
import { readSize } from '../../formats/hcs27/encoding.js';
import { joinLines } from '../../formats/json/lines.js';
import { readQuery } from '../../http/route.js';
import { SERVER_LIMITS } from '../limits.js';
import { Decimal, Entry } from '../schemas.js';
import type { Route } from '../service.js';
import { expectReached, nextPage, PageLimit, readPageCount } from './paging.js';

const DEFAULT_PAGE = 1000;
/** An entry may hold markup, and a browser must not take it for a page. */
const NO_SNIFFING = { 'x-content-type-options': 'nosniff' };

const PageQuery = z.object({
  start: Decimal.optional().describe('The first index. Default: 0'),
  limit: PageLimit.optional().describe(`Default: ${DEFAULT_PAGE}. A page has at most ${SERVER_LIMITS.pageEntries}`),
});

export const ENTRY_ROUTES: Route[] = [
  {
    id: 'getEntry',
    method: 'get',
    path: '/v1/entries/{index}',
    summary: 'An entry, as the canonical bytes that were hashed',
    access: 'read',
    params: { index: Decimal },
    responses: { 200: { description: 'The entry in RFC 8785 form.', schema: Entry } },
    async handle(call, service) {
      const entry = await service.log.entry(call.param('index'));
      return service.reply(entry, { cache: 'immutable', headers: NO_SNIFFING });
    },
  },
  {
    id: 'listEntries',
    method: 'get',
    path: '/v1/entries',
    summary: 'A page of entries',
    access: 'read',
    cost: 'heavy',
    query: PageQuery,
    responses: {
      200: {
        description: 'A canonical entry on each line. Link rel="next" names the next page.',
        type: 'application/jsonl',
      },
    },
    async handle(call, service) {
      const query = readQuery(call, PageQuery);
      const { size } = service.log;
      const start = Number(query.start ?? 0);
      if (start > size)
        throw new TreeringError('not_found', `the log has ${size} entries, and has not reached ${query.start}`);
      const limit = Math.min(Number(query.limit ?? DEFAULT_PAGE), SERVER_LIMITS.pageEntries);
      const entries = await service.log.entries(start, limit, SERVER_LIMITS.pageBytes);
      const body = joinLines(entries);
      const end = start + entries.length;
      const headers = { ...NO_SNIFFING, ...(end < size && nextPage(call, `start=${end}&limit=${limit}`)) };
      return service.reply(body, { type: 'application/jsonl', headers });
    },
  },
  {
    id: 'getEntryPage',
    method: 'get',
    path: '/v1/entries/from/{start}/{count}',
    summary: 'A page of entries that never changes, for caches',
    access: 'read',
    cost: 'heavy',
    params: { start: Decimal, count: PageLimit.describe(`At most ${SERVER_LIMITS.pageEntries}`) },
    responses: {
      200: {
        description:
          'A canonical entry on each line; fewer than `count` only if they reach 1 MiB. 404 until the log has them all.',
        type: 'application/jsonl',
      },
    },
    async handle(call, service) {
      const start = readSize(call.param('start'), 'the start');
      const count = readPageCount(call, SERVER_LIMITS.pageEntries);
      expectReached(service, start + BigInt(count));
      const body = joinLines(await service.log.entries(Number(start), count, SERVER_LIMITS.pageBytes));
      return service.reply(body, { type: 'application/jsonl', cache: 'immutable', headers: NO_SNIFFING });
    },
  },
];
