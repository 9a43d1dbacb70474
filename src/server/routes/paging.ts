import { z } from 'zod';
import type { Call } from '../../http/exchange.js';

export const PageLimit = z.string().regex(/^[1-9][0-9]{0,19}$/, 'must be a decimal integer from 1');

/** The headers that point to the same route with another query (RFC 8288). */
export function nextPage(call: Call, query: string): Record<string, string> {
  return { link: `<${call.path}?${query}>; rel="next"`, 'access-control-expose-headers': 'Link' };
}
