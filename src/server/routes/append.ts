import { setImmediate as letOthersRun } from 'node:timers/promises';
import { z } from 'zod';
import { inclusionProofUnder } from '../../formats/hcs27/proofs.js';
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
import type { BaseService, RouteOf } from '../base-service.js';
import type { PlainRequest } from '../fast-path.js';
import { inclusionProofJson } from '../proof-json.js';
import { BatchResult, Entry, InclusionProof } from '../schemas.js';

/** What a request costs in memory besides its body. */
const REQUEST_BYTES = 4096;
/** A large batch is worked through in pieces, with other requests served between them. */
const BYTES_PER_STEP = 64 * 1024;
const PATHS_PER_STEP = 256;
/** The length of an inclusion path as JSON, in a tree of 2^32 leaves. */
const PATH_BYTES = 32 * 47;
/** The length of the rest that a batch's answer says of an entry. */
const PLACE_BYTES = 128;

const BatchQuery = z.object({
  proofs: z.enum(['true', 'false'], 'must be true or false').optional().describe("Add each entry's inclusion path"),
});

export const APPEND_ENTRY: RouteOf<BaseService> = {
  id: 'appendEntry',
  method: 'post',
  path: '/v1/entries',
  summary: 'Add an entry, and get its signed inclusion proof',
  access: 'write',
  cost: 'light',
  isAscii: true,
  body: [{ description: 'The entry. Any Content-Type will do, and so will gzip.', schema: Entry }],
  responses: {
    201: { description: 'The entry is durably in the log.', schema: InclusionProof },
    200: { description: 'The log already held it. The proof is of its first index.', schema: InclusionProof },
  },
  async handle(call, service, { name: token, scope }) {
    const loan = admit(service, token);
    try {
      const entry = canonicalEntry(await readBody(call, LIMITS.entryTextBytes, loan));
      scope?.check(entry);
      const { snapshot, placements } = await service.submit(token, [entry]);
      const [{ leafHash, leafIndex, duplicate }] = placements;
      const { path } = await snapshot.tree.inclusion(leafIndex);
      const proof = inclusionProofUnder(snapshot.head.wire, leafHash, String(leafIndex), path);
      const headers = { location: linkTo(call, `${call.path}/${proof.leafIndex}`) };
      return service.reply(inclusionProofJson(proof), { status: duplicate ? 200 : 201, cache: 'never', headers });
    } finally {
      loan.repay();
    }
  },
};

export const APPEND_BATCH: RouteOf<BaseService> = {
  id: 'appendBatch',
  method: 'post',
  path: '/v1/entries/batch',
  summary: 'Add many entries, all or none',
  access: 'write',
  isAscii: true,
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
      return service.reply(await batchJson(await service.submit(token, entries), withPaths), { cache: 'never' });
    } finally {
      loan.repay();
    }
  },
};

export const APPEND_ROUTES: RouteOf<BaseService>[] = [APPEND_ENTRY, APPEND_BATCH];

/** Returns the most that an uncompressed write can hold: its body, its canonical entries and its answer. */
export function mostMemoryOf({ route, bodyBytes, hasProofs }: PlainRequest<unknown>): number {
  const isBatch = route === APPEND_BATCH;
  // The shortest entry is "{}".
  const entries = isBatch ? Math.min(bodyBytes / 2, LIMITS.batchEntries) : 0;
  return REQUEST_BYTES + 2 * bodyBytes + entries * (PLACE_BYTES + (hasProofs ? PATH_BYTES : 0));
}

function admit(service: BaseService, token: string): Loan {
  service.admitWrite(token);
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
