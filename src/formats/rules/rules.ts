// A log's rules, as its operator gives them.
import { about, count, quote, TreeringError } from '../../errors.js';
import { canonicalEntry, type Entry } from '../json/entry.js';
import { LIMITS } from '../json/limits.js';
import { isJsonObject } from '../json/parse.js';
import { type Index, parseEntry, readIndexes } from './indexes.js';
import { type Owner, type OwnerRule, readOwners } from './owners.js';

/** The rules must fit in one entry, beside the other members of their notice. */
export const MAX_RULES_BYTES = LIMITS.entryBytes - 1535;

/** The rules as JSON. */
export interface Rules {
  /** The lists of fields that can be looked up, such as `[["/name"], ["/name", "/version"]]` */
  indexes?: string[][];
  /** Whose signature the entries under a name must carry */
  owners?: OwnerRule[];
  /** A JSON Schema (2020-12) that each entry must fit */
  schema?: object | boolean;
}

export interface CheckedRules {
  json: Rules;
  /** The RFC 8785 form of `json`. Two sets of rules are the same if these bytes are. */
  canonical: Uint8Array;
  indexes: Index[];
  owners: Owner[];
  /** The schema's JSON text. Only compiling it shows whether it can be used: see `expectUsableSchema`. */
  schema: string | undefined;
}

/** Any other member is refused, also in a stored notice. So a release never writes under a rule that it does not know. */
const MEMBERS = ['indexes', 'owners', 'schema'];

/** Reads rules from a value or from its text. An error names the place that is wrong, as a JSON Pointer. */
export function readRules(given: Entry): CheckedRules {
  try {
    const canonical = canonicalRules(given);
    const json = parseEntry(canonical) as Rules;
    const unknown = Object.keys(json).find((name) => !MEMBERS.includes(name));
    if (unknown !== undefined) {
      const expected = MEMBERS.map(quote).join(', ');
      throw new TreeringError('invalid_argument', `the member ${quote(unknown)} is unknown; expected ${expected}`);
    }
    const { indexes = [], owners = [], schema } = json;
    if (schema !== undefined && typeof schema !== 'boolean' && !isJsonObject(schema))
      throw new TreeringError('invalid_argument', `at /schema: expected a JSON Schema, got ${quote(schema)}`);
    return {
      json,
      canonical,
      indexes: readIndexes(indexes, '/indexes'),
      owners: readOwners(owners),
      schema: schema === undefined ? undefined : JSON.stringify(schema),
    };
  } catch (error) {
    throw about('cannot use these rules', error);
  }
}

function canonicalRules(given: Entry): Uint8Array {
  try {
    const canonical = canonicalEntry(given);
    if (canonical.length <= MAX_RULES_BYTES) return canonical;
  } catch (error) {
    const code = error instanceof TreeringError ? error.code : undefined;
    if (code === 'not_an_object')
      throw new TreeringError('invalid_argument', 'they must be a JSON object, such as {"indexes": [["/name"]]}');
    if (code !== 'entry_too_large') throw error;
  }
  throw new TreeringError('invalid_argument', `they pass the limit of ${count(MAX_RULES_BYTES, 'canonical byte')}`);
}
