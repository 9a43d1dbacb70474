import { z } from 'zod';
import { quote, TreeringError } from '../../errors.js';
import { fromHex, readSize } from '../../formats/hcs27/encoding.js';
import { LOOKUP, LOOKUP_PAGE, type LookupAnswer, type LookupPage, PAGE_LIMITS } from '../../formats/rules/lookup.js';
import { type Question, readQuestion } from '../../formats/rules/question.js';
import type { Call, Reply } from '../../http/exchange.js';
import { linkTo } from '../../http/links.js';
import { readQuery } from '../../http/route.js';
import type { Paged, Selection } from '../../log/lookup/lookups.js';
import { Base64Hash, Decimal, Entry, HexHash, InclusionProof } from '../schemas.js';
import type { Route, Service } from '../service.js';

const Notice = Entry.describe('An entry that the log wrote itself, of the type treering-notice/v1');

const Page = z.object({
  type: z.literal(LOOKUP_PAGE),
  key: HexHash,
  entries: z
    .array(z.object({ leafIndex: Decimal, entry: Entry, path: z.array(Base64Hash) }))
    .describe(`Newest first, and at most ${PAGE_LIMITS.entries}`),
  earlier: Base64Hash.describe("The key's chain before the oldest of the entries"),
});

const Answer = Page.extend({
  type: z.literal(LOOKUP),
  notice: Notice,
  noticeProof: InclusionProof,
  leaf: z
    .object({ key: HexHash, count: Decimal, chain: Base64Hash })
    .nullable()
    .describe("The leaf that the key's bits lead to. That of another key, or null, proves absence"),
  path: z.array(z.object({ bit: z.int(), hash: Base64Hash })).describe('The siblings from the leaf upwards'),
});

const LookupQuery = z.object({
  covering: Decimal.optional().describe(
    'Answer 503 unless the index covers this many entries within a few seconds. Default: wait as long for the whole log, and then answer from the newest index',
  ),
});

const ANSWER = {
  method: 'get',
  access: 'read',
  cost: 'light',
  query: LookupQuery,
  responses: { 200: { description: 'The proof. Link rel="next" names the page of older entries.', schema: Answer } },
} as const;

export const LOOK_UP_KEY: Route = {
  ...ANSWER,
  id: 'lookUpKey',
  path: '/v1/lookup/{key}',
  summary: 'Prove what the index holds under a key, with its newest entries',
  params: { key: HexHash },
  handle: (call, service) => answer(call, service, keyOf(call)),
};

export const LOOKUP_ROUTES: Route[] = [
  {
    id: 'getRules',
    method: 'get',
    path: '/v1/rules',
    summary: 'The rules in force, or 404 if the log has none',
    access: 'read',
    responses: {
      200: {
        description: 'Their notice, and its proof in the latest tree.',
        schema: z.object({ notice: Notice, noticeProof: InclusionProof }),
      },
    },
    async handle(_call, service) {
      const rules = await service.log.rules();
      if (!rules) throw new TreeringError('not_found', 'this log has no rules');
      return service.json(rules);
    },
  },
  {
    ...ANSWER,
    id: 'lookUp',
    path: '/v1/lookup',
    summary: 'Look up the fields of one index, given as parameters such as ?/name=left-pad',
    handle: (call, service) => answer(call, service, questionOf(call)),
  },
  LOOK_UP_KEY,
  {
    ...ANSWER,
    id: 'lookUpLatest',
    path: '/v1/lookup/{key}/latest',
    summary: 'Prove what the index holds under a key, with only its newest entry',
    params: { key: HexHash },
    handle: (call, service) => answer(call, service, keyOf(call), { limit: 1 }),
  },
  {
    ...ANSWER,
    id: 'lookUpAfter',
    path: '/v1/lookup/{key}/after/{count}',
    summary: 'Prove what the index holds under a key, without its first entries',
    params: { key: HexHash, count: Decimal },
    handle: (call, service) => answer(call, service, keyOf(call), { after: countOf(call) }),
  },
  {
    id: 'getLookupPage',
    method: 'get',
    path: '/v1/lookup/{key}/pages/{treeSize}/{count}',
    summary: "The newest of a key's first entries, with their paths in the tree of a given size",
    access: 'read',
    cost: 'light',
    params: { key: HexHash, treeSize: Decimal, count: Decimal },
    responses: { 200: { description: 'The page. Link rel="next" names the next older one.', schema: Page } },
    handle(call, service) {
      const treeSize = call.param('treeSize');
      return whileWaiting(service, () =>
        service.log.olderPage(keyOf(call), countOf(call), treeSize, (entries, prove) =>
          inTurn(call, service, entries, async () => replyWith(call, service, await prove(), treeSize)),
        ),
      );
    },
  },
];

/** Finding a key is light, but may wait. Only then is it known whether there is a page of entries to prove. */
const PROVE_PAGE: Route = { ...LOOK_UP_KEY, cost: 'heavy' };

async function inTurn(call: Call, { traffic }: Service, entries: number, work: () => Promise<Reply>): Promise<Reply> {
  return entries > 1 ? traffic.run(PROVE_PAGE, call, work) : work();
}

function keyOf(call: Call): Uint8Array {
  const key = fromHex(call.param('key'));
  if (key) return key;
  const problem = `a key is 64 lower-case hex digits, got ${quote(call.param('key'))}`;
  throw new TreeringError('invalid_argument', `${problem}; to ask by name, use /v1/lookup?/name=left-pad`);
}

function countOf(call: Call): number {
  return Number(readSize(call.param('count'), 'the count'));
}

/** Any parameter but `covering` counts as a condition, so that a mistyped one is refused and not left out. */
function questionOf(call: Call): Question {
  const pairs = [...new URLSearchParams(call.search)].filter(([name]) => name !== 'covering');
  if (new Map(pairs).size < pairs.length)
    throw new TreeringError('invalid_argument', 'a lookup takes one value for each field, and a field is given twice');
  return readQuestion(Object.fromEntries(pairs));
}

function answer(call: Call, service: Service, wanted: Question | Uint8Array, selection?: Selection): Promise<Reply> {
  const { covering } = readQuery(call, LookupQuery);
  const all = { ...selection, covering: covering === undefined ? undefined : Number(covering) };
  return whileWaiting(service, () =>
    service.log.lookups.answer(wanted, all, (entries, prove) =>
      inTurn(call, service, entries, async () => {
        const paged = await prove();
        return replyWith(call, service, paged, paged.page.noticeProof.treeSize);
      }),
    ),
  );
}

/** A lookup may wait for the index, so it counts as a long poll. */
async function whileWaiting({ longPolls }: Service, work: () => Promise<Reply>): Promise<Reply> {
  longPolls.take(1);
  try {
    return await work();
  } finally {
    longPolls.give(1);
  }
}

function replyWith(
  call: Call,
  service: Service,
  { page, older }: Paged<LookupAnswer | LookupPage>,
  treeSize: string,
): Reply {
  const headers: Record<string, string> = { 'x-content-type-options': 'nosniff' };
  if (older > 0) {
    const base = call.path.slice(0, call.path.lastIndexOf('/v1/lookup'));
    headers.link = `<${linkTo(call, `${base}/v1/lookup/${page.key}/pages/${treeSize}/${older}`)}>; rel="next"`;
    headers['access-control-expose-headers'] = 'Link';
  }
  return service.json(page, { headers, cache: page.type === LOOKUP ? 'revalidate' : 'immutable' });
}
