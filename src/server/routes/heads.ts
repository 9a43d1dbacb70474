import { z } from 'zod';
import { readSize } from '../../formats/hcs27/encoding.js';
import type { Head as SignedHead } from '../../formats/hcs27/proofs.js';
import type { Call } from '../../http/exchange.js';
import { readQuery } from '../../http/route.js';
import { nextStep } from '../../http/scheduler.js';
import { SERVER_LIMITS } from '../limits.js';
import { Decimal, Head, Heads } from '../schemas.js';
import type { Route, Service } from '../service.js';
import { expectReached, nextPage, PageLimit, readPageCount } from './paging.js';

const DEFAULT_WAIT = 30;
const HEADS_PER_STEP = 10;
const { waitSeconds, pageHeads } = SERVER_LIMITS;

const HeadQuery = z.object({
  after: Decimal.optional().describe('Wait for a tree larger than this'),
  wait: Decimal.refine((seconds) => Number(seconds) <= waitSeconds, `must be at most ${waitSeconds} seconds`)
    .optional()
    .describe(`Seconds to wait, up to ${waitSeconds}. Default: ${DEFAULT_WAIT}`),
});

const HeadsQuery = z.object({
  before: Decimal.optional().describe('Only heads of smaller trees than this'),
  limit: PageLimit.optional().describe(`A page has at most ${pageHeads}, which is the default`),
});

export const HEAD_ROUTES: Route[] = [
  {
    id: 'getLatestHead',
    method: 'get',
    path: '/v1/head',
    summary: 'The latest signed head, at once or when the tree has grown',
    access: 'read',
    query: HeadQuery,
    responses: {
      200: { description: 'The latest head, also when the wait ran out.', schema: Head },
      304: { description: 'The head still has the ETag in If-None-Match.' },
    },
    async handle(call, service) {
      const { after, wait = DEFAULT_WAIT } = readQuery(call, HeadQuery);
      if (after !== undefined) await waitForGrowth(call, service, Number(after), Number(wait));
      const head = await service.log.head();
      const etag = `"${head.treeSize}-${head.rootSignature.slice(-22)}"`;
      const headers = { etag, 'access-control-expose-headers': 'ETag' };
      const known = call.header('if-none-match');
      const isKnown = known === '*' || known?.includes(etag);
      return isKnown ? service.reply(null, { status: 304, headers }) : service.json(head, { headers });
    },
  },
  {
    id: 'getHead',
    method: 'get',
    path: '/v1/heads/{treeSize}',
    summary: 'The head first signed at a size',
    access: 'read',
    params: { treeSize: Decimal },
    responses: { 200: { description: 'The same bytes for ever.', schema: Head } },
    async handle(call, service) {
      return service.json(await service.log.head(call.param('treeSize')), { cache: 'immutable' });
    },
  },
  {
    id: 'listHeads',
    method: 'get',
    path: '/v1/heads',
    summary: 'The signed heads, newest first',
    access: 'read',
    cost: 'heavy',
    query: HeadsQuery,
    responses: { 200: { description: 'A page of heads. Link rel="next" names the next.', schema: Heads } },
    async handle(call, service) {
      const query = readQuery(call, HeadsQuery);
      const limit = Math.min(Number(query.limit ?? pageHeads), pageHeads);
      const heads = await readHeads(service, Number(query.before ?? Number.POSITIVE_INFINITY) - 1, limit);
      // Every log's oldest head has size 0.
      const oldest = heads.at(-1)?.treeSize ?? '0';
      return service.json(
        { heads },
        { headers: oldest === '0' ? {} : nextPage(call, `before=${oldest}&limit=${limit}`) },
      );
    },
  },
  {
    id: 'getHeadPage',
    method: 'get',
    path: '/v1/heads/before/{treeSize}/{count}',
    summary: 'A page of signed heads that never changes, for caches',
    access: 'read',
    cost: 'heavy',
    params: { treeSize: Decimal, count: PageLimit.describe(`At most ${pageHeads}`) },
    responses: {
      200: {
        description: 'The heads of smaller trees, newest first. 404 until the log has reached `treeSize` − 1.',
        schema: Heads,
      },
    },
    async handle(call, service) {
      const largest = readSize(call.param('treeSize'), 'the tree size') - 1n;
      const count = readPageCount(call, pageHeads);
      expectReached(service, largest);
      return service.json({ heads: await readHeads(service, Number(largest), count) }, { cache: 'immutable' });
    },
  },
];

/** Reads the heads of sizes up to `largest`, newest first. Each costs a signature check, so a page is read in steps. */
async function readHeads({ log }: Service, largest: number, count: number): Promise<SignedHead[]> {
  const heads = await log.heads(largest, Math.min(count, HEADS_PER_STEP));
  while (heads.length < count) {
    const oldest = Number(heads.at(-1)?.treeSize ?? 0);
    if (oldest === 0) break;
    await nextStep('heads');
    const older = await log.heads(oldest - 1, Math.min(count - heads.length, HEADS_PER_STEP));
    if (older.length === 0) break;
    heads.push(...older);
  }
  return heads;
}

/** Returns when the tree is larger than `size`, the time is up, the client has left or the log is stopping. */
async function waitForGrowth(call: Call, { log, longPolls }: Service, size: number, seconds: number): Promise<void> {
  const socket = call.incoming?.socket;
  if (seconds === 0 || log.size > size || socket?.readable === false) return;
  longPolls.take(1);
  const waiting = new AbortController();
  const stop = (): void => waiting.abort();
  const timer = setTimeout(stop, seconds * 1000);
  socket?.setMaxListeners(0).once('end', stop).once('close', stop);
  await log.waitForGrowth(size, waiting.signal);
  clearTimeout(timer);
  socket?.off('end', stop).off('close', stop);
  longPolls.give(1);
}
