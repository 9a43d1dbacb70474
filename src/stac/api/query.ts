// The Query extension, which selects items by the values of their properties.
import { z } from 'zod';
import { quote, TreeringError } from '../../errors.js';
import { isJsonObject, type JsonObject } from '../../formats/json/parse.js';
import { FIELD_RULE, fieldNamed, fieldOf } from './fields.js';
import { API_LIMITS, read } from './input.js';
import { timeOf } from './time.js';

type Test = (value: unknown) => boolean;

const NUMERAL = /^\s*[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?\s*$/i;

const Scalar = z.union([z.string(), z.number(), z.boolean(), z.null()], 'must be text, a number, a boolean or null');
const Bound = z.union([z.string(), z.number()], 'must be a number, a time or text');

const ordered = (accepts: (difference: number) => boolean): z.ZodType<Test> =>
  Bound.transform((bound) => {
    const differenceOf = differenceFrom(bound);
    return onAnyElement((value) => accepts(differenceOf(value)));
  });
const textual = (method: 'startsWith' | 'endsWith' | 'includes'): z.ZodType<Test> =>
  z.string().transform((text) => {
    const part = text.toLowerCase();
    return onAnyElement((value) => typeof value === 'string' && value.toLowerCase()[method](part));
  });

/** Each schema checks an operator's operand, and turns it into a test. */
const OPERATORS: Record<string, z.ZodType<Test>> = {
  eq: Scalar.transform((operand) => equalToAny([operand])),
  neq: Scalar.transform((operand): Test => {
    const isEqual = equalToAny([operand]);
    return (value) => !isEqual(value);
  }),
  lt: ordered((difference) => difference < 0),
  lte: ordered((difference) => difference <= 0),
  gt: ordered((difference) => difference > 0),
  gte: ordered((difference) => difference >= 0),
  startsWith: textual('startsWith'),
  endsWith: textual('endsWith'),
  contains: textual('includes'),
  in: z.array(Scalar).max(API_LIMITS.items).transform(equalToAny),
};

/** Turns a search's `query` into tests, all of which an item must pass. */
export function testsOf(query: JsonObject): ((item: JsonObject) => boolean)[] {
  const refusal = (reason: string): TreeringError => new TreeringError('invalid_argument', `the query ${reason}`);
  if (Object.keys(query).length > API_LIMITS.queryFields)
    throw refusal(`passes the limit of ${API_LIMITS.queryFields} properties`);
  return Object.entries(query).flatMap(([name, condition]) => {
    const field = name.length <= API_LIMITS.nameLength && fieldNamed(name);
    if (!field) throw refusal(`${FIELD_RULE}, got ${quote(name)}`);
    // A value without an operator stands for `eq`.
    return Object.entries(isJsonObject(condition) ? condition : { eq: condition }).map(([operator, operand]) => {
      if (!Object.hasOwn(OPERATORS, operator))
        throw refusal(
          `of ${quote(name)} has the operator ${quote(operator)}; use ${Object.keys(OPERATORS).join(', ')}`,
        );
      const test = read(OPERATORS[operator], operand, `the query, at ${name}.${operator}`);
      return (item: JsonObject) => test(fieldOf(item, field));
    });
  });
}

/** A property that is a list, such as `instruments`, passes if one of its elements does. */
function onAnyElement(test: Test): Test {
  return (value) => (Array.isArray(value) ? value.some(test) : test(value));
}

/** Text that spells a number counts as one beside a number, because pystac-client sends "gsd<10" as `{"lt": "10"}`. */
function numberIn(value: unknown): number {
  if (typeof value === 'number') return value;
  return typeof value === 'string' && NUMERAL.test(value) ? Number(value) : Number.NaN;
}

function timeIn(value: unknown): number {
  return typeof value === 'string' ? timeOf(value) : Number.NaN;
}

/** The specification has text compared without regard to case. Times are equal if they are the same instant. */
function equalToAny(operands: unknown[]): Test {
  const isText = (value: unknown): boolean => typeof value === 'string' || typeof value === 'boolean';
  const setOf = (values: number[]): Set<unknown> => new Set(values.filter((value) => !Number.isNaN(value)));
  const texts = new Set(operands.filter(isText).map((operand) => String(operand).toLowerCase()));
  const [given, numbers, times] = [new Set(operands), setOf(operands.map(numberIn)), setOf(operands.map(timeIn))];
  return onAnyElement((value) => {
    if (!isText(value)) return given.has(value) || numbers.has(value);
    return texts.has(String(value).toLowerCase()) || given.has(numberIn(value)) || times.has(timeIn(value));
  });
}

/** Makes a function whose sign tells on which side of `bound` a value lies. It gives NaN if they cannot be compared. */
function differenceFrom(bound: string | number): (value: unknown) => number {
  const number = numberIn(bound);
  if (typeof bound === 'number') return (value) => numberIn(value) - number;
  const time = timeOf(bound.length === 'YYYY-MM-DD'.length ? `${bound}T00:00:00Z` : bound);
  return (value) => {
    if (typeof value !== 'string') return numberIn(value) - number;
    const difference = timeOf(value) - time;
    return Number.isNaN(difference) ? Number(value > bound) - Number(value < bound) : difference;
  };
}
