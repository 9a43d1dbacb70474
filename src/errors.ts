/** Stable names for what went wrong. The HTTP API sends them as `code`; docs/http.md explains each. */
export type ErrorCode =
  // An entry or a batch was refused.
  | 'invalid_json'
  | 'invalid_encoding'
  | 'duplicate_key'
  | 'lone_surrogate'
  | 'number_out_of_range'
  | 'unsafe_integer'
  | 'not_an_object'
  | 'too_deep'
  | 'entry_too_large'
  | 'batch_too_large'
  | 'body_too_large'
  | 'empty_batch'
  | 'not_owner'
  | 'schema_violation'
  // A request or a function call was refused.
  | 'invalid_argument'
  | 'unsupported_encoding'
  | 'not_found'
  | 'conflict'
  | 'method_not_allowed'
  | 'unauthorized'
  | 'out_of_scope'
  | 'read_only'
  | 'rate_limited'
  // The log cannot serve.
  | 'overloaded'
  | 'commit_failed'
  | 'unavailable'
  | 'closed'
  | 'halted'
  | 'damaged'
  | 'cannot_open'
  | 'internal'
  // A client or a verifier got no answer, or a wrong one.
  | 'unreachable'
  | 'pending'
  | 'verification_failed';

export const TRANSIENT_CODES: ErrorCode[] = [
  'unreachable',
  'pending',
  'unavailable',
  'rate_limited',
  'overloaded',
  'commit_failed',
  'closed',
  'halted',
  'internal',
];

/** Whether the same call may succeed later, as opposed to being wrong or having shown something to be false. */
export function isTransient(error: unknown): boolean {
  return error instanceof TreeringError && TRANSIENT_CODES.includes(error.code);
}

/** Every error that Treering raises on purpose. Match on `code`; the message is for people. */
export class TreeringError extends Error {
  override name = 'TreeringError';
  readonly code: ErrorCode;

  constructor(code: ErrorCode, message: string, options?: { cause?: unknown }) {
    super(message, options);
    this.code = code;
  }
}

/** The checks that a proof goes through. docs/verifying.md says what each one means. */
export type VerificationStep =
  | 'format'
  | 'entry'
  | 'inclusion'
  | 'consistency'
  | 'root'
  | 'head'
  | 'key'
  | 'signature'
  | 'origin'
  | 'quorum'
  | 'index'
  | 'owner'
  | 'schema';

/** A proof, a head or an answer from a log is wrong. `step` is the check that it failed. */
export class VerificationError extends TreeringError {
  override name = 'VerificationError';
  readonly step: VerificationStep;

  constructor(step: VerificationStep, message: string) {
    super('verification_failed', message);
    this.step = step;
  }
}

/** Puts `subject`, such as a file's name, before the message of a `TreeringError`, and returns the error. */
export function about(subject: string, error: unknown): unknown {
  if (error instanceof TreeringError) error.message = `${subject}: ${error.message}`;
  return error;
}

/** Runs `action`, and puts `subject` before the message of any `TreeringError` that it throws. */
export function naming<T>(subject: string, action: () => T): T {
  try {
    return action();
  } catch (error) {
    throw about(subject, error);
  }
}

/** The error for a call that is wrong in itself, whatever a log or a proof holds. */
export function wrongCall(problem: string): TreeringError {
  return new TreeringError('invalid_argument', problem);
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** Escapes the characters that would move a terminal's cursor, reorder its text or not show at all. */
export function printable(text: string): string {
  // Searching by Unicode category is slow, and most text is plain ASCII.
  if (!/[^ -~]/.test(text)) return text;
  return text.replace(/[\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}]/gu, (character) =>
    character.replace(/./gs, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`),
  );
}

/** Renders an untrusted value for an error message, shortened and safe to print in a terminal. */
export function quote(value: unknown): string {
  if (value === undefined) return 'nothing';
  if (Array.isArray(value)) return 'an array';
  if (typeof value === 'object' && value !== null) return 'an object';
  if (typeof value !== 'string') return printable(String(value).slice(0, 100));
  return printable(JSON.stringify(value.length > 100 ? `${value.slice(0, 100)}…` : value));
}

/** Counts things in a message. For example, `count(2500, 'entry', 'entries')` gives "2,500 entries". */
export function count(number: number, singular: string, plural = `${singular}s`): string {
  return `${number.toLocaleString('en-US')} ${number === 1 ? singular : plural}`;
}
