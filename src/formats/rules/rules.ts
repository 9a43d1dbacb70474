// A log's rules, as its operator gives them.
import { about, count, quote, TreeringError } from '../../errors.js';
import { canonicalEntry, type Entry } from '../json/entry.js';
import { LIMITS } from '../json/limits.js';
import { type Index, parseEntry, readIndexes } from './indexes.js';

/** The rules must fit in one entry, beside the other members of their notice. */
export const MAX_RULES_BYTES = LIMITS.entryBytes - 1535;

/** The rules as JSON. */
export interface Rules {
  /** The lists of fields that can be looked up, such as `[["/name"], ["/name", "/version"]]` */
  indexes?: string[][];
}

export interface CheckedRules {
  json: Rules;
  /** The RFC 8785 form of `json`. Two sets of rules are the same if these bytes are. */
  canonical: Uint8Array;
  indexes: Index[];
}

/** The members that the format reserves, and that this release cannot enforce. */
const UNSUPPORTED = ['owners', 'schema'];

/** Reads rules from a value or from its text. An error names the place that is wrong, as a JSON Pointer. */
export function readRules(given: Entry): CheckedRules {
  try {
    const canonical = canonicalRules(given);
    const json = parseEntry(canonical) as Rules;
    for (const name of Object.keys(json)) {
      if (UNSUPPORTED.includes(name))
        throw new TreeringError('invalid_argument', `at /${name}: this release of Treering cannot enforce "${name}"`);
      if (name !== 'indexes')
        throw new TreeringError('invalid_argument', `the member ${quote(name)} is unknown; expected "indexes"`);
    }
    return { json, canonical, indexes: json.indexes === undefined ? [] : readIndexes(json.indexes, '/indexes') };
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
