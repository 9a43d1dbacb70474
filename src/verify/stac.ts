import { hex } from '@scure/base';
import { VerificationError } from '../errors.js';
import { type Entry, entryText } from '../formats/json/entry.js';
import type { JsonObject } from '../formats/json/parse.js';
import { parseWithLiterals } from '../formats/json/python.js';
import { checkApiProof, hashApiItem } from '../formats/stac/api-tree.js';
import { type Dialect, type HashFunction, hashesOf, isObject, textOf } from '../formats/stac/object-hash.js';
import { PystacSearch, pystacNote } from '../formats/stac/pystac.js';
import { checkStaticProof, readStaticProof } from '../formats/stac/static-tree.js';
import { expectSealed, type VerifiedSeal, verifySeal } from './seal.js';
import type { Trust } from './trust.js';

export interface VerifiedStacProof {
  kind: 'stac';
  /** The hashing rules under which the proof holds. */
  profile: Dialect | 'api';
  /** In hex, as is `rootHash`. */
  leafHash: string;
  rootHash: string;
  /** The id of the object, if one was given. */
  id?: string;
  seal?: VerifiedSeal;
}

/** The entry that seals the root of a static catalog, or of an API's collection of `size` items. */
export function stacEntry(id: string, root: string, size?: number): JsonObject {
  return size === undefined
    ? { type: 'stac-catalog', id, root }
    : { type: 'stac-collection', id, root, total_leaves: size };
}

/**
 * Checks a root against what the user trusts. With a seal, the trusted keys or root check the seal, which names the
 * root.
 */
export async function vouchForStacRoot(
  root: string,
  size: number | undefined,
  trust: Trust,
  seal: unknown,
): Promise<VerifiedSeal | undefined> {
  if (seal === undefined)
    return void trust.vouchForBareRoot(hex.decode(root), size === undefined ? undefined : BigInt(size));
  const sealed = await verifySeal(seal, trust);
  const { id: _, ...expected } = stacEntry('', root, size);
  expectSealed(sealed, expected);
  return sealed;
}

export async function verifyStacProof(
  value: unknown,
  trust: Trust,
  entry: Entry | undefined,
  seal: unknown,
): Promise<VerifiedStacProof> {
  const parsed = entry === undefined ? undefined : parseWithLiterals(entryText(entry));
  if (parsed !== undefined && !isObject(parsed)) throw new VerificationError('entry', 'the entry is not a STAC object');
  const { size, ...shown } = checkStacProof(value, parsed);
  return { kind: 'stac', ...shown, seal: await vouchForStacRoot(shown.rootHash, size, trust, seal) };
}

/** Checks that a proof leads to its own root and is about `document`. The caller must still check that root. */
export function checkStacProof(
  value: unknown,
  document: JsonObject | undefined,
): Omit<VerifiedStacProof, 'kind'> & { size?: number } {
  const id = document && textOf(document.id);
  const merkleFields =
    document && (isObject(document.properties) && document.type === 'Feature' ? document.properties : document);
  const expectStated = (hash: string): void => {
    if (merkleFields && (merkleFields['merkle:object_hash'] ?? hash) !== hash)
      throw new VerificationError('entry', "the object's merkle:object_hash is not the proof's");
  };
  if (isObject(value) && 'siblings' in value) {
    const { leaf_hash, root_hash, total_leaves } = checkApiProof(value);
    const isLeaf = (item: JsonObject): boolean => hashApiItem(item) === leaf_hash;
    if (document && !isLeaf(document)) throw mismatch('the item does not hash to leaf_hash', document, isLeaf);
    expectStated(leaf_hash);
    return { profile: 'api', leafHash: leaf_hash, rootHash: root_hash, id, size: total_leaves };
  }
  const proof = readStaticProof(value);
  const functions = checkStaticProof(proof);
  const profile = document ? dialectOf(document, functions, proof.target_hash) : 'v1.1';
  if (!profile) {
    throw mismatch(
      'the object does not hash to target_hash: it has changed, or its catalog hashes only some fields',
      document as JsonObject,
      (candidate) => dialectOf(candidate, functions, proof.target_hash) !== undefined,
    );
  }
  expectStated(proof.target_hash);
  return { profile, leafHash: proof.target_hash, rootHash: proof.root, id };
}

function mismatch(message: string, document: JsonObject, fits: (candidate: JsonObject) => boolean): VerificationError {
  return new VerificationError('entry', message + pystacNote(new PystacSearch().explain(document, fits), document));
}

/**
 * Finds the dialect in which a document hashes to `target`, since an item does not state it. A match counts only if the
 * hash covers the whole document, apart from its links.
 */
export function dialectOf(document: JsonObject, functions: HashFunction[], target: string): Dialect | undefined {
  const linkless = Object.fromEntries(Object.entries(document).filter(([key]) => key !== 'links'));
  for (const name of functions) {
    for (const candidate of [linkless, document]) {
      for (const { dialect, hash, uncovered } of hashesOf(candidate, {
        function: name,
        fields: 'all',
        ordering: 'ascending',
      })) {
        const fits = candidate === document || dialect === 'v1.1';
        if (fits && hash === target && uncovered.length === 0) return dialect;
      }
    }
  }
}
