// Checks JSON against a JSON Schema (2020-12) on a thread of its own, in bounded time, whatever the schema and the JSON.
import { TreeringError } from '../errors.js';
import { ThreadCalls } from './thread-calls.js';

export const SCHEMA_LIMITS = {
  compileMs: 10_000,
  entryMs: 400,
  /** Many slow entries must not add up either. A run may take this long, and 1 ms more for each entry and kilobyte. */
  runMs: 15_000,
} as const;

const VALUES_PER_REQUEST = 500;

export interface SchemaRequest {
  /** The schema's JSON text */
  schema: string;
  values: Uint8Array[];
}

/** The first `passed` values fit. If one of the three texts is present, it is about the next value. */
export interface SchemaAnswer {
  passed: number;
  /** Where the value does not fit, and what was expected */
  violation?: string | undefined;
  /** Why the check of the value was given up */
  undecided?: string | undefined;
  /** Why no value can be checked against this schema */
  unusable?: string | undefined;
  /** How long the thread worked */
  ms: number;
}

/** The time that is left to one run: a request to a server, or an audit. */
export class SchemaBudget {
  ms: number = SCHEMA_LIMITS.runMs;
}

export class SchemaChecker {
  readonly #thread = new ThreadCalls<SchemaRequest, SchemaAnswer>('#schema-thread');

  /** Checks canonical JSON texts in order, and stops at the first that does not pass. Callers take turns. */
  async check(schema: string, values: readonly Uint8Array[], budget = new SchemaBudget()): Promise<SchemaAnswer> {
    let passed = 0;
    for (;;) {
      // A view would take its whole buffer along to the thread.
      const some = values.slice(passed, passed + VALUES_PER_REQUEST).map((value) => new Uint8Array(value));
      const answer = await this.#thread.call({ schema, values: some });
      for (const { length } of some.slice(0, answer.passed)) budget.ms += 1 + length / 1000;
      budget.ms -= answer.ms;
      passed += answer.passed;
      if (passed === values.length || (answer.violation ?? answer.undecided ?? answer.unusable) !== undefined)
        return { ...answer, passed };
      if (budget.ms < 0) return { passed, ms: 0, undecided: 'the entries before it have used up the time limit' };
    }
  }

  /** Ends the thread. A later check starts another. */
  close(): Promise<void> {
    return this.#thread.close();
  }
}

/** Throws unless entries can be checked against the schema. */
export async function expectUsableSchema(schema: string): Promise<void> {
  const checker = new SchemaChecker();
  const { unusable } = await checker.check(schema, []).finally(() => checker.close());
  if (unusable) throw new TreeringError('invalid_argument', `cannot use these rules: at /schema: ${unusable}`);
}
