// Reads a static catalog's files from a folder or a web server. Nothing outside that folder or host is ever accessed.
import { existsSync, readFileSync, realpathSync, statSync } from 'node:fs';
import { dirname, isAbsolute, join, relative, resolve, sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Transport } from '../client/transport.js';
import { isTransient, messageOf, TreeringError } from '../errors.js';

/** The limit leaves room for a collection that links to 200,000 items. */
const MAX_DOCUMENT_BYTES = 32 * 1024 * 1024;
export const ROOT_NAMES = ['catalog.json', 'collection.json'];

export interface Source {
  /** The root document's location: a real path, or a URL. */
  readonly root: string;
  /** The catalog's folder, if it is local. */
  readonly folder?: string;
  /** Resolves a link in the document at `from`. Returns undefined if the link leaves the folder or the host. */
  locate(from: string, href: string): string | undefined;
  /** Throws `not_found` for a missing file. */
  read(location: string): Promise<Uint8Array>;
  nameOf(location: string): string;
}

export async function openSource(given: string): Promise<Source> {
  return /^https?:\/\//i.test(given) ? WebSource.open(given) : new FolderSource(given);
}

export class FolderSource implements Source {
  readonly root: string;
  readonly folder: string;
  /** The URLs at which the folder is published. An absolute link below one of them is read from the folder. */
  readonly publishedAt: string[] = [];

  /** `folder` is the real path of a folder above the document, if the catalog reaches beyond the document's own. */
  constructor(path: string, folder?: string) {
    const isFolder = statSync(path, { throwIfNoEntry: false })?.isDirectory();
    const root = isFolder ? ROOT_NAMES.map((name) => join(path, name)).find(existsSync) : path;
    if (!root || !existsSync(root)) {
      throw new TreeringError(
        'invalid_argument',
        `${path} ${isFolder ? `has no ${ROOT_NAMES.join(' or ')}; name the root document` : 'does not exist'}`,
      );
    }
    this.folder = folder ?? realpathSync(dirname(root));
    this.root = realpathSync(root);
    if (!this.contains(this.root))
      throw new TreeringError('invalid_argument', `${root} is a link to a file outside its folder`);
  }

  contains(path: string): boolean {
    return isWithin(this.folder, path);
  }

  locate(from: string, href: string): string | undefined {
    const candidates = this.#pathsOf(from, href);
    const path = candidates.find((candidate) => this.contains(candidate) && existsSync(candidate));
    const real = path ? realpathSync.native(path) : candidates[0];
    return real && this.contains(real) ? real : undefined;
  }

  /** Whether the href names a path within the folder, even if a symbolic link at that path leads outside. */
  namesOwnFile(from: string, href: string): boolean {
    return this.#pathsOf(from, href).some((path) => this.contains(path));
  }

  #pathsOf(from: string, href: string): string[] {
    const base = this.publishedAt.find((url) => href.startsWith(url));
    if (!base && /^file:/i.test(href)) return pathsOfFileUrl(href);
    if (!base && /^([a-z][a-z\d+.-]+:|\/\/)/i.test(href)) return [];
    const [start, rest] = base ? [this.folder, href.slice(base.length)] : [dirname(from), href];
    // Some tools percent-encode an href, and some do not.
    return [rest, safelyDecoded(rest)].map((name) => resolve(start, name.replaceAll('\0', '')));
  }

  async read(location: string): Promise<Uint8Array> {
    if (sizeOf(location) > MAX_DOCUMENT_BYTES)
      throw new TreeringError('invalid_argument', `it passes the limit of ${MAX_DOCUMENT_BYTES} bytes`);
    try {
      return readFileSync(location);
    } catch (error) {
      throw new TreeringError('invalid_argument', messageOf(error));
    }
  }

  nameOf(location: string): string {
    return relative(this.folder, location).replaceAll(sep, '/');
  }
}

/** Whether a path is the folder or below it. A sibling whose name merely starts like the folder's is not. */
export function isWithin(folder: string, path: string): boolean {
  const inner = relative(folder, path);
  return inner !== '..' && !inner.startsWith(`..${sep}`) && !isAbsolute(inner);
}

/** The path of a file URL, or none if the URL is malformed or names another host. */
function pathsOfFileUrl(url: string): string[] {
  try {
    return [fileURLToPath(url).replaceAll('\0', '')];
  } catch {
    return [];
  }
}

/** The size of a regular file. Anything else counts as missing, since reading a pipe or a device might never end. */
export function sizeOf(path: string): number {
  const stats = existsSync(path) ? statSync(path) : undefined;
  if (!stats?.isFile()) throw new TreeringError('not_found', 'there is no such file');
  return stats.size;
}

export function safelyDecoded(href: string): string {
  try {
    return decodeURIComponent(href);
  } catch {
    return href;
  }
}

class WebSource implements Source {
  readonly root: string;

  private constructor(root: string) {
    this.root = root;
  }

  static async open(url: string): Promise<WebSource> {
    const { href, pathname } = new Transport({ url, isEndpoint: true }).base;
    for (const name of pathname.endsWith('/') ? ROOT_NAMES : []) {
      const source = new WebSource(new URL(name, href).href);
      const isThere = await source
        .read(source.root)
        .catch((error) => (isTransient(error) ? Promise.reject(error) : undefined));
      if (isThere) return source;
    }
    return new WebSource(href);
  }

  locate(from: string, href: string): string | undefined {
    const url = URL.canParse(href, from) ? new URL(href, from) : undefined;
    return url?.origin === new URL(this.root).origin ? url.href.replace(/#.*/, '') : undefined;
  }

  async read(url: string): Promise<Uint8Array> {
    return (await new Transport({ url, isEndpoint: true, retries: 2 }).request('')).body;
  }

  nameOf(url: string): string {
    const base = new URL('.', this.root).href;
    return url.startsWith(base) ? url.slice(base.length) : url;
  }
}
