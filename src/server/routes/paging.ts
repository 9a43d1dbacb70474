import type { Context } from 'hono';
import { z } from 'zod';

export const PageLimit = z.string().regex(/^[1-9][0-9]{0,19}$/, 'must be a decimal integer from 1');

/** The headers that point to the same route with another query (RFC 8288). */
export function nextPage(c: Context, query: string): Record<string, string> {
  return { link: `<${new URL(c.req.url).pathname}?${query}>; rel="next"`, 'access-control-expose-headers': 'Link' };
}
