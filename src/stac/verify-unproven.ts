// Checks what can be checked without a Merkle root: the assets of a catalog that is not stamped, or of saved items.
import type { JsonObject } from '../formats/json/parse.js';
import { hashApiItem } from '../formats/stac/api-tree.js';
import { FUNCTIONS, type HashFunction, hashesOf, readHashMethod } from '../formats/stac/object-hash.js';
import { PystacSearch, pystacNote } from '../formats/stac/pystac.js';
import { stampedPathIn } from '../formats/stac/pystac-edits.js';
import { dialectOf } from '../verify/stac.js';
import type { Assets } from './assets.js';
import { kindOf, linksOf, merkleFieldsOf } from './document.js';
import type { Source } from './source.js';
import type { Recomputation } from './verify-catalog.js';
import { type Finding, findingAt, walk } from './walk.js';

/** `isPartial`: the catalog has objects that could not be reached, so their assets were not checked. */
export async function checkUnstampedCatalog(
  source: Source,
  assets: Assets,
  progress?: (done: number) => void,
): Promise<Recomputation & { isPartial: boolean }> {
  const unlisted: Finding[] = [];
  const { root, nodes, findings } = await walk(source, {
    async visit(document, location) {
      if (kindOf(document) !== 'item' && listsItemsOnlyByApi(document))
        unlisted.push(
          findingAt(source, { location }, 'outside', 'only an API lists its items; give the URL of one', true),
        );
      await assets.check(document, location);
    },
    progress,
  });
  const isPartial = unlisted.length > 0 || findings.some(({ kind, isWarning }) => kind === 'outside' && !isWarning);
  // Such links spoil a Merkle tree, but they show nothing false about a catalog that has none.
  for (const finding of findings) if (['outside', 'cycle'].includes(finding.kind)) finding.isWarning = true;
  return {
    profile: 'none',
    id: root.id,
    root: '',
    objects: nodes.length,
    findings: [...findings, ...unlisted],
    isPartial,
  };
}

export function listsItemsOnlyByApi(document: JsonObject): boolean {
  return linksOf(document, 'items').length > 0 && linksOf(document, 'child', 'item').length === 0;
}

/** Reports the items that state a hash and do not match it. */
export function checkOwnHashes(source: Source, items: JsonObject[]): Finding[] {
  const search = new PystacSearch();
  return items.flatMap((item) => {
    const fields = merkleFieldsOf(item);
    const stated = fields['merkle:object_hash'] ?? fields['merkle:item_hash'];
    if (typeof stated !== 'string') return [];
    const proofHref = linksOf(item, 'merkle-proof')[0]?.href ?? '';
    const isApi = proofHref.endsWith('/proof');
    const method =
      fields['merkle:hash_method'] === undefined ? undefined : readHashMethod(fields['merkle:hash_method']);
    const functions = Object.keys(FUNCTIONS).filter(
      (name) => 2 * FUNCTIONS[name as HashFunction].size === stated.length,
    );
    const matches = (document: JsonObject): boolean => {
      if (isApi && hashApiItem(document) === stated) return true;
      if (method) return [...hashesOf(document, method)].some(({ hash }) => hash === stated);
      return dialectOf(document, functions as HashFunction[], stated) !== undefined;
    };
    if (matches(item)) return [];
    const changes = search.explain(item, matches);
    // Another tool's item may hash only some fields, which only its collection names.
    const isCertain = isApi || Boolean(changes ?? method ?? stampedPathIn(proofHref));
    const detail = `it does not match its own hash${isCertain ? '' : ', unless its catalog hashes only some fields'}`;
    const place = { location: source.root, id: item.id as string };
    return findingAt(source, place, 'changed', detail + pystacNote(changes, item), !isCertain);
  });
}
