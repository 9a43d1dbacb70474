// Who owns which entries, and whether an entry is signed as its owners demand. docs/owners.md describes both.
import { naming, quote } from '../../errors.js';
import type { PublicKey } from '../hcs27/keys.js';
import { LIMITS } from '../json/limits.js';
import { isJsonObject, type JsonObject } from '../json/parse.js';
import { type EntrySignature, readSignature, signerAmong, type Verify } from './entry-signature.js';
import { type Condition, type Field, fitsPattern, reachedBy, readField, refusalAt } from './fields.js';
import { MAX_OWNER_KEYS, type OwnerKey, readOwnerKey } from './owner-keys.js';

/** An owner as JSON. */
export interface OwnerRule {
  name: string;
  /** Fields and their values, such as `{"/name": "@acme/*"}`. A final `*` matches any rest. */
  match: Record<string, string | number | boolean>;
  /** Public JWKs of P-256 or Ed25519. With none, nobody can add the owner's entries. */
  keys: PublicKey[];
}

export interface Owner {
  name: string;
  conditions: Condition[];
  keys: OwnerKey[];
}

/** An entry is nobody's, or is signed by its owners, or breaks their rule in the way that `problem` says. */
export type Ownership =
  | { kind: 'unowned' }
  | { kind: 'signed'; owners: Owner[]; key: OwnerKey; signature: EntrySignature }
  | { kind: 'refused'; problem: string };

/** Reads the `owners` of the rules. An error names the place that is wrong. */
export function readOwners(value: unknown): Owner[] {
  if (!Array.isArray(value)) throw refusalAt('/owners', `expected a list of owners, got ${quote(value)}`);
  return value.map((owner, i) => readOwner(owner, `/owners/${i}`));
}

function readOwner(value: unknown, place: string): Owner {
  const expected = '"name", "match" and "keys"';
  if (!isJsonObject(value)) throw refusalAt(place, `an owner is an object with ${expected}, got ${quote(value)}`);
  const { name, match, keys, ...others } = value;
  const [unknown] = Object.keys(others);
  if (unknown !== undefined) throw refusalAt(place, `the member ${quote(unknown)} is unknown; expected ${expected}`);
  if (typeof name !== 'string' || name === '') throw refusalAt(`${place}/name`, `expected a name, got ${quote(name)}`);
  if (!isJsonObject(match))
    throw refusalAt(`${place}/match`, `expected an object such as {"/name": "@acme/*"}, got ${quote(match)}`);
  if (!Array.isArray(keys)) throw refusalAt(`${place}/keys`, `expected a list of public JWKs, got ${quote(keys)}`);
  if (keys.length > MAX_OWNER_KEYS)
    throw refusalAt(`${place}/keys`, `there are ${keys.length} keys, and the limit is ${MAX_OWNER_KEYS}`);
  const conditions = Object.entries(match).map(([pointer, pattern]) => {
    if (typeof pattern === 'object')
      throw refusalAt(
        `${place}/match`,
        `${quote(pointer)} needs a string, a number or a boolean, got ${quote(pattern)}`,
      );
    const field = naming(`at ${place}/match`, () => readField(pointer));
    if (field.segments.length > LIMITS.nesting)
      throw refusalAt(`${place}/match`, `${quote(pointer)} is deeper than the ${LIMITS.nesting} levels of an entry`);
    return { field, value: String(pattern) };
  });
  return { name, conditions, keys: keys.map((key, i) => naming(`at ${place}/keys/${i}`, () => readOwnerKey(key))) };
}

/** Judges a parsed entry that is not a notice. The log and its auditors both use this, and so agree. */
export async function ownershipOf(all: readonly Owner[], entry: JsonObject, verify: Verify): Promise<Ownership> {
  const owners = ownersOf(all, entry);
  if (typeof owners === 'string') return { kind: 'refused', problem: owners };
  if (owners.length === 0) return { kind: 'unowned' };
  const refused = (reason: string): Ownership => ({
    kind: 'refused',
    problem: `the entry belongs to ${describeOwners(owners)}, and ${reason}`,
  });
  const keys = owners[0].keys.filter(({ thumbprint }) =>
    owners.every((owner) => owner.keys.some((key) => key.thumbprint === thumbprint)),
  );
  const listed = owners.length > 1 ? 'all of these owners list' : 'this owner lists';
  if (keys.length === 0) return refused(`there is no key that ${listed}`);
  const signature = readSignature(entry);
  if (typeof signature === 'string') return refused(signature);
  const key = await signerAmong(keys, entry, signature, verify);
  return key
    ? { kind: 'signed', owners, key, signature }
    : refused(`its signature is not of this content by a key that ${listed}`);
}

export function describeOwners(owners: readonly Owner[]): string {
  const names = [...new Set(owners.map(({ name }) => name))];
  return `${names.slice(0, 5).map(quote).join(' and ')}${names.length > 5 ? ' and others' : ''}`;
}

/** Returns an entry's owners or, in words, how its shape hides a name from one. */
function ownersOf(all: readonly Owner[], entry: JsonObject): Owner[] | string {
  // Many owners match on the same field, which is read once.
  const read = new Map<string, { values: string[]; looseValues: string[] }>();
  const owners: Owner[] = [];
  for (const owner of all) {
    let fits = true;
    let misshapen: Field | undefined;
    for (const { field, value: pattern } of owner.conditions) {
      let found = read.get(field.pointer);
      if (!found) {
        const reached = reachedBy(field, entry);
        const container = reached.find((item) => typeof item === 'object' && item !== null);
        if (container)
          return `${quote(field.pointer)} holds ${quote(container)}, where the rule of the owner ${quote(owner.name)} expects a value`;
        found = { values: textsOf(reached), looseValues: textsOf(looselyReachedBy(field, entry)) };
        read.set(field.pointer, found);
      }
      const isFitting = (value: string): boolean => fitsPattern(value, pattern);
      if (!fits || found.values.some(isFitting)) continue;
      if (found.looseValues.some(isFitting)) misshapen = field;
      else fits = false;
    }
    if (fits && misshapen)
      return `the entry has a value of the owner ${quote(owner.name)}, but its arrays and objects are not those that ${quote(misshapen.pointer)} expects`;
    if (fits) owners.push(owner);
  }
  return owners;
}

function textsOf(reached: unknown[]): string[] {
  return reached.filter((item) => typeof item !== 'object').map(String);
}

/**
 * What a lenient reader could take a field to be: one who looks into every array on the way, and who accepts a single
 * item or an object where `*` expects an array. For `/package/name`, that reader finds "a" in `{"package":[{"name":"a"}]}`.
 */
function looselyReachedBy({ segments }: Field, entry: JsonObject): unknown[] {
  const reached = new Set<unknown>();
  const visited = segments.map(() => new Set<unknown>());
  const visit = (item: unknown, depth: number): void => {
    if (visited[depth]?.has(item)) return;
    visited[depth]?.add(item);
    const segment = segments[depth];
    const isContainer = typeof item === 'object' && item !== null;
    if (Array.isArray(item) && !/^\d+$/.test(segment ?? '')) for (const element of item) visit(element, depth);
    else if (segment === undefined) reached.add(item);
    else if (segment === '*')
      for (const next of [...(depth > 0 ? [item] : []), ...(isContainer ? Object.values(item) : [])])
        visit(next, depth + 1);
    else if (isContainer && Object.hasOwn(item, segment)) visit((item as JsonObject)[segment], depth + 1);
  };
  visit(entry, 0);
  return [...reached];
}
