import { z } from 'zod';
import { quote, TreeringError } from '../../errors.js';
import type { Call } from '../../http/exchange.js';
import { linkTo } from '../../http/links.js';
import type { Service } from '../service.js';

export const PageLimit = z.string().regex(/^[1-9][0-9]{0,19}$/, 'must be a decimal integer from 1');

/** The headers that point to the same route with another query (RFC 8288). */
export function nextPage(call: Call, query: string): Record<string, string> {
  return { link: `<${linkTo(call, `${call.path}?${query}`)}>; rel="next"`, 'access-control-expose-headers': 'Link' };
}

/** Reads the path parameter `count`. A count above the limit is refused, so that a short page always has one meaning. */
export function readPageCount(call: Call, limit: number): number {
  const text = call.param('count');
  if (PageLimit.safeParse(text).success && Number(text) <= limit) return Number(text);
  throw new TreeringError(
    'invalid_argument',
    `the count must be a decimal integer from 1 to ${limit}, got ${quote(text)}`,
  );
}

/** A page can be cached for ever only once the log has all of it. */
export function expectReached({ log }: Service, size: bigint): void {
  if (size > log.size)
    throw new TreeringError('not_found', `the log has ${log.size} entries, and has not reached ${size}`);
}
