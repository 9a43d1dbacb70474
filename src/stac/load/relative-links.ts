// A static catalog's relative links lead nowhere once their document is served by an API.
import type { JsonObject } from '../../formats/json/parse.js';
import { assetsOf, type Link } from '../document.js';
import type { Source } from '../source.js';

/** What could not be made absolute: links that were left out, and assets that stay relative. */
export interface Unresolved {
  links: number;
  assets: number;
}

export class RelativeLinks {
  readonly #source: Source;
  readonly #baseUrl: string | undefined;
  readonly #apiUrlOf: (location: string) => string | undefined;

  /** `apiUrlOf` tells where the API will serve a document of the catalog, if it will. */
  constructor(source: Source, baseUrl: string | undefined, apiUrlOf: (location: string) => string | undefined) {
    this.#source = source;
    this.#baseUrl = baseUrl;
    this.#apiUrlOf = apiUrlOf;
  }

  /** Makes the links and assets of the document at `location` absolute, in place. */
  resolve(document: JsonObject, location: string): Unresolved {
    const here = this.#urlOf(location);
    function absolute(href: string): string | undefined {
      if (URL.canParse(href)) return href;
      return here && URL.canParse(href, here) ? new URL(href, here).href : undefined;
    }
    const links = document.links as Link[];
    const kept = links.flatMap((link) => {
      const href = absolute(link.href) ?? this.#apiUrlOf(this.#source.locate(location, link.href) ?? '');
      return href ? { ...link, href } : [];
    });
    document.links = kept;
    // The Alternate Assets extension gives an asset further hrefs.
    const assets = assetsOf(document).flatMap(([, asset]) => [
      asset,
      ...assetsOf({ assets: asset.alternate }).map(([, alternate]) => alternate),
    ]);
    for (const asset of assets) asset.href = absolute(asset.href) ?? asset.href;
    return { links: links.length - kept.length, assets: assets.filter(({ href }) => !URL.canParse(href)).length };
  }

  /** Where a document is published, if that is known. */
  #urlOf(location: string): string | undefined {
    if (!this.#source.folder) return location;
    const path = this.#source.nameOf(location).split('/').map(encodeURIComponent).join('/');
    return this.#baseUrl && new URL(path, this.#baseUrl).href;
  }
}
