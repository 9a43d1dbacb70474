// The conditions of a lookup, and the key that they stand for.
import { quote, TreeringError } from '../../errors.js';
import { isJsonObject } from '../json/parse.js';
import { type Condition, readCondition, readField } from './fields.js';
import { byPointer, describeIndexes, hashText, type Index, sameIndex } from './indexes.js';

/** What a lookup asks. */
export interface Question {
  index: Index;
  /** The value of each field, by its pointer */
  where: Record<string, string>;
  key: Uint8Array;
}

/** Conditions in the public API: `{'/name': 'left-pad'}`, `'/name=left-pad'`, or a list of such strings. */
export type Where = Readonly<Record<string, string | number | boolean>> | string | readonly string[];

export function readQuestion(where: Where): Question {
  const conditions = conditionsIn(where).sort((a, b) => byPointer(a.field, b.field));
  if (conditions.length === 0)
    throw new TreeringError('invalid_argument', 'a lookup needs at least one condition, such as /name=left-pad');
  const repeated = conditions.find(({ field }, i) => field.pointer === conditions[i + 1]?.field.pointer);
  if (repeated) {
    const problem = `a lookup takes one value for each field, and ${quote(repeated.field.pointer)} is given twice`;
    throw new TreeringError('invalid_argument', problem);
  }
  // A pointer starts with a slash, so the object keeps this order and its JSON is the RFC 8785 form.
  const values = Object.fromEntries(conditions.map(({ field, value }) => [field.pointer, value]));
  return { index: conditions.map(({ field }) => field), where: values, key: hashText(JSON.stringify(values)) };
}

function conditionsIn(where: unknown): Condition[] {
  if (typeof where === 'string') return [readCondition(where)];
  if (Array.isArray(where) && where.every((text) => typeof text === 'string')) return where.map(readCondition);
  if (!isJsonObject(where))
    throw new TreeringError(
      'invalid_argument',
      `expected conditions such as {"/name": "left-pad"}, got ${quote(where)}`,
    );
  return Object.entries(where).map(([pointer, value]) => {
    if (typeof value === 'string' || typeof value === 'boolean' || Number.isFinite(value))
      return { field: readField(pointer), value: String(value) };
    const problem = `the value of ${quote(pointer)} must be a string, a finite number or a boolean, got ${quote(value)}`;
    throw new TreeringError('invalid_argument', problem);
  });
}

export function isIndexed(question: Pick<Question, 'index'>, indexes: readonly Index[]): boolean {
  return indexes.some((index) => sameIndex(index, question.index));
}

/** Throws an error that lists the indexes, unless one has exactly the question's fields. */
export function checkIndexed(question: Pick<Question, 'index'>, indexes: readonly Index[]): void {
  if (isIndexed(question, indexes)) return;
  const others = indexes.length === 0 ? 'the log has no indexes' : `its indexes are ${describeIndexes(indexes)}`;
  const problem = `the log has no index of exactly the fields ${describeIndexes([question.index])}`;
  throw new TreeringError('invalid_argument', `${problem}; ${others}`);
}
