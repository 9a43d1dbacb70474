import type { Call } from './exchange.js';

/**
 * Writes the target of a `Location` or `Link` header. `target` is a path from the server's root, and may have a query.
 *
 * Clients join such a path onto the server's URL, so it is sent as it is. But a proxy that serves the log under a path
 * of its own says so with X-Forwarded-Prefix, and then gets a reference relative to the request's URL (RFC 3986, 4.2).
 * The header's value is not used, so a client that forges it cannot plant another address in a cache.
 */
export function linkTo(call: Call, target: string): string {
  const prefix = call.header('x-forwarded-prefix');
  if (!prefix || prefix === '/') return target;
  const folders = call.path.split('/').slice(0, -1);
  const segments = target.split('/');
  let shared = 0;
  while (shared < folders.length && shared < segments.length - 1 && folders[shared] === segments[shared]) shared++;
  return `${'../'.repeat(folders.length - shared) || './'}${segments.slice(shared).join('/')}`;
}
