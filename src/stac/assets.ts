// Checks the files of assets against their checksums, and computes the checksums that are missing.
import { statSync } from 'node:fs';
import { count, isTransient, messageOf, printable, quote } from '../errors.js';
import type { JsonObject } from '../formats/json/parse.js';
import { NumberLiteral } from '../formats/json/python.js';
import { type Asset, type AssetFiles, isUrl, RedirectedElsewhere } from './asset-files.js';
import { type Checksum, DEFAULT_CHECKSUM, digestsOf, isWeak, readChecksum, statedChecksum } from './checksums.js';
import { assetsOf } from './document.js';
import { OversizedAsset } from './download.js';
import type { Source } from './source.js';
import { type Finding, findingAt } from './walk.js';

const MAX_NAMED = 5;
const WEAK = 'with an MD5, SHA-1 or other short checksum, which a publisher could make two files share';
const UNKNOWN = 'not checked, for a checksum of an unknown kind';
const SYMBOLIC_LINK = 'is a symbolic link that leaves the folder';

export interface AssetCounts {
  total: number;
  /** The assets whose files were read, and match their checksums. */
  matched: number;
  /** The assets whose files differ from their stated checksum or size. */
  changed: number;
}

/** The fields that stamping sets in an asset. */
export type AssetEdit = [asset: string, fields: JsonObject];

type Report = (problem: string, isWarning?: true) => void;

/** Processes the assets of one document after another, and collects the findings. */
export class Assets {
  readonly counts: AssetCounts = { total: 0, matched: 0, changed: 0 };
  /** The files that `computeChecksums` has hashed. */
  readonly hashedFiles = new Set<string>();
  readonly #source: Source;
  readonly #files: AssetFiles;
  readonly #findings: Finding[] = [];
  /** Warnings that many assets share, by their text. A catalog may have millions of assets, so only a few are named. */
  readonly #warnings = new Map<string, { assets: number; named: string[] }>();
  #hasChecksums = false;

  constructor(source: Source, files: AssetFiles) {
    this.#source = source;
    this.#files = files;
  }

  get findings(): Finding[] {
    const warnings = [...this.#warnings].map(([warning, { assets, named }]) => {
      const detail = `${count(assets, 'asset')} ${warning}: ${named.join(', ')}${assets > named.length ? ', …' : ''}`;
      return findingAt(this.#source, { location: this.#source.root }, 'asset', detail, true);
    });
    return [...this.#findings, ...warnings];
  }

  /** Whether a checksum could not be read, or there are checksums and none of them could be checked. */
  get isInconclusive(): boolean {
    return this.#warnings.has(UNKNOWN) || (this.#hasChecksums && this.counts.matched === 0);
  }

  async check(document: JsonObject, location: string): Promise<void> {
    await this.#forEach(document, location, async (_name, asset, copies, report) => {
      const [stated, { href }] = [statedChecksum(asset), asset];
      if (stated === undefined) {
        const change = sizeChange(asset, copies ?? []);
        return change ? this.#reportChange(report, change) : this.#warn('not checked, with no checksum', href);
      }
      this.#hasChecksums = true;
      if (!copies) return report(SYMBOLIC_LINK);
      if (copies.length === 0)
        return this.#warn('not checked, being elsewhere (--asset-dir and --asset-url say where)', href);
      const { change } = await this.#compare(asset, copies);
      if (change) this.#reportChange(report, change);
    });
  }

  /**
   * Checks a document's local assets, and returns checksums for those that have none. With `replaces`, an asset that
   * has changed gets a new checksum of the same algorithm, and is no failure.
   */
  async computeChecksums(document: JsonObject, location: string, replaces: boolean): Promise<AssetEdit[]> {
    const edits: AssetEdit[] = [];
    await this.#forEach(document, location, async (name, asset, copies, report) => {
      const stated = statedChecksum(asset);
      const warn = (warning: string): void => this.#warn(warning, asset.href);
      if (!copies?.length)
        return warn(`outside the folder, ${stated === undefined ? 'with no checksum' : 'not checked'}`);
      if (statSync(copies[0], { throwIfNoEntry: false })?.isDirectory())
        return warn('with no checksum, being a folder');
      for (const copy of copies) this.hashedFiles.add(copy);
      const { match, change } =
        stated === undefined ? { change: sizeChange(asset, copies) } : await this.#compare(asset, copies);
      if (change && !replaces) return this.#reportChange(report, `${change}; --replace-checksums accepts the new file`);
      if (change) report(`${change}, and gets a new checksum`, true);
      else if (stated === asset['file:checksum'] && typeof stated === 'string') {
        if (match && !match.multihashPrefix) warn('with a checksum that is right, but is not a multihash');
        // The File Info extension allows only lower case.
        if (match) edits.push([structuredClone(name), { 'file:checksum': structuredClone(stated.toLowerCase()) }]);
        return;
      } else if (stated !== undefined && !match) return;

      const form = readChecksum(asset['file:checksum']).find((each) => each.multihashPrefix) ?? DEFAULT_CHECKSUM;
      const [first, ...others] = await Promise.all(copies.map((copy) => digestsOf(this.#files.stream(copy), [form])));
      if (others.some(({ digests }) => digests[0] !== first.digests[0])) return report('has copies that differ');
      const size = asset['file:size'] !== undefined && change ? { 'file:size': first.size } : {};
      edits.push([structuredClone(name), { 'file:checksum': form.multihashPrefix + first.digests[0], ...size }]);
    });
    return edits;
  }

  async #forEach(
    document: JsonObject,
    location: string,
    visit: (name: string, asset: Asset, copies: string[] | undefined, report: Report) => Promise<void>,
  ): Promise<void> {
    for (const [name, asset] of assetsOf(document)) {
      this.counts.total++;
      const report: Report = (problem, isWarning) => {
        const detail = `its asset ${quote(name)} at ${quote(asset.href)} ${problem}`;
        this.#findings.push(
          findingAt(this.#source, { location, id: document.id as string }, 'asset', detail, isWarning),
        );
      };
      await visit(name, asset, this.#files.copiesOf(document, location, asset), report).catch((error) => {
        if (isTransient(error)) throw error;
        if (error instanceof RedirectedElsewhere)
          this.#warn('not checked, being redirected to another host (--asset-url allows it)', error.message);
        else if (error instanceof OversizedAsset) this.#reportChange(report, `has changed: ${error.message}`);
        else report(`cannot be read: ${printable(messageOf(error))}`);
      });
    }
  }

  /** Compares each copy with the asset's checksum. The result is empty if that checksum is of an unknown kind. */
  async #compare(asset: Asset, copies: string[]): Promise<{ match?: Checksum; change?: string }> {
    const readings = readChecksum(statedChecksum(asset));
    let match: Checksum | undefined;
    for (const copy of readings.length > 0 ? copies : []) {
      // A sound file nearly always fits the first reading, so the slower algorithms wait for a second pass.
      match =
        (await this.#firstMatch(asset, copy, readings.slice(0, 1))) ??
        (await this.#firstMatch(asset, copy, readings.slice(1)));
      if (match) continue;
      const names = readings.map(({ algorithm }) => algorithm.name).join(', ');
      const file = isUrl(copy) ? 'the file' : quote(this.#source.folder ? this.#source.nameOf(copy) : copy);
      return { change: sizeChange(asset, [copy]) ?? `has changed: ${file} does not match its checksum (${names})` };
    }
    if (match) {
      this.counts.matched++;
      if (isWeak(match)) this.#warn(WEAK, asset.href);
      return { match };
    }
    const change = sizeChange(asset, copies);
    if (!change) this.#warn(UNKNOWN, asset.href);
    return change ? { change } : {};
  }

  async #firstMatch(asset: Asset, file: string, checksums: Checksum[]): Promise<Checksum | undefined> {
    if (checksums.length === 0) return;
    const { digests } = await digestsOf(this.#files.stream(file, statedSize(asset)), checksums);
    return checksums.find(({ digest }, i) => digest === digests[i]);
  }

  #reportChange(report: Report, change: string): void {
    this.counts.changed++;
    report(change);
  }

  #warn(warning: string, href: string): void {
    const tally = this.#warnings.get(warning) ?? { assets: 0, named: [] };
    this.#warnings.set(warning, tally);
    if (tally.assets++ < MAX_NAMED) tally.named.push(quote(href));
  }
}

function statedSize({ 'file:size': stated }: Asset): number | undefined {
  return stated instanceof NumberLiteral ? Number(stated.text) : undefined;
}

/** Describes the first local copy whose size is not the asset's file:size, if there is one. */
function sizeChange(asset: Asset, copies: string[]): string | undefined {
  const stated = statedSize(asset);
  if (stated === undefined) return;
  for (const copy of copies.filter((each) => !isUrl(each))) {
    const stats = statSync(copy, { throwIfNoEntry: false });
    if (stats?.isFile() && stats.size !== stated)
      return `has changed: it has ${count(stats.size, 'byte')}, and its file:size is ${stated}`;
  }
}
