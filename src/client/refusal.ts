// Turns an HTTP error into a TreeringError. Callers act on the error's code, so the status decides which kind of code
// it can be, and a server can never name one that reports a local finding, such as `cannot_open` or `damaged`.
import {
  type ErrorCode,
  isTransient,
  printable,
  quote,
  TreeringError,
  VerificationError,
  type VerificationStep,
} from '../errors.js';
import { isJsonObject, type JsonObject } from '../formats/json/parse.js';
import { decodeUtf8 } from '../formats/json/text.js';

/** The codes with which a server may say that it cannot answer now. */
const BUSY: string[] = ['rate_limited', 'overloaded', 'unavailable', 'commit_failed', 'closed', 'halted', 'internal'];
/** The codes that a refusal of the request itself (a 4xx status) may not carry. */
const NO_REFUSAL = [...BUSY, 'unreachable', 'pending', 'not_found', 'verification_failed', 'damaged', 'cannot_open'];

/** The answer was 413. From a proxy it has no code of its own. */
export class TooLargeError extends TreeringError {}

/** Says that the log has failed to give something that it owes. Whatever the cause, the error means "cannot tell yet". */
export function notYet(what: string, cause: unknown): unknown {
  if (!(cause instanceof TreeringError)) return cause;
  const message = `${what}: ${cause.message}`;
  return new TreeringError(isTransient(cause) ? cause.code : 'pending', message, { cause });
}

/** Tells an answer that was checked and is false from one that is malformed, which is more likely a proxy's than a lie. */
export function isFalse(error: unknown): error is VerificationError & { step: Exclude<VerificationStep, 'format'> } {
  return error instanceof VerificationError && error.step !== 'format';
}

export function refusalIn(
  { status, headers }: Pick<Response, 'status' | 'headers'>,
  body: Uint8Array,
  url: string,
): TreeringError {
  const { code, detail } = problemIn(body);
  const named = typeof code === 'string' && /^[a-z_]{1,40}$/.test(code) ? code : undefined;
  const location = headers.get('location');
  const message =
    named && typeof detail === 'string'
      ? printable(detail.slice(0, 1000))
      : `${url} answered ${status}${location ? `, and points to ${quote(location)}` : ''}`;
  return new (status === 413 ? TooLargeError : TreeringError)(codeFor(status, named), message);
}

function codeFor(status: number, named: string | undefined): ErrorCode {
  if (status === 404) return 'not_found';
  if (status === 408 || status === 429 || status >= 500)
    return named && BUSY.includes(named) ? (named as ErrorCode) : 'unreachable';
  // Any other name is passed on, since a newer server may have refusals that this client does not know.
  return named && !NO_REFUSAL.includes(named) ? (named as ErrorCode) : 'invalid_argument';
}

/** A proxy or a static file server does not answer with an RFC 9457 problem, and then only its status counts. */
function problemIn(body: Uint8Array): JsonObject {
  try {
    const problem: unknown = JSON.parse(decodeUtf8(body));
    return isJsonObject(problem) ? problem : {};
  } catch {
    return {};
  }
}
