// Sends a static catalog to a STAC API: check its hashes, plan the changes, and only then write.
import type { Transport } from '../client/transport.js';
import { about, count, quote, TreeringError } from '../errors.js';
import { Links } from './api/links.js';
import { ApiClient } from './load/api-client.js';
import { pinReads } from './load/pinned-reads.js';
import { type Changes, Planner, type PlanOptions } from './load/plan.js';
import { type CheckOptions, type HashStatus, readCatalog } from './load/read-catalog.js';
import { FolderSource, openSource } from './source.js';
import { type Finding, hasFailure } from './walk.js';

const BATCH_ITEMS = 500;
const BATCH_BYTES = 4 * 1024 * 1024;

export interface LoadOptions extends CheckOptions, PlanOptions {
  api: Transport;
}

interface LoadReport {
  /** The catalog's collections and items that the API now has. */
  collections: number;
  items: number;
  /** Of those items, the number that were new to the API, and the number that were replaced. */
  added: number;
  updated: number;
  hashes: HashStatus;
  findings: Finding[];
}

/** Nothing is sent unless the whole catalog is sound and the API would take all of it. It is safe to repeat. */
export async function loadCatalog(pathOrUrl: string, options: LoadOptions): Promise<LoadReport> {
  const baseUrl = options.baseUrl?.replace(/\/?$/, '/');
  if (baseUrl !== undefined && !URL.canParse('catalog.json', baseUrl))
    throw new TreeringError('invalid_argument', 'the base URL is not a URL');
  const source = await openSource(pathOrUrl);
  if (source instanceof FolderSource && baseUrl) source.publishedAt.push(baseUrl);
  pinReads(source);
  const catalog = await readCatalog(source, options);
  const refused = { collections: 0, items: 0, added: 0, updated: 0, hashes: catalog.hashes };
  if (hasFailure(catalog.findings)) return { ...refused, findings: catalog.findings };

  const api = new ApiClient(options.api);
  const planner = new Planner(source, catalog, api, new Links(await api.publicUrl()), { ...options, baseUrl });
  const plan = await planner.plan();
  const findings = [...catalog.findings, ...planner.findings];
  if (hasFailure(findings)) return { ...refused, findings };

  const sum = (part: (changes: Changes) => number): number => plan.reduce((total, each) => total + part(each), 0);
  const [added, updated] = [sum((each) => each.added.length), sum((each) => each.updated.length)];
  let sent = 0;
  for (const changes of plan) {
    try {
      for await (const items of send(changes, planner, api)) {
        sent += items;
        options.progress?.(sent, added + updated);
      }
    } catch (error) {
      const progress = `${sent.toLocaleString('en-US')} of ${count(added + updated, 'item')}`;
      throw about(
        `stopped after ${progress}, and it is safe to load again; the collection ${quote(changes.id)}`,
        error,
      );
    }
  }
  return {
    collections: plan.length,
    items: sum((each) => each.items),
    added,
    updated,
    hashes: catalog.hashes,
    findings,
  };
}

/** Sends one collection's changes, and yields the number of items in each request that succeeds. */
async function* send(changes: Changes, planner: Planner, api: ApiClient): AsyncGenerator<number> {
  const { id, collection, added, updated } = changes;
  if (collection)
    await (collection.isNew ? api.addCollection(collection.json) : api.replaceCollection(id, collection.json));
  for (let at = 0; at < added.length; ) {
    const batch: string[] = [];
    for (let bytes = 0; at < added.length && batch.length < BATCH_ITEMS && bytes < BATCH_BYTES; ) {
      batch.push(await planner.jsonOf(added[at++]));
      bytes += Buffer.byteLength(batch[batch.length - 1]);
    }
    await api.addItems(id, batch);
    yield batch.length;
  }
  for (const node of updated) {
    await api.replaceItem(id, node.id, await planner.jsonOf(node));
    yield 1;
  }
}
