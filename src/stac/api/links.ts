import { isJsonObject } from '../../formats/json/parse.js';
import type { Link } from '../document.js';

export const JSON_TYPE = 'application/json';
export const GEOJSON_TYPE = 'application/geo+json';
export const HTML_TYPE = 'text/html';
export const OPENAPI_TYPE = 'application/vnd.oai.openapi+json;version=3.0';

const STRUCTURAL = ['self', 'root', 'parent', 'collection', 'child', 'item', 'items', 'merkle-proof', 'merkle-seal'];

/** Whether a link is of a kind that the server supplies, unlike a link to a licence, say. */
export function isStructural(link: unknown): boolean {
  return isJsonObject(link) && STRUCTURAL.includes(link.rel as string);
}

/** Makes links from the server's public URL. */
export class Links {
  readonly #base: string;

  constructor(publicUrl: string) {
    this.#base = publicUrl.replace(/\/$/, '');
  }

  to(rel: string, segments: string[], type = JSON_TYPE): Link {
    return { rel, type, href: `${this.#base}/${segments.map(encodeURIComponent).join('/')}` };
  }

  ofLanding(): Link[] {
    const search = ['GET', 'POST'].map((method) => ({ ...this.to('search', ['search'], GEOJSON_TYPE), method }));
    const described = [
      this.to('service-desc', ['api'], OPENAPI_TYPE),
      this.to('service-doc', ['api.html'], HTML_TYPE),
      this.to('conformance', ['conformance']),
    ];
    return [this.to('self', []), this.to('root', []), ...described, this.to('data', ['collections']), ...search];
  }

  ofCollection(id: string, sealedRoot: string | undefined): Link[] {
    const here = ['collections', id];
    const seal = sealedRoot ? [this.to('merkle-seal', [...here, 'seals', sealedRoot])] : [];
    return [
      this.to('self', here),
      this.to('root', []),
      this.to('parent', []),
      this.to('items', [...here, 'items'], GEOJSON_TYPE),
      ...seal,
    ];
  }

  ofItem(collection: string, id: string): Link[] {
    const above = ['collections', collection];
    const here = [...above, 'items', id];
    return [
      this.to('self', here, GEOJSON_TYPE),
      this.to('root', []),
      this.to('parent', above),
      this.to('collection', above),
      this.to('merkle-proof', [...here, 'proof']),
    ];
  }
}
