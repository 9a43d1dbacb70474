import { hash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { gzipSync } from 'node:zlib';
import { takesGzip } from '../../http/body.js';
import type { Route } from '../service.js';

const POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "connect-src 'self'",
  'img-src data:',
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
].join('; ');

/** The explorer's files hold nothing of the log. So a private log serves them too, and the page asks for a token. */
function asset(id: string, path: string, file: string, type: string): Route {
  let loaded: { plain: Buffer; gzipped: Buffer; etag: string } | undefined;
  return {
    id,
    method: 'get',
    path,
    summary: `The explorer's ${file}`,
    access: 'open',
    responses: { 200: { description: 'A part of the explorer.', type } },
    handle(call, service) {
      // The page's own links are relative, so a mounted log's address must end in a slash.
      if (path === '/' && !call.path.endsWith('/')) {
        return service.reply(null, { status: 308, headers: { location: `./${call.path.split('/').at(-1)}/` } });
      }
      if (!loaded) {
        const plain = readFileSync(createRequire(import.meta.url).resolve(`#web/${file}`));
        loaded = { plain, gzipped: gzipSync(plain), etag: `W/"${hash('sha256', plain).slice(0, 32)}"` };
      }
      const { plain, gzipped, etag } = loaded;
      const headers = {
        etag,
        vary: 'Accept-Encoding',
        'content-security-policy': POLICY,
        'x-content-type-options': 'nosniff',
        'referrer-policy': 'no-referrer',
      };
      const reply = { type: `${type}; charset=utf-8`, headers };
      if (call.header('if-none-match') === etag) return service.reply(null, { ...reply, status: 304 });
      return takesGzip(call)
        ? service.reply(gzipped, { ...reply, headers: { ...headers, 'content-encoding': 'gzip' } })
        : service.reply(plain, reply);
    },
  };
}

export const EXPLORER_ROUTES: Route[] = [
  asset('getExplorer', '/', 'index.html', 'text/html'),
  asset('getExplorerScript', '/explorer.js', 'explorer.js', 'text/javascript'),
  asset('getExplorerStyle', '/explorer.css', 'explorer.css', 'text/css'),
];
