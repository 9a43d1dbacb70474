// What one document of a static catalog hashes to, and what it claims.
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
import { holderOf, kindOf, linksOf } from './document.js';

export interface Recomputed {
  method: HashMethod;
  /** From its content. Where dialects differ, that of one which gives the stated hash. */
  hash: string;
  statedHash: unknown;
  statedRoot: unknown;
  /** Those that give the stated hash. */
  dialects: readonly Dialect[];
  /** It gives the stated hash once the extension's URL is taken out, as after the reference tool's first run. */
  isFirstRun: boolean;
  uncovered: string[];
  hashesLinks: boolean;
  /**
   * Its hash may be of a tool that covers everything, so what is left out was added. The method itself is not hashed:
   * anyone can change a list that has even stac_extensions to "*" of the dialect that drops links.
   */
  isMeantWhole: boolean;
  proofHref: string | undefined;
}

export function recompute(document: JsonObject, inherited: HashMethod | undefined, isDraft: boolean): Recomputed {
  const holder = holderOf(document);
  const own = holder['merkle:hash_method'];
  const method = own === undefined && inherited ? inherited : readHashMethod(own);
  const statedHash = structuredClone(holder[isDraft ? 'merkle:item_hash' : 'merkle:object_hash']);
  // The draft hashes no containers, and its fields may pick nothing from one.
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
    statedRoot: holder['merkle:root'],
    dialects: method.fields === 'all' && matches.length > 0 ? matches.map(({ dialect }) => dialect) : DIALECTS,
    isFirstRun: isFirstRun && matches.length > 0,
    uncovered,
    hashesLinks,
    isMeantWhole: method.fields === 'all' ? !hashesLinks : method.fields.includes('stac_extensions'),
    proofHref: structuredClone(linksOf(document, 'merkle-proof')[0]?.href),
  };
}

function beforeFirstRun(document: JsonObject): JsonObject[] {
  const { stac_extensions, ...rest } = document;
  const others = (Array.isArray(stac_extensions) ? stac_extensions : []).filter(
    (url) => !ANY_MERKLE_EXTENSION.test(textOf(url)),
  );
  return [{ ...rest, stac_extensions: others }, ...(others.length === 0 ? [rest] : [])];
}
