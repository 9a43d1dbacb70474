// Errors as RFC 9457 problem details.
import { type ServerResponse, STATUS_CODES } from 'node:http';
import { z } from 'zod';
import { type ErrorCode, messageOf, TreeringError } from '../errors.js';
import { SignerOutage } from '../io/signers/service.js';
import type { Logger } from '../logger.js';
import type { Reply } from './exchange.js';
import type { RateLimited } from './rate-limit.js';

/** The status of each code that a server can send. */
export const STATUSES = {
  invalid_json: 400,
  invalid_encoding: 400,
  duplicate_key: 400,
  lone_surrogate: 400,
  number_out_of_range: 400,
  unsafe_integer: 400,
  not_an_object: 400,
  too_deep: 400,
  empty_batch: 400,
  schema_violation: 400,
  invalid_argument: 400,
  unauthorized: 401,
  out_of_scope: 403,
  not_owner: 403,
  read_only: 403,
  not_found: 404,
  method_not_allowed: 405,
  conflict: 409,
  entry_too_large: 413,
  batch_too_large: 413,
  body_too_large: 413,
  unsupported_encoding: 415,
  rate_limited: 429,
  damaged: 500,
  internal: 500,
  overloaded: 503,
  commit_failed: 503,
  unavailable: 503,
  closed: 503,
  halted: 503,
} satisfies Partial<Record<ErrorCode, number>>;

export const Problem = z.object({
  type: z.string(),
  title: z.string(),
  status: z.number().int(),
  code: z.enum(Object.keys(STATUSES)),
  detail: z.string(),
});

/**
 * Returns the error that a client is told of, and logs the ones that are the server's fault. The message of an
 * unexpected error stays in the server's log, since it may name files.
 */
export function publicError(thrown: unknown, logger: Logger): TreeringError {
  // A signer logs its own failures, whose messages name keys and addresses.
  if (thrown instanceof SignerOutage)
    return new TreeringError(thrown.code, "a signer is down; the server's log says why");
  const error =
    thrown instanceof TreeringError ? thrown : new TreeringError('internal', 'the server failed; its log says why');
  if (statusOf(error) === 500) logger.error({ code: error.code, reason: messageOf(thrown) }, 'request failed');
  return error;
}

function statusOf({ code }: TreeringError): number {
  return STATUSES[code as keyof typeof STATUSES] ?? 500;
}

export function problemReply(error: TreeringError, status = statusOf(error)): Reply {
  const headers: Record<string, string> = {
    'content-type': 'application/problem+json',
    'cache-control': 'no-store',
    'x-content-type-options': 'nosniff',
    'access-control-allow-origin': '*',
    'access-control-expose-headers': 'Retry-After',
  };
  if (status === 401) headers['www-authenticate'] = 'Bearer';
  if (status === 503) headers['retry-after'] = '1';
  if (error.code === 'rate_limited') headers['retry-after'] = String((error as RateLimited).seconds);
  const problem = { type: 'about:blank', title: STATUS_CODES[status], status, code: error.code, detail: error.message };
  return { status, headers, body: `${JSON.stringify(problem)}\n` };
}

/** Refuses a request whose body may be unread, and so closes its connection. */
export function sendLastProblem(outgoing: ServerResponse, error: TreeringError): void {
  const { status, headers, body } = problemReply(error);
  outgoing.writeHead(status, { ...headers, connection: 'close' }).end(body);
}
