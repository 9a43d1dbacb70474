import { about, quote, TreeringError, VerificationError } from '../errors.js';
import type { Jwks } from '../formats/hcs27/keys.js';
import { isJsonObject, type JsonObject } from '../formats/json/parse.js';
import { parseWithLiterals } from '../formats/json/python.js';
import { readHashMethod } from '../formats/stac/object-hash.js';
import type { VerifiedSeal } from '../verify/seal.js';
import { vouchForStacRoot } from '../verify/stac.js';
import { Trust } from '../verify/trust.js';
import { AssetFiles, type AssetPlaces } from './asset-files.js';
import { type AssetCounts, Assets } from './assets.js';
import { asDocument, kindOf, readText } from './document.js';
import { SEAL_FILE } from './files.js';
import { FolderSource, openSource, ROOT_NAMES, type Source, safelyDecoded } from './source.js';
import { CatalogCheck, type Recomputation } from './verify-catalog.js';
import { type Checked, checkItem, follow, proofWithinReach, sourceOfItem } from './verify-item.js';
import { checkOwnHashes, checkUnstampedCatalog, listsItemsOnlyByApi } from './verify-unproven.js';
import { findingAt, hasFailure } from './walk.js';

const API_ITEM = /^https?:.*\/collections\/([^/]+)\/items\/([^/?]+)(?:\?|$)/;
const API_COLLECTION = /^https?:.*\/collections\/[^/]+$/;
const NOT_STAMPED = 'it has no merkle:root, so it has not been stamped; --assets alone checks its files';

export interface StacVerifyOptions extends AssetPlaces {
  /** The root that you trust, in hex. */
  root?: string | undefined;
  /** In place of `root`: the keys of the log in which the root was sealed. */
  keys?: Jwks | undefined;
  origin?: string | undefined;
  /** Default: the catalog's merkle-seal.json, or the seal that an item's collection links to. */
  seal?: object | undefined;
  /** Also checks each asset against its file:checksum, even if nothing is stamped. `assetDir` and `assetUrl` imply it. */
  assets?: boolean | undefined;
  /** Where a local catalog is published, for its absolute links. */
  baseUrl?: string | undefined;
  progress?: ((done: number, total?: number) => void) | undefined;
}

export interface StacReport extends Omit<Recomputation, 'restoredRoot'> {
  /**
   * `self-consistent`: nothing is wrong, but you gave nothing to trust, and anyone can stamp a catalog.
   * `incomplete`: nothing was shown to be wrong, but the assets that you asked about could not be checked.
   */
  status: 'verified' | 'self-consistent' | 'incomplete' | 'failed';
  /** Whether a whole catalog was recomputed, or one item was checked against its proof. */
  kind: 'catalog' | 'item';
  /** With keys: when and where the root was sealed. */
  seal?: VerifiedSeal;
  /** If assets were asked about: how many there are, and how many were checked. */
  assets?: AssetCounts;
}

/**
 * Recomputes a static catalog, in a folder or on the web, or checks one item against its proof.
 *
 * @example
 * const { status, findings } = await verifyStac('https://example.com/catalog.json', { root });
 */
export async function verifyStac(pathOrUrl: string, options: StacVerifyOptions = {}): Promise<StacReport> {
  const { root, keys, origin, baseUrl } = options;
  const trust =
    (root ?? keys ?? origin ?? options.seal) === undefined ? undefined : await Trust.from({ root, keys, origin });
  if (root !== undefined && (keys ?? options.seal))
    throw new TreeringError('invalid_argument', "trust either a root, or a seal with the log's keys");
  let source = await openSource(pathOrUrl);
  const value = await readText(source, source.root)
    .then(parseWithLiterals)
    .catch((error) => Promise.reject(about(pathOrUrl, error)));
  if (API_COLLECTION.test(source.root) && isJsonObject(value) && listsItemsOnlyByApi(value))
    throw new TreeringError('invalid_argument', 'this is a collection of an API; give the URL of one of its items');
  const document = value as JsonObject;
  const kind = kindOf(value) === 'item' ? 'item' : 'catalog';
  if (source instanceof FolderSource && kind === 'item') source = await sourceOfItem(source, document);
  if (source instanceof FolderSource && baseUrl) source.publishedAt.push(baseUrl.replace(/\/?$/, '/'));
  const checksAssets = options.assets || (options.assetDir ?? options.assetUrl) !== undefined;
  const assets = checksAssets ? new Assets(source, new AssetFiles(source, options, kind === 'item')) : undefined;

  let checked: Checked & { isPartial?: boolean };
  const savedSearch = itemsOfSearch(value);
  const problem = problemAtRoot(value, source.root);
  if (assets && !trust && savedSearch) checked = await checkSavedItems(source, savedSearch, assets);
  else if (assets && !trust && problem === NOT_STAMPED)
    checked = await checkUnstampedCatalog(source, assets, options.progress);
  else if (problem && !trust) throw new TreeringError('invalid_argument', `${pathOrUrl}: ${problem}`);
  else if (problem) {
    const findings = [findingAt(source, { location: source.root }, 'invalid', problem)];
    return { status: 'failed', kind: 'catalog', profile: 'v1.1', id: pathOrUrl, root: '', objects: 0, findings };
  } else if (kind === 'item') checked = await checkOneItem(source, document, assets, options, trust);
  else checked = await checkCatalog(source, assets, options);

  const { size, seal, isPartial, restoredRoot, ...result } = checked;
  result.findings = [...result.findings, ...(assets?.findings ?? [])];
  let sealed: VerifiedSeal | undefined;
  try {
    if (trust && result.root) sealed = await vouchForStacRoot(result.root, size, trust, seal);
  } catch (error) {
    if (!(error instanceof VerificationError)) throw error;
    const detail =
      root === undefined ? error.message : `the documents give the root ${result.root}, not the trusted one`;
    result.findings.push(findingAt(source, { location: source.root, id: result.id }, 'root', detail));
  }
  if (restoredRoot) result.advice += ` ${await describeRestoredRoot(restoredRoot, trust, seal)}`;
  const isIncomplete = isPartial || assets?.isInconclusive || (!result.root && assets?.counts.matched === 0);
  const ifSound = trust ? 'verified' : 'self-consistent';
  const status = hasFailure(result.findings) ? 'failed' : isIncomplete ? 'incomplete' : ifSound;
  return { status, kind, ...result, seal: sealed, ...(assets && { assets: assets.counts }) };
}

/** Anyone can write an object's own hash, so only a trusted root shows that pystac's changes are the only ones. */
async function describeRestoredRoot(root: string, trust: Trust | undefined, seal: unknown): Promise<string> {
  if (!trust) return `With those changes undone, the documents give the root ${root}.`;
  try {
    await vouchForStacRoot(root, undefined, trust, seal);
    return 'With those changes undone, the documents give the trusted root.';
  } catch (error) {
    if (!(error instanceof VerificationError)) throw error;
    return 'Even with those changes undone, the documents do not give the trusted root, so something else has changed too.';
  }
}

/** The items of a FeatureCollection, in which clients save the result of a search. */
function itemsOfSearch(value: unknown): JsonObject[] | undefined {
  const features = isJsonObject(value) && value.type === 'FeatureCollection' ? value.features : undefined;
  return Array.isArray(features) && features.every((each) => kindOf(each) === 'item') ? features : undefined;
}

/**
 * Says why the document at `location` cannot be verified, if so. A genuine item would verify at any URL, so this also
 * refuses an item that is served in place of the catalog or of another item.
 */
function problemAtRoot(value: unknown, location: string): string | undefined {
  if (itemsOfSearch(value)) return 'it is a saved search, which has no root; --assets alone checks its files';
  try {
    const document = asDocument(value);
    if (kindOf(document) !== 'item') {
      if (document['merkle:root'] === undefined)
        return Object.keys(document).some((key) => key.startsWith('merkle:')) ? 'it has no merkle:root' : NOT_STAMPED;
      readHashMethod(document['merkle:hash_method']);
      return;
    }
    const [collection, id] = API_ITEM.exec(location)?.slice(1).map(safelyDecoded) ?? [];
    const name = location.split(/[\\/]/).at(-1) as string;
    if (id === undefined) return ['', ...ROOT_NAMES].includes(name) ? 'it is an item, and no catalog' : undefined;
    // A static catalog may use the same path as an API, with file names that are not ids.
    const isOther =
      (id !== document.id && !/\.(geo)?json$/.test(id)) || (document.collection ?? collection) !== collection;
    return isOther ? `it is the item ${quote(document.id)}, which is not the one that its URL names` : undefined;
  } catch (error) {
    if (error instanceof TreeringError) return error.message;
    throw error;
  }
}

async function checkCatalog(
  source: Source,
  assets: Assets | undefined,
  { keys, seal, progress }: StacVerifyOptions,
): Promise<Checked> {
  const found = seal ?? (keys && (await follow(source, source.root, SEAL_FILE, 'the seal')));
  return { ...(await new CatalogCheck(source, assets).run(progress)), seal: found };
}

/** An item whose proof is out of reach can still be shown false by its own hash, and its assets can be checked. */
async function checkOneItem(
  source: Source,
  item: JsonObject,
  assets: Assets | undefined,
  options: StacVerifyOptions,
  trust: Trust | undefined,
): Promise<Checked> {
  if (!proofWithinReach(source, item)) {
    const checked = await checkSavedItems(source, [item], trust ? undefined : assets);
    if (hasFailure(checked.findings) || (assets && !trust)) return { ...checked, id: item.id as string };
  }
  const checked = await checkItem(source, item, options);
  await assets?.check(item, source.root);
  return checked;
}

async function checkSavedItems(source: Source, items: JsonObject[], assets: Assets | undefined): Promise<Checked> {
  const findings = checkOwnHashes(source, items);
  for (const item of items) await assets?.check(item, source.root);
  return { profile: 'none', id: source.nameOf(source.root), root: '', objects: items.length, findings };
}
