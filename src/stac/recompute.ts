// Recomputes the hash of one document of a static catalog, and reads the hash and the root that it states.
import type { JsonObject } from '../formats/json/parse.js';
import {
  ANY_MERKLE_EXTENSION,
  DIALECTS,
  type Dialect,
  type HashMethod,
  hashesOf,
  readHashMethod,
  textOf,
} from '../formats/stac/object-hash.js';
import { kindOf, linksOf, merkleFieldsOf } from './document.js';

export interface Recomputed {
  method: HashMethod;
  /** The hash of the document's content. If the dialects differ, one that gives the stated hash is preferred. */
  hash: string;
  statedHash: unknown;
  statedRoot: unknown;
  /** The dialects that give the stated hash, or all of them if the hash cannot tell them apart. */
  dialects: readonly Dialect[];
  /**
   * The stated hash matches only without the Merkle extension's URL, which the reference tool's first run adds late.
   */
  isFirstRun: boolean;
  uncovered: string[];
  hashesLinks: boolean;
  /**
   * Whether a field that the hash does not cover is a failure, and not just a warning. It is a failure if the hash may
   * come from a tool that covers every field, since the field must then have been added later. A list of fields that
   * includes stac_extensions counts as such. So does "*" in the dialect that drops links, because merkle:hash_method is
   * not hashed, and anyone can replace the list with "*".
   */
  failsOnUnhashedFields: boolean;
  proofHref: string | undefined;
}

export function recompute(document: JsonObject, inherited: HashMethod | undefined, isDraft: boolean): Recomputed {
  const merkleFields = merkleFieldsOf(document);
  const own = merkleFields['merkle:hash_method'];
  const method = own === undefined && inherited ? inherited : readHashMethod(own);
  const statedHash = structuredClone(merkleFields[isDraft ? 'merkle:item_hash' : 'merkle:object_hash']);
  // The draft profile does not hash containers, and its `fields` may select nothing from one.
  const isHashed = !isDraft || kindOf(document) === 'item';
  const hashes = isHashed ? [...hashesOf(document, method)] : [];
  let matches = hashes.filter(({ hash }) => hash === statedHash);
  const isFirstRun = matches.length === 0 && method.fields === 'all' && isHashed;
  if (isFirstRun)
    matches = beforeFirstRun(document).flatMap((earlier) =>
      [...hashesOf(earlier, method)].filter(({ hash }) => hash === statedHash),
    );
  const { hash = '', uncovered = [] } = matches[0] ?? hashes[0] ?? {};
  const hashesLinks =
    method.fields === 'all' &&
    'links' in document &&
    matches.length > 0 &&
    matches.every(({ dialect }) => dialect !== 'reference-0.4');
  return {
    method,
    hash: structuredClone(hash),
    statedHash,
    statedRoot: merkleFields['merkle:root'],
    dialects: method.fields === 'all' && matches.length > 0 ? matches.map(({ dialect }) => dialect) : DIALECTS,
    isFirstRun: isFirstRun && matches.length > 0,
    uncovered,
    hashesLinks,
    failsOnUnhashedFields: method.fields === 'all' ? !hashesLinks : method.fields.includes('stac_extensions'),
    proofHref: structuredClone(linksOf(document, 'merkle-proof')[0]?.href),
  };
}

/** The forms that a document may have had before the reference tool added its extension's URL. */
function beforeFirstRun(document: JsonObject): JsonObject[] {
  const { stac_extensions, ...rest } = document;
  const others = (Array.isArray(stac_extensions) ? stac_extensions : []).filter(
    (url) => !ANY_MERKLE_EXTENSION.test(textOf(url)),
  );
  return [{ ...rest, stac_extensions: others }, ...(others.length === 0 ? [rest] : [])];
}
