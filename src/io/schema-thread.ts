// The thread that checks JSON against a JSON Schema. A pattern can backtrack, and references can branch, for longer than
// anyone would wait. So all that a schema causes runs under a time limit, which interrupts regular expressions too.
import { createContext, Script } from 'node:vm';
import { Ajv2020, type ErrorObject, type ValidateFunction } from 'ajv/dist/2020.js';
import { messageOf, printable, quote } from '../errors.js';
import { SCHEMA_LIMITS, type SchemaAnswer, type SchemaRequest } from './schema-checker.js';
import { answerCalls } from './thread-calls.js';

const DIALECT = 'https://json-schema.org/draft/2020-12/schema';
/** After this long the thread answers with what it has done, and turns to the next request. */
const TURN_MS = 20;

const context = createContext({});
const CALL = new Script('work()');
const decoder = new TextDecoder();
let compiled: { text: string; result: ValidateFunction | string } | undefined;

/** Runs `work`, and returns why it did not finish, if it did not. */
function runWithin(timeout: number, work: () => void): string | undefined {
  context.work = work;
  try {
    CALL.runInContext(context, { timeout });
  } catch (error) {
    const isLate = (error as NodeJS.ErrnoException).code === 'ERR_SCRIPT_EXECUTION_TIMEOUT';
    return isLate ? `it takes longer than the limit of ${timeout} ms` : printable(messageOf(error).slice(0, 300));
  }
}

/** Returns the schema's function, or why it cannot be used. */
function compile(text: string): ValidateFunction | string {
  const schema = JSON.parse(text);
  if (schema.$schema !== undefined && schema.$schema !== DIALECT && schema.$schema !== `${DIALECT}#`)
    return `its $schema is ${quote(schema.$schema)}, and only ${DIALECT} is supported`;
  // Ajv would answer with a promise, which counts as true.
  if (schema.$async !== undefined) return '$async is not part of JSON Schema';
  // As the specification has it, `format` and unknown keywords are only annotations. Without `loadSchema`, Ajv fetches
  // nothing, and refuses a reference to another document.
  const ajv = new Ajv2020({
    strict: false,
    validateFormats: false,
    ownProperties: true,
    inlineRefs: false,
    logger: false,
  });
  // Ajv's own `uniqueItems` compares each pair. In canonical JSON, equal items have equal text.
  ajv.removeKeyword('uniqueItems').addKeyword({
    keyword: 'uniqueItems',
    type: 'array',
    schemaType: 'boolean',
    errors: false,
    error: { message: 'must NOT have duplicate items' },
    validate: (isWanted: boolean, items: unknown[]) =>
      !isWanted || new Set(items.map((item) => JSON.stringify(item))).size === items.length,
  });
  let validate: ValidateFunction | undefined;
  const failure = runWithin(SCHEMA_LIMITS.compileMs, () => {
    validate = ajv.compile(schema);
    // This shows a schema that refers to itself without end.
    validate({});
  });
  return failure ?? (validate as ValidateFunction);
}

function describe({ instancePath, message, params }: ErrorObject): string {
  const detail = params.additionalProperty ?? params.unevaluatedProperty ?? params.propertyName;
  const named = detail ?? params.allowedValues ?? params.allowedValue;
  const expected = `${message}${named === undefined ? '' : `: ${JSON.stringify(named)}`}`;
  return `${instancePath === '' ? 'the entry' : quote(instancePath)} ${printable(expected.slice(0, 300))}`;
}

function check(validate: ValidateFunction, values: Uint8Array[]): Omit<SchemaAnswer, 'ms'> {
  let passed = 0;
  let violation: string | undefined;
  const checkNext = (): void => {
    if (validate(JSON.parse(decoder.decode(values[passed])))) passed++;
    // The last error is that of the outermost keyword that failed.
    else violation = describe(validate.errors?.at(-1) as ErrorObject);
  };
  // Setting a time limit costs more than checking an entry, so many share one. The one that is interrupted is tried alone.
  const began = performance.now();
  const isInterrupted = runWithin(5 * TURN_MS, () => {
    while (passed < values.length && violation === undefined && (passed === 0 || performance.now() - began < TURN_MS))
      checkNext();
  });
  const isOpen = isInterrupted && passed < values.length && violation === undefined;
  const undecided = isOpen ? runWithin(SCHEMA_LIMITS.entryMs, checkNext) : undefined;
  return { passed, violation, undecided: passed < values.length ? undecided : undefined };
}

answerCalls(({ schema, values }: SchemaRequest): SchemaAnswer => {
  const began = performance.now();
  if (compiled?.text !== schema) compiled = { text: schema, result: compile(schema) };
  const { result } = compiled;
  // A stall of the machine may have caused the failure, so the next request tries again.
  if (typeof result === 'string') compiled = undefined;
  const answer = typeof result === 'string' ? { passed: 0, unusable: result } : check(result, values);
  return { ...answer, ms: performance.now() - began };
});
