import { TreeringError } from '../errors.js';
import type { JsonObject } from '../formats/json/parse.js';
import { parseWithLiterals } from '../formats/json/python.js';
import { decodeUtf8, toUtf8 } from '../formats/json/text.js';
import { isObject, textOf } from '../formats/stac/object-hash.js';
import type { Source } from './source.js';

export type Kind = 'item' | 'collection' | 'catalog';

export interface Link extends JsonObject {
  rel: string;
  href: string;
}

/** Classifies a STAC document. Before STAC 1.0, catalogs and collections had no `type`, so their fields decide. */
export function kindOf(document: unknown): Kind | undefined {
  if (!isObject(document) || typeof document.id !== 'string') return;
  if (document.type === 'Feature') return isObject(document.properties) ? 'item' : undefined;
  if (document.type === 'Collection' || document.type === 'Catalog')
    return document.type === 'Catalog' ? 'catalog' : 'collection';
  if (document.type === undefined && 'stac_version' in document) return 'extent' in document ? 'collection' : 'catalog';
}

export async function readText(source: Source, location: string): Promise<string> {
  return decodeUtf8(toUtf8(await source.read(location)));
}

export function asDocument(value: unknown): JsonObject {
  if (!kindOf(value)) throw new TreeringError('invalid_argument', 'it is not a STAC item, collection or catalog');
  const { links = [], stac_extensions = [] } = value as JsonObject;
  if (!Array.isArray(links) || !Array.isArray(stac_extensions ?? [])) {
    throw new TreeringError('invalid_argument', 'its links and stac_extensions must be arrays');
  }
  return value as JsonObject;
}

export async function readDocument(source: Source, location: string): Promise<JsonObject> {
  return asDocument(parseWithLiterals(await readText(source, location)));
}

/** The object that carries a document's merkle:* fields: an item's properties, or else the document itself. */
export function merkleFieldsOf(document: JsonObject): JsonObject {
  return document.type === 'Feature' ? (document.properties as JsonObject) : document;
}

/** Whether a stamped root document is of the draft profile, which gives containers no hash of their own. */
export function isDraftRoot(root: JsonObject): boolean {
  const namesVersion1 = [root.stac_extensions].flat().some((url) => textOf(url).includes('/merkle-tree/'));
  return root['merkle:object_hash'] === undefined && !namesVersion1;
}

/** The links with any of these relations. A missing href becomes "", so that the link is reported and not skipped. */
export function linksOf({ links }: JsonObject, ...rels: string[]): Link[] {
  return (Array.isArray(links) ? links : [])
    .filter((link) => isObject(link) && rels.includes(link.rel as string))
    .map((link) => ({ ...link, href: typeof link.href === 'string' ? link.href : '' }));
}

export function assetsOf({ assets }: JsonObject): [name: string, asset: JsonObject & { href: string }][] {
  return Object.entries(isObject(assets) ? assets : {}).filter(
    ([, asset]) => isObject(asset) && typeof asset.href === 'string',
  ) as never;
}
