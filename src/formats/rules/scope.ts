import { quote, TreeringError } from '../../errors.js';
import { decodeUtf8 } from '../json/text.js';
import { type Field, fitsPattern, reachedBy, readCondition } from './fields.js';

const MAX_CONDITIONS = 100;
const MAX_CONDITION_LENGTH = 1024;
/** A client shows at most 1,000 characters of a refusal. */
const SHOWN_CONDITIONS = 8;

/**
 * The entries that a token may write: those in which a field of the scope has values, and all of them fit.
 *
 * @example
 * new Scope(['/name=@acme/*', '/name=acme']).check(canonicalEntry({ name: '@acme/app' }));
 */
export class Scope {
  readonly #conditions: string[];
  readonly #fields = new Map<string, { field: Field; patterns: string[] }>();

  constructor(conditions: string[]) {
    if (conditions.length > MAX_CONDITIONS || conditions.some(({ length }) => length > MAX_CONDITION_LENGTH)) {
      const limit = `up to ${MAX_CONDITIONS} conditions of up to ${MAX_CONDITION_LENGTH} characters`;
      throw new TreeringError('invalid_argument', `a token may have ${limit}`);
    }
    this.#conditions = conditions;
    for (const { field, value } of conditions.map(readCondition)) {
      const earlier = this.#fields.get(field.pointer)?.patterns ?? [];
      this.#fields.set(field.pointer, { field, patterns: [...earlier, value] });
    }
  }

  /** Throws `out_of_scope` for an entry outside the scope. `subject` is what the message calls the entry. */
  check(canonical: Uint8Array, subject = 'the entry'): void {
    const entry: unknown = JSON.parse(decodeUtf8(canonical));
    let problem: string | undefined;
    for (const { field, patterns } of this.#fields.values()) {
      const reached = reachedBy(field, entry);
      // An array, an object or a null fits no pattern, so that no name can hide in one beside a name that fits.
      const stray = reached.find(
        (item) => typeof item === 'object' || !patterns.some((pattern) => fitsPattern(String(item), pattern)),
      );
      if (stray !== undefined) problem ??= `has ${quote(stray)} at ${quote(field.pointer)}`;
      else if (reached.length > 0) return;
    }
    const shown = this.#conditions.slice(0, SHOWN_CONDITIONS).map(quote).join(' or ');
    const more = this.#conditions.length > SHOWN_CONDITIONS ? ' or others that "treering tokens list" shows' : '';
    throw new TreeringError(
      'out_of_scope',
      `${subject} ${problem ?? 'lacks the field'}, and this token may write only entries with ${shown}${more}`,
    );
  }
}
