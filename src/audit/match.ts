// The rules by which a monitor picks entries to report.
import { naming, quote, TreeringError } from '../errors.js';
import { isJsonObject, parseJson } from '../formats/json/parse.js';
import {
  type Condition,
  type Field,
  fitsPattern,
  reachedBy,
  readCondition,
  readField,
  valuesOf,
} from '../formats/rules/fields.js';
import { NOTICE } from '../formats/rules/notice.js';
import { type Question, readQuestion } from '../formats/rules/question.js';

export interface Matcher {
  fields: Field[];
  matches(entry: unknown): boolean;
  /** The lookup that finds exactly the entries that match, if there is one and the log has the index for it. */
  question: Question | undefined;
}

/** Reads `FIELD=VALUE`. Beyond a field's values, this also matches `null`, an object or an array by its JSON text. */
export function readMatch(rule: string): Matcher {
  const { field, value } = readCondition(rule);
  const isWanted = (item: unknown): boolean => (typeof item === 'string' ? item : JSON.stringify(item)) === value;
  const question = mayBeJsonText(value) ? undefined : questionFor([{ field, value }]);
  return { fields: [field], matches: (entry) => reachedBy(field, entry).some(isWanted), question };
}

/** An index has no key for `null`, an object or an array. */
const mayBeJsonText = (value: string): boolean => /^(null|\{.*\}|\[.*\])$/s.test(value);

/** Notices are not indexed, so conditions that a notice could meet get no question. */
function questionFor(conditions: Condition[]): Question | undefined {
  const fitsNotice = ({ field: { segments }, value }: Condition): boolean =>
    segments[0] === 'type' ? value === NOTICE : ['leafIndex', 'rules', 'index', 'signature'].includes(segments[0]);
  if (conditions.every(fitsNotice)) return;
  return readQuestion(Object.fromEntries(conditions.map(({ field, value }) => [field.pointer, value])));
}

/** Reads `FIELD=PREFIX`. */
export function readPrefixMatch(rule: string): Matcher {
  const { field, value } = readCondition(rule);
  return matcherOfAll([{ field, pattern: `${value}*` }]);
}

/** Reads a JSON object of fields and patterns, all of which must fit, such as `{"/name":"@acme/*","/os":"linux"}`. */
export function readMatchOfAll(rule: string): Matcher {
  const example = 'expected a JSON object such as {"/name":"@acme/*","/os":"linux"}';
  const members = naming(example, () => parseJson(rule));
  if (!isJsonObject(members) || Object.keys(members).length === 0)
    throw new TreeringError('invalid_argument', `${example}, got ${quote(rule)}`);
  return matcherOfAll(
    Object.entries(members).map(([pointer, pattern]) => {
      if (typeof pattern !== 'object') return { field: readField(pointer), pattern: String(pattern) };
      throw new TreeringError(
        'invalid_argument',
        `${quote(pointer)} needs a string, a number or a boolean, got ${quote(pattern)}`,
      );
    }),
  );
}

function matcherOfAll(conditions: { field: Field; pattern: string }[]): Matcher {
  return {
    fields: conditions.map(({ field }) => field),
    question: conditions.some(({ pattern }) => pattern.endsWith('*'))
      ? undefined
      : questionFor(conditions.map(({ field, pattern }) => ({ field, value: pattern }))),
    matches: (entry) =>
      conditions.every(({ field, pattern }) => valuesOf(field, entry).some((value) => fitsPattern(value, pattern))),
  };
}

/** Applies matchers, and notices a field that no entry has, which is usually a misspelling. */
export class Search {
  readonly #matchers: Matcher[];
  /** The fields that have had no value so far, and have not been warned of. */
  readonly #unseen: Map<string, Field>;
  #read = 0;

  constructor(matchers: Matcher[]) {
    this.#matchers = matchers;
    this.#unseen = new Map(matchers.flatMap(({ fields }) => fields.map((field) => [field.pointer, field])));
  }

  matches(entry: unknown): boolean {
    this.#read++;
    const matching = this.#matchers.filter((matcher) => matcher.matches(entry));
    for (const [pointer, field] of this.#unseen) {
      const hasMatched = matching.some(({ fields }) => fields.some((other) => other.pointer === pointer));
      if (hasMatched || valuesOf(field, entry).length > 0) this.#unseen.delete(pointer);
    }
    return matching.length > 0;
  }

  /** Gives each warning once. */
  takeWarnings(): string[] {
    if (this.#read === 0) return [];
    const pointers = [...this.#unseen.keys()];
    this.#unseen.clear();
    const entries = this.#read === 1 ? 'the one entry' : `any of the ${this.#read} entries`;
    return pointers.map(
      (pointer) => `the field ${pointer} was not found in ${entries} read; check its spelling, and add /* for an array`,
    );
  }
}
