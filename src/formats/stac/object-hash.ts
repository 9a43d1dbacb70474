// The hash of one object in a static STAC catalog. docs/stac.md says what Treering does where the extension is silent.
import { sha512 } from '@noble/hashes/sha2.js';
import { sha3_256 } from '@noble/hashes/sha3.js';
import { hex } from '@scure/base';
import canonicalize from 'canonicalize';
import { quote, TreeringError } from '../../errors.js';
import { isJsonObject, type JsonObject } from '../json/parse.js';
import { NumberLiteral, pythonJson } from '../json/python.js';
import { encodeUtf8 } from '../json/text.js';
import { sha256 } from '../merkle/hash.js';

export const EXTENSIONS = {
  'v1.1': 'https://stacchain.github.io/merkle-tree/v1.1.1/schema.json',
  draft: 'https://stac-extensions.github.io/merkle/v1.0.0/schema.json',
};
export const ANY_MERKLE_EXTENSION =
  /^https:\/\/(stacchain\.github\.io\/merkle-tree|stac-extensions\.github\.io\/merkle)\//;

export const FUNCTIONS = {
  sha256: { size: 32, hash: sha256 },
  'sha3-256': { size: 32, hash: (data: Uint8Array): Uint8Array => sha3_256(data) },
  sha512: { size: 64, hash: (data: Uint8Array): Uint8Array => sha512(data) },
};
export type HashFunction = keyof typeof FUNCTIONS;

/**
 * The rules by which an object was hashed: the extension's own, or those of one of two versions of its reference tool.
 */
export type Dialect = 'v1.1' | 'reference-0.3' | 'reference-0.4';
export const DIALECTS: Dialect[] = ['v1.1', 'reference-0.3', 'reference-0.4'];

export interface HashMethod {
  function: HashFunction;
  fields: string[] | 'all';
  ordering: 'ascending' | 'descending';
}

export function isObject(value: unknown): value is JsonObject {
  return isJsonObject(value) && !(value instanceof NumberLiteral);
}

/**
 * Returns a string as it is, and "" for any other value. `String` would throw on a parsed object, which has no
 * prototype.
 */
export function textOf(value: unknown): string {
  return typeof value === 'string' ? value : '';
}

export function readHashMethod(value: unknown): HashMethod {
  const bad = (reason: string): TreeringError => new TreeringError('invalid_argument', `merkle:hash_method ${reason}`);
  if (!isObject(value)) throw bad('is missing');
  const name = textOf(value.function).toLowerCase().replace(/^sha-/, 'sha').replace('_', '-');
  if (!Object.hasOwn(FUNCTIONS, name))
    throw bad(`has the function ${quote(value.function)}, not sha256, sha3-256 or sha512`);
  const fields = typeof value.fields === 'string' ? [value.fields] : value.fields;
  if (!Array.isArray(fields) || !fields.every((field) => typeof field === 'string'))
    throw bad('needs a list of fields');
  const ordering = /^(asc|desc)ending/i.exec(textOf(value.ordering ?? 'ascending'))?.[0].toLowerCase();
  if (!ordering) throw bad(`has the ordering ${quote(value.ordering)}, not ascending or descending`);
  const isAll = fields.includes('*') || fields.includes('all');
  return {
    function: name as HashFunction,
    fields: isAll ? 'all' : fields,
    ordering: ordering as HashMethod['ordering'],
  };
}

function without(object: JsonObject, isDropped: (key: string) => boolean): JsonObject {
  return Object.fromEntries(Object.entries(object).filter(([key]) => !isDropped(key)));
}

/** Copies a document without the merkle:* fields at its top level and in its properties. */
export function withoutMerkleFields(document: JsonObject): JsonObject {
  const isMerkle = (key: string): boolean => key.startsWith('merkle:');
  const rest = without(document, isMerkle);
  return isObject(rest.properties) ? { ...rest, properties: without(rest.properties, isMerkle) } : rest;
}

/** The names of the top-level fields that stamping hashes: all but `links` and merkle:*. */
export function hashableFields(document: JsonObject): string[] {
  return Object.keys(document).filter((key) => key !== 'links' && !key.startsWith('merkle:'));
}

/**
 * Copies the members that `fields` name, and adds the names of the others to `omitted`. A name with dots is a path into
 * nested objects, unless the object has a key with exactly that name.
 */
function select(object: JsonObject, fields: string[], omitted: string[], prefix = ''): JsonObject {
  const picked: [string, unknown][] = [];
  for (const [key, value] of Object.entries(object)) {
    const isPath = (field: string): boolean => field.startsWith(`${key}.`) && !Object.hasOwn(object, field);
    const inner = fields.includes(key) ? undefined : fields.filter(isPath).map((field) => field.slice(key.length + 1));
    const part = inner?.length && isObject(value) ? select(value, inner, omitted, `${prefix}${key}.`) : undefined;
    if (!inner) picked.push([key, value]);
    else if (!part) omitted.push(prefix + key);
    else if (Object.keys(part).length > 0) picked.push([key, part]);
  }
  return Object.fromEntries(picked);
}

/**
 * Removes the `dropped` keys at every depth, as the reference tool does, and adds the paths of lost content to
 * `omitted`.
 */
function prune(value: unknown, dropped: string[], omitted: string[], path = ''): unknown {
  if (Array.isArray(value)) return value.map((item, i) => prune(item, dropped, omitted, `${path}${i}.`));
  if (!isObject(value)) return value;
  const kept: [string, unknown][] = [];
  for (const [key, member] of Object.entries(value)) {
    if (!dropped.includes(key)) kept.push([key, prune(member, dropped, omitted, `${path}${key}.`)]);
    else if (key === 'links' || (path !== '' && path !== 'properties.')) omitted.push(path + key);
  }
  return Object.fromEntries(kept);
}

/**
 * Returns an object's hash in hex, and the fields other than `links` that the hash does not cover. The document's
 * numbers must be `NumberLiteral`s.
 */
export function hashObject(
  document: JsonObject,
  method: HashMethod,
  dialect: Dialect = 'v1.1',
): { hash: string; uncovered: string[] } {
  const omitted: string[] = [];
  let text: string;
  if (dialect === 'v1.1') {
    const content = withoutMerkleFields(document);
    const picked = method.fields === 'all' ? content : select(content, method.fields, omitted);
    if (Object.keys(picked).length === 0)
      throw new TreeringError('invalid_argument', 'the fields of merkle:hash_method pick nothing from it');
    text = canonicalize(picked) as string;
  } else {
    const dropped = [
      'merkle:object_hash',
      'merkle:root',
      'merkle:hash_method',
      ...(dialect === 'reference-0.4' ? ['links'] : []),
    ];
    text = pythonJson(prune(document, dropped, omitted));
  }
  return {
    hash: hex.encode(FUNCTIONS[method.function].hash(encodeUtf8(text))),
    uncovered: omitted.filter((name) => name !== 'links'),
  };
}

/**
 * Yields an object's hash in each dialect. A dialect that cannot serialize the document, as RFC 8785 cannot serialize a
 * huge integer, is skipped.
 */
export function* hashesOf(
  document: JsonObject,
  method: HashMethod,
): Generator<{ dialect: Dialect; hash: string; uncovered: string[] }> {
  // The reference tool always declares the fields "*", so a list of fields rules out its dialects.
  for (const dialect of method.fields === 'all' ? DIALECTS : DIALECTS.slice(0, 1)) {
    try {
      yield { dialect, ...hashObject(document, method, dialect) };
    } catch (error) {
      if (method.fields !== 'all' || !(error instanceof TreeringError)) throw error;
    }
  }
}
