// Finds and reads the files of assets: within the catalog's folder or host, or in a place that the user has named.
import { createReadStream, existsSync, realpathSync, statSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { messageOf, quote, TreeringError } from '../errors.js';
import type { JsonObject } from '../formats/json/parse.js';
import { isObject, textOf } from '../formats/stac/object-hash.js';
import { assetsOf } from './document.js';
import { download, OversizedAsset } from './download.js';
import { FolderSource, isWithin, type Source, safelyDecoded, sizeOf } from './source.js';

const MAX_REDIRECTS = 5;
const REDIRECTS = [301, 302, 303, 307, 308];

export interface AssetPlaces {
  /** A folder of downloaded assets. They are checked in place of the files that the catalog links to. */
  assetDir?: string | undefined;
  /** Assets are also fetched from below these URLs, and not only from the catalog's host. */
  assetUrl?: string[] | undefined;
}

export type Asset = JsonObject & { href: string };

/** A server redirected to a place that the user has not named. */
export class RedirectedElsewhere extends Error {}

export function isUrl(file: string): boolean {
  return /^https?:\/\//.test(file);
}

export class AssetFiles {
  readonly #source: Source;
  readonly #downloads: string | undefined;
  readonly #urls: string[];
  readonly #isSingleItem: boolean;
  readonly #sharedNames = new WeakMap<JsonObject, Set<string>>();

  constructor(source: Source, { assetDir, assetUrl = [] }: AssetPlaces = {}, isSingleItem = false) {
    if (assetDir !== undefined && !statSync(assetDir, { throwIfNoEntry: false })?.isDirectory())
      throw new TreeringError('invalid_argument', `${assetDir} is not a folder`);
    this.#source = source;
    this.#downloads = assetDir && realpathSync(assetDir);
    this.#isSingleItem = isSingleItem;
    this.#urls = assetUrl.map((given) => {
      const url = URL.canParse(given) ? new URL(given) : undefined;
      if (!url || !isUrl(url.href))
        throw new TreeringError('invalid_argument', `expected a URL such as https://example.com, got ${quote(given)}`);
      return url.origin + url.pathname.replace(/\/?$/, '/');
    });
  }

  /**
   * Returns the path or URL of each copy of an asset that may be read. A file that the catalog should hold is returned
   * even if it is missing. Returns undefined if a symbolic link that leaves the folder stands in a copy's place.
   */
  copiesOf(document: JsonObject, location: string, asset: Asset): string[] | undefined {
    const [source, localPath] = [this.#source, textOf(asset['file:local_path'])];
    const linked = source.locate(location, asset.href);
    let copies: string[] | undefined = [];
    if (this.#downloads) copies = this.#downloaded(this.#downloads, document, location, asset);
    else if (source instanceof FolderSource) {
      if (!linked && source.namesOwnFile(location, asset.href)) return;
      const alternates = Object.values(isObject(asset.alternate) ? asset.alternate : {}).map((alternate) =>
        isObject(alternate) && alternate.href ? source.locate(location, textOf(alternate.href)) : undefined,
      );
      const placed = firstIn(source.folder, [dirname(location), source.folder], [localPath]);
      const found = [linked, ...alternates].filter((path): path is string => !!path && existsSync(path));
      copies = placed && [...new Set([...found, ...placed])];
    }
    if (copies?.length !== 0) return copies;
    const url = URL.canParse(asset.href) ? new URL(asset.href).href : '';
    if (this.#isNamed(url)) return [url];
    return linked && !this.#downloads ? [linked] : [];
  }

  /** Reads a local file or a URL. `statedSize` is the asset's file:size, which bounds a download. */
  async *stream(file: string, statedSize?: number): AsyncGenerator<Uint8Array> {
    if (!isUrl(file)) {
      sizeOf(file);
      return yield* createReadStream(file, { highWaterMark: 1024 * 1024 });
    }
    try {
      yield* download((signal) => this.#fetch(file, signal), statedSize);
    } catch (error) {
      if (error instanceof TreeringError || error instanceof RedirectedElsewhere || error instanceof OversizedAsset)
        throw error;
      throw new TreeringError('unreachable', `cannot fetch ${withoutQuery(file)}: ${messageOf(error)}`);
    }
  }

  /** Download tools save an asset under its local path, its relative href or its file name. */
  #downloaded(folder: string, document: JsonObject, location: string, asset: Asset): string[] | undefined {
    const name = fileNameOf(asset.href);
    const isOwnName = !this.#sharedNamesIn(document).has(name);
    const relativeHref = URL.canParse(asset.href) ? '' : safelyDecoded(asset.href);
    const localPath = textOf(asset['file:local_path']);
    const names = [localPath, relativeHref, isOwnName ? name : ''];
    const id = textOf(document.id);
    const own = [join(folder, id), join(folder, textOf(document.collection), id)];
    if (this.#isSingleItem) return firstIn(folder, [...own, folder], names);
    // The items of a catalog often share their file names, so a name alone does not tell whose file it is.
    const found = firstIn(folder, own, names);
    if (found?.length !== 0) return found;
    const mirrored = relativeHref && join(dirname(this.#source.nameOf(location)), relativeHref);
    return firstIn(folder, [folder], [localPath, mirrored]);
  }

  /** The file names that several of a document's files have, such as R10m/B04.jp2 and R20m/B04.jp2. */
  #sharedNamesIn(document: JsonObject): Set<string> {
    let shared = this.#sharedNames.get(document);
    if (!shared) {
      const names = [...new Set(assetsOf(document).map(([, { href }]) => href))].map(fileNameOf).sort();
      shared = new Set(names.filter((name, i) => name === names[i - 1]));
      this.#sharedNames.set(document, shared);
    }
    return shared;
  }

  #isNamed(url: string): boolean {
    return this.#urls.some((base) => `${withoutQuery(url)}/`.startsWith(base));
  }

  async #fetch(url: string, signal: AbortSignal, redirects = 0): Promise<Response> {
    const response = await fetch(url, { signal, redirect: 'manual', headers: { 'accept-encoding': 'identity' } });
    const { status, headers, body } = response;
    if (status === 200) return response;
    await body?.cancel();
    const target = headers.get('location');
    if (!REDIRECTS.includes(status) || !target || redirects === MAX_REDIRECTS)
      throw new TreeringError(status === 404 ? 'not_found' : 'unreachable', `${withoutQuery(url)} answered ${status}`);
    const next = new URL(target, url);
    const isOwnHost = !this.#source.folder && this.#source.locate(url, next.href) !== undefined;
    if (!isOwnHost && !this.#isNamed(next.href)) throw new RedirectedElsewhere(withoutQuery(next.href));
    return this.#fetch(next.href, signal, redirects + 1);
  }
}

/**
 * Looks for one of the names in one of the subfolders, and returns the first file found, or none. Returns undefined if
 * a symbolic link takes that file out of `folder`.
 */
function firstIn(folder: string, subfolders: string[], names: string[]): string[] | undefined {
  const path = subfolders
    .flatMap((subfolder) => names.filter((name) => name !== '').map((name) => resolve(subfolder, name)))
    .find((each) => isWithin(folder, each) && existsSync(each));
  if (!path) return [];
  const real = realpathSync.native(path);
  return isWithin(folder, real) ? [real] : undefined;
}

/** The query of a signed URL is a secret, and no part of the file's name. */
function withoutQuery(href: string): string {
  return href.replace(/[?#].*/s, '');
}

function fileNameOf(href: string): string {
  return safelyDecoded(withoutQuery(href).split('/').at(-1) as string);
}
