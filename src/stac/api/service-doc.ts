// The page behind the landing page's service-doc link. It is made from the routes, and loads nothing else.
import { html } from 'hono/html';
import type { Operation } from '../../http/route.js';
import type { Links } from './links.js';

export function serviceDoc(routes: Operation[], links: Links): string {
  const page = html`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width">
<title>Treering STAC API</title>
<style>
  :root { color-scheme: light dark; font: 1rem/1.5 system-ui, sans-serif }
  body { max-width: 50rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
  h2 { font-size: 1.1rem; margin: 2rem 0 0 }
</style>
<h1>Treering STAC API</h1>
<p>This is a STAC API with a Merkle proof for each item. Its routes are below its
<a href="${links.to('root', []).href}">landing page</a>, and an
<a href="${links.to('service-desc', ['api']).href}">OpenAPI document</a> describes them for programs.</p>
${routes.map(sectionOf)}
</html>`;
  return page.toString();
}

function sectionOf({ method, path, summary, access, query }: Operation): unknown {
  const parameters = Object.entries(query?.shape ?? {}).map(
    ([name, { description }]) => html`<dt><code>${name}</code></dt><dd>${description}</dd>`,
  );
  return html`<h2><code>${method.toUpperCase()} ${path}</code></h2>
<p>${summary}.${access === 'write' && ' Send the write token as "Authorization: Bearer TOKEN".'}</p>
${parameters.length > 0 && html`<dl>${parameters}</dl>`}
`;
}
