// What the API makes of a collection or an item that it is given. `stac load` uses the same rules before it sends any.
import canonicalize from 'canonicalize';
import type { z } from 'zod';
import { quote, TreeringError } from '../../errors.js';
import { isJsonObject, type JsonObject } from '../../formats/json/parse.js';
import { hashApiItem } from '../../formats/stac/api-tree.js';
import { ANY_MERKLE_EXTENSION, withoutMerkleFields } from '../../formats/stac/object-hash.js';
import { hasOpenRing } from './geometry.js';
import { API_LIMITS, Collection, Item, read } from './input.js';
import { isStructural, type Links } from './links.js';

export type ValidItem = z.infer<typeof Item>;

/** Checks a collection, and returns the text that is stored. */
export function readCollection(given: unknown): { id: string; json: string } {
  const { id } = read(Collection, given, 'the collection');
  return { id, json: withinLimit(contentOf(given as JsonObject), 'the collection') };
}

/** Checks an item. An error names it by its id, or as `unnamed` if it has none. */
export function readItem(given: unknown, unnamed = 'the item'): ValidItem {
  const what = isJsonObject(given) && typeof given.id === 'string' ? `the item ${quote(given.id)}` : unnamed;
  const item = read(Item, given, what);
  if (item.geometry && hasOpenRing(item.geometry))
    throw new TreeringError('invalid_argument', `${what} has a ring that does not end where it starts`);
  return item;
}

/** A valid item as it is served, and its hash. Its links are part of the hash, so they are fixed here. */
export function servedItem(given: JsonObject, links: Links): { hash: string; json: string } {
  const content = contentOf(given);
  const structural = links.ofItem(given.collection as string, given.id as string);
  const item = { ...content, links: [...structural, ...(content.links as unknown[])] };
  const hash = hashApiItem(item);
  const properties = { ...(content.properties as JsonObject), 'merkle:object_hash': hash };
  return { hash, json: withinLimit({ ...item, properties }, `the item ${quote(given.id)}`) };
}

/** Two documents are the same version if this text is the same. */
export function canonicalContent(document: JsonObject): string {
  return canonicalize(contentOf(document)) as string;
}

/** Removes the parts of a document that the API supplies itself: the Merkle fields and the structural links. */
export function contentOf(given: JsonObject): JsonObject {
  const links = (given.links ?? []) as unknown[];
  const content: JsonObject = { ...withoutMerkleFields(given), links: links.filter((link) => !isStructural(link)) };
  if (Array.isArray(given.stac_extensions))
    content.stac_extensions = given.stac_extensions.filter((url) => !ANY_MERKLE_EXTENSION.test(url));
  return content;
}

function withinLimit(document: JsonObject, what: string): string {
  const json = canonicalize(document) as string;
  if (Buffer.byteLength(json) <= API_LIMITS.itemBytes) return json;
  throw new TreeringError('entry_too_large', `${what} passes the limit of ${API_LIMITS.itemBytes} bytes`);
}
