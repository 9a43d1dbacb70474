// Checks a catalog's asset files against their file:checksum, or computes new checksums for them.
import { existsSync, statSync } from 'node:fs';
import { quote } from '../errors.js';
import type { JsonObject } from '../formats/json/parse.js';
import { checksumOf, isWeak, prefixOf } from './checksums.js';
import { assetsOf } from './document.js';
import { FolderSource, type Source } from './source.js';
import { type Finding, findingAt } from './walk.js';

const MAX_NAMED = 5;
const WEAK = 'have an MD5 or SHA-1 checksum, which their publisher could make two files share';

/** Processes the assets of one document after another, and collects the findings. */
export class Assets {
  /** The files that `computeChecksums` has hashed. */
  readonly hashedFiles = new Set<string>();
  readonly #source: Source;
  readonly #findings: Finding[] = [];
  /** Warnings that many assets share, by their text. A catalog may have millions of assets, so only a few are named. */
  readonly #warnings = new Map<string, { count: number; named: string[] }>();

  constructor(source: Source) {
    this.#source = source;
  }

  get findings(): Finding[] {
    const warnings = [...this.#warnings].map(([warning, { count, named }]) => {
      const detail = `${count} assets ${warning}: ${named.join(', ')}${count > named.length ? ', …' : ''}`;
      return findingAt(this.#source, { location: this.#source.root }, 'asset', detail, true);
    });
    return [...this.#findings, ...warnings];
  }

  async check(document: JsonObject, location: string): Promise<void> {
    const source = this.#source;
    for (const [name, { href, 'file:checksum': stated }] of assetsOf(document)) {
      const [file, prefix] = [source.locate(location, href), prefixOf(stated)];
      const report = (problem: string): void => this.#report(document, location, name, href, problem);
      if (!prefix) this.#warn('have no known checksum, and were not checked', href);
      else if (file) {
        if (isWeak(prefix)) this.#warn(WEAK, href);
        const actual = await checksumOf(source, file, prefix).catch((error) =>
          error.code === 'unreachable' ? Promise.reject(error) : undefined,
        );
        if (actual !== String(stated).toLowerCase()) report(actual ? 'has changed' : 'cannot be read');
      } else if (source instanceof FolderSource && source.namesOwnFile(location, href)) {
        report('is a symbolic link that leaves the folder');
      } else this.#warn('are outside the catalog, and were not checked', href);
    }
  }

  /** Hashes a document's local assets. An asset that already has a checksum keeps that checksum's algorithm. */
  async computeChecksums(document: JsonObject, location: string): Promise<[asset: string, checksum: string][]> {
    const checksums: [string, string][] = [];
    for (const [name, { href, 'file:checksum': stated }] of assetsOf(document)) {
      const [file, prefix] = [this.#source.locate(location, href), prefixOf(stated)];
      if (!file) this.#warn('are outside the folder, and got no checksum', href);
      else if (isFolder(file)) this.#warn('are folders, and got no checksum', href);
      else if (stated !== undefined && !prefix) this.#warn('keep a checksum of an unknown kind, unchecked', href);
      else {
        if (prefix && isWeak(prefix)) this.#warn(WEAK, href);
        const checksum = await checksumOf(this.#source, file, prefix).catch((error) =>
          this.#report(document, location, name, href, `cannot be read: ${error.message}`),
        );
        if (!checksum) continue;
        if (prefix && String(stated).toLowerCase() !== checksum)
          this.#report(document, location, name, href, 'has changed, and gets a new checksum', true);
        this.hashedFiles.add(file);
        checksums.push([structuredClone(name), checksum]);
      }
    }
    return checksums;
  }

  #report(document: JsonObject, location: string, name: string, href: string, problem: string, isWarning?: true): void {
    const detail = `its asset ${quote(name)} at ${quote(href)} ${problem}`;
    this.#findings.push(findingAt(this.#source, { location, id: document.id as string }, 'asset', detail, isWarning));
  }

  #warn(warning: string, href: string): void {
    const tally = this.#warnings.get(warning) ?? { count: 0, named: [] };
    this.#warnings.set(warning, tally);
    if (tally.count++ < MAX_NAMED) tally.named.push(quote(href));
  }
}

function isFolder(path: string): boolean {
  return existsSync(path) && statSync(path).isDirectory();
}
