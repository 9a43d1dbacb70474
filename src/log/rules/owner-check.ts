// Checks the entries of one submission against the owners.
import type { JsonObject } from '../../formats/json/parse.js';
import { hashLeaf } from '../../formats/merkle/hash.js';
import { twinOf } from '../../formats/rules/entry-signature.js';
import { parseEntry } from '../../formats/rules/indexes.js';
import { type Owner, ownershipOf } from '../../formats/rules/owners.js';
import { verifyNatively } from '../../native/signatures.js';
import { type PackedEntries, pack } from '../../store/store.js';

/** This many signatures are verified at once. More would keep other work waiting for Node's thread pool. */
const ENTRIES_PER_STEP = 32;
const NO_TWIN = new Uint8Array(0);

export interface OwnerRequest {
  /** The JSON text of the rules' `owners` */
  owners: string;
  entries: PackedEntries;
}

export interface OwnerAnswer {
  /** For each entry up to the first that is refused: the leaf hash of its twin, or no bytes. See `twinOf`. */
  twins: PackedEntries;
  /** Why the next entry is refused, if one is */
  problem?: string;
}

export async function checkOwners(owners: readonly Owner[], entries: readonly Uint8Array[]): Promise<OwnerAnswer> {
  const twins: Uint8Array[] = [];
  while (twins.length < entries.length) {
    const step = entries.slice(twins.length, twins.length + ENTRIES_PER_STEP).map(parseEntry) as JsonObject[];
    const ownerships = await Promise.all(step.map((entry) => ownershipOf(owners, entry, verifyNatively)));
    for (const [i, ownership] of ownerships.entries()) {
      if (ownership.kind === 'refused') return { twins: pack(twins), problem: ownership.problem };
      const twin = ownership.kind === 'signed' && twinOf(step[i], ownership.signature);
      twins.push(twin ? hashLeaf(twin) : NO_TWIN);
    }
  }
  return { twins: pack(twins) };
}
