import { setImmediate as letOthersRun } from 'node:timers/promises';
import { z } from 'zod';
import { batchTooLarge, emptyBatch } from '../../formats/json/batch.js';
import { canonicalEntry } from '../../formats/json/entry.js';
import { LIMITS } from '../../formats/json/limits.js';
import { canonicalRecord, RecordSplitter } from '../../formats/json/records.js';
import type { Scope } from '../../formats/rules/scope.js';
import { readBody } from '../../http/body.js';
import { Loan } from '../../http/budget.js';
import type { Call } from '../../http/exchange.js';
import { linkTo } from '../../http/links.js';
import { readQuery } from '../../http/route.js';
import type { Sequenced } from '../../log/sequencer.js';
import { inclusionProofJson } from '../proof-json.js';
import { BatchResult, Entry, InclusionProof } from '../schemas.js';
import type { Route, Service } from '../service.js';

/** What a request costs in memory besides its body. */
const REQUEST_BYTES = 4096;
/** A large batch is worked through in pieces, with other requests served between them. */
const BYTES_PER_STEP = 64 * 1024;
const PATHS_PER_STEP = 256;
/** The length of an inclusion path as JSON, in a tree of 2^32 leaves. */
const PATH_BYTES = 32 * 47;

const BatchQuery = z.object({
  proofs: z.enum(['true', 'false'], 'must be true or false').optional().describe("Add each entry's inclusion path"),
});

export const APPEND_ENTRY: Route = {
  id: 'appendEntry',
  method: 'post',
  path: '/v1/entries',
  summary: 'Add an entry, and get its signed inclusion proof',
  access: 'write',
  cost: 'light',
  body: [{ description: 'The entry. Any Content-Type will do, and so will gzip.', schema: Entry }],
  responses: {
    201: { description: 'The entry is durably in the log.', schema: InclusionProof },
    200: { description: 'The log already held it. The proof is of its first index.', schema: InclusionProof },
  },
  async handle(call, service, { name: token, scope }) {
    const loan = admit(service, token);
    try {
      const body = await readBody(call, LIMITS.entryTextBytes, loan);
      scope?.check(canonicalEntry(body));
      const { proof, duplicate } = await service.log.append(body);
      const headers = { location: linkTo(call, `${call.path}/${proof.leafIndex}`) };
      return service.reply(inclusionProofJson(proof), { status: duplicate ? 200 : 201, cache: 'never', headers });
    } finally {
      loan.repay();
    }
  },
};

export const APPEND_ROUTES: Route[] = [
  APPEND_ENTRY,
  {
    id: 'appendBatch',
    method: 'post',
    path: '/v1/entries/batch',
    summary: 'Add many entries, all or none',
    access: 'write',
    query: BatchQuery,
    body: [
      { description: 'A JSON array of entries, or JSON Lines.', schema: z.array(Entry) },
      { description: 'JSON Lines', type: 'application/jsonl' },
    ],
    responses: { 200: { description: "A signed head, and each entry's place, in input order.", schema: BatchResult } },
    async handle(call, service, { name: token, scope }) {
      const withPaths = readQuery(call, BatchQuery).proofs === 'true';
      const loan = admit(service, token);
      try {
        const entries = await readBatch(call, loan, scope);
        if (withPaths) loan.take(entries.length * PATH_BYTES);
        const sequenced = service.log.submit(entries);
        service.rateLimit?.charge(token, entries.length - 1);
        return service.reply(await batchJson(await sequenced, withPaths), { cache: 'never' });
      } finally {
        loan.repay();
      }
    },
  },
];

/** Refuses a write before its body is read, if it would be refused after. */
function admit(service: Service, token: string): Loan {
  service.log.admit();
  service.rateLimit?.admit(token);
  const loan = new Loan(service.traffic.uploads);
  loan.take(REQUEST_BYTES);
  return loan;
}

async function readBatch(call: Call, loan: Loan, scope: Scope | undefined): Promise<Uint8Array[]> {
  const body = await readBody(call, LIMITS.batchBytes, loan);
  const splitter = new RecordSplitter();
  const entries: Uint8Array[] = [];
  let bytes = 0;
  for (let offset = 0; offset < body.length; offset += BYTES_PER_STEP) {
    if (offset > 0) await letOthersRun();
    const end = offset + BYTES_PER_STEP;
    for (const record of splitter.push(body.subarray(offset, end), end >= body.length)) {
      const entry = canonicalRecord(record);
      scope?.check(entry, `entry ${record.position + 1}`);
      bytes += entry.length;
      if (entries.push(entry) > LIMITS.batchEntries || bytes > LIMITS.batchBytes) throw batchTooLarge();
    }
  }
  if (entries.length === 0) throw emptyBatch();
  return entries;
}

async function batchJson({ snapshot, placements }: Sequenced, withPaths: boolean): Promise<string> {
  const entries: string[] = [];
  for (const { leafIndex, leafHash, duplicate } of placements) {
    const fields = `"leafIndex":"${leafIndex}","leafHash":"${leafHash}","duplicate":${duplicate}`;
    if (!withPaths) {
      entries.push(`{${fields}}`);
      continue;
    }
    const { path } = await snapshot.tree.inclusion(leafIndex);
    if (entries.push(`{${fields},"path":${JSON.stringify(path)}}`) % PATHS_PER_STEP === 0) await letOthersRun();
  }
  return `${JSON.stringify(snapshot.head.wire).slice(0, -1)},"entries":[${entries.join(',')}]}\n`;
}
