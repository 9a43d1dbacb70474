// Posts a static catalog to a STAC API.
import type { Transport } from '../client/transport.js';
import { about, TreeringError } from '../errors.js';
import type { JsonObject } from '../formats/json/parse.js';
import { assetsOf, readDocument } from './document.js';
import { FolderSource, openSource, type Source } from './source.js';
import { type Finding, findingAt, hasFailure, type StacNode, walk } from './walk.js';

const BATCH_ITEMS = 500;
const BATCH_BYTES = 4 * 1024 * 1024;

interface LoadOptions {
  api: Transport;
  /** Where a local catalog is published, so that its relative asset links can be made absolute. */
  baseUrl?: string;
  /** The id of the collection for items that have no collection above them. */
  collection?: string;
  progress?(done: number, total?: number): void;
}

/**
 * Posts a catalog's collections and items. Nothing is sent unless the whole catalog can be read. It is safe to repeat.
 */
export async function loadCatalog(
  pathOrUrl: string,
  { api, baseUrl, collection: fallbackId, progress }: LoadOptions,
): Promise<{ collections: number; items: number; findings: Finding[] }> {
  if (baseUrl !== undefined && !URL.canParse(baseUrl))
    throw new TreeringError('invalid_argument', 'the base URL is not a URL');
  const source = await openSource(pathOrUrl);
  const base = baseUrl?.replace(/\/?$/, '/');
  if (source instanceof FolderSource && base) source.publishedAt.push(base);
  // Serializing each document now finds any number that a double would change, before anything is sent.
  const { root, nodes, findings } = await walk(source, {
    visit: async (document) => void JSON.stringify(document),
    progress,
  });
  const groups = new Map<StacNode<unknown> | undefined, StacNode<unknown>[]>(
    nodes.filter(({ kind }) => kind === 'collection').map((node) => [node, []]),
  );
  for (const node of nodes.filter(({ kind }) => kind === 'item')) {
    let owner = node.parent;
    while (owner && owner.kind !== 'collection') owner = owner.parent;
    if (!owner && fallbackId === undefined)
      findings.push(
        findingAt(source, node, 'invalid', 'no collection is above it; --collection names one for such items'),
      );
    else
      groups
        .set(owner, groups.get(owner) ?? [])
        .get(owner)
        ?.push(node);
  }
  if (hasFailure(findings)) return { collections: 0, items: 0, findings };

  let [done, relativeAssets] = [0, 0];
  async function readForUpload({ location }: StacNode<unknown>): Promise<JsonObject> {
    const document = await readDocument(source, location);
    relativeAssets += absolutizeAssets(document, source, location, base);
    return document;
  }
  for (const [owner, items] of groups) {
    const collection: JsonObject = owner
      ? { ...(await readForUpload(owner)), type: 'Collection' }
      : fallbackCollection(fallbackId as string);
    const post = (path: string, body: string): Promise<unknown> =>
      api.request(path, { body }).catch((error) => Promise.reject(about(`the collection ${collection.id}`, error)));
    await post(
      'collections',
      JSON.stringify({
        ...collection,
        links: (collection.links as JsonObject[] | undefined)?.filter((link) => link?.rel !== 'item'),
      }),
    );
    for (let at = 0; at < items.length; ) {
      const batch: string[] = [];
      for (
        let bytes = 0;
        at < items.length && batch.length < BATCH_ITEMS && bytes < BATCH_BYTES;
        bytes += batch[batch.length - 1].length
      ) {
        batch.push(JSON.stringify({ ...(await readForUpload(items[at++])), collection: collection.id }));
      }
      await post(
        `collections/${encodeURIComponent(collection.id as string)}/items`,
        `{"type":"FeatureCollection","features":[${batch}]}`,
      );
      done += batch.length;
      progress?.(done, nodes.length);
    }
  }
  if (relativeAssets > 0)
    findings.push(
      findingAt(
        source,
        root,
        'asset',
        `${relativeAssets} assets keep relative links, which lead nowhere; --base-url mends that`,
        true,
      ),
    );
  return { collections: groups.size, items: done, findings };
}

/** Makes a document's relative asset links absolute, and returns how many stay relative for lack of a base URL. */
function absolutizeAssets(document: JsonObject, source: Source, location: string, base: string | undefined): number {
  const here = source.folder
    ? base && new URL(source.nameOf(location).split('/').map(encodeURIComponent).join('/'), base).href
    : location;
  const relative = assetsOf(document).filter(([, { href }]) => !URL.canParse(href));
  for (const [, asset] of relative)
    if (here && URL.canParse(asset.href, here)) asset.href = new URL(asset.href, here).href;
  return here ? 0 : relative.length;
}

function fallbackCollection(id: string): JsonObject {
  const extent = { spatial: { bbox: [[-180, -90, 180, 90]] }, temporal: { interval: [[null, null]] } };
  return {
    type: 'Collection',
    stac_version: '1.0.0',
    id,
    description: 'Items without a collection of their own.',
    license: 'various',
    extent,
  };
}
