import { about, quote, TreeringError, VerificationError } from '../errors.js';
import { readRoot, toHex } from '../formats/hcs27/encoding.js';
import type { Jwks } from '../formats/hcs27/keys.js';
import { isJsonObject, type JsonObject, readJson } from '../formats/json/parse.js';
import { parseWithLiterals } from '../formats/json/python.js';
import { readHashMethod } from '../formats/stac/object-hash.js';
import type { VerifiedSeal } from '../verify/seal.js';
import { checkStacProof, vouchForStacRoot } from '../verify/stac.js';
import { Trust } from '../verify/trust.js';
import { asDocument, kindOf, linksOf, merkleFieldsOf, readText } from './document.js';
import { SEAL_FILE } from './files.js';
import { FolderSource, openSource, ROOT_NAMES, type Source, safelyDecoded } from './source.js';
import { CatalogCheck, type Recomputation } from './verify-catalog.js';
import { findingAt, hasFailure } from './walk.js';

const API_ITEM = /^https?:.*\/collections\/([^/]+)\/items\/([^/?]+)(?:\?|$)/;
const API_COLLECTION = /^https?:.*\/collections\/[^/]+$/;

export interface StacVerifyOptions {
  /** The root that you trust, in hex. */
  root?: string | undefined;
  /** In place of `root`: the keys of the log in which the root was sealed. */
  keys?: Jwks | undefined;
  origin?: string | undefined;
  /** Default: the catalog's merkle-seal.json, or the seal that an item's collection links to. */
  seal?: object | undefined;
  /** Also checks each asset within the catalog against its file:checksum. */
  assets?: boolean | undefined;
  /** Where a local catalog is published, for its absolute links. */
  baseUrl?: string | undefined;
  progress?: ((done: number, total?: number) => void) | undefined;
}

export interface StacReport extends Recomputation {
  /** `self-consistent`: nothing is wrong, but you gave nothing to trust, and anyone can stamp a catalog. */
  status: 'verified' | 'self-consistent' | 'failed';
  /** Whether a whole catalog was recomputed, or one item was checked against its proof. */
  kind: 'catalog' | 'item';
  /** With keys: when and where the root was sealed. */
  seal?: VerifiedSeal;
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
  const source = await openSource(pathOrUrl);
  if (source instanceof FolderSource && baseUrl) source.publishedAt.push(baseUrl.replace(/\/?$/, '/'));
  const value = await readText(source, source.root)
    .then(parseWithLiterals)
    .catch((error) => Promise.reject(about(pathOrUrl, error)));
  if (API_COLLECTION.test(source.root) && isJsonObject(value) && isOnlyApiCollection(value))
    throw new TreeringError('invalid_argument', 'this is a collection of an API; give the URL of one of its items');
  const problem = problemAtRoot(value, source.root);
  if (problem && !trust) throw new TreeringError('invalid_argument', `${pathOrUrl}: ${problem}`);
  if (problem) {
    const findings = [findingAt(source, { location: source.root }, 'invalid', problem)];
    return { status: 'failed', kind: 'catalog', profile: 'v1.1', id: pathOrUrl, root: '', objects: 0, findings };
  }
  const kind = kindOf(value) === 'item' ? 'item' : 'catalog';
  const { size, seal, ...result } =
    kind === 'item' ? await checkItem(source, value as JsonObject, options) : await checkCatalog(source, options);
  let sealed: VerifiedSeal | undefined;
  try {
    if (trust && result.root) sealed = await vouchForStacRoot(result.root, size, trust, seal);
  } catch (error) {
    if (!(error instanceof VerificationError)) throw error;
    const detail =
      root === undefined ? error.message : `the documents give the root ${result.root}, not the trusted one`;
    result.findings.push(findingAt(source, { location: source.root, id: result.id }, 'root', detail));
  }
  const status = hasFailure(result.findings) ? 'failed' : trust ? 'verified' : 'self-consistent';
  return { status, kind, ...result, seal: sealed };
}

function isOnlyApiCollection(document: JsonObject): boolean {
  return linksOf(document, 'items').length > 0 && linksOf(document, 'child', 'item').length === 0;
}

/**
 * Says why the document at `location` cannot be verified, if so. A genuine item would verify at any URL, so this also
 * refuses an item that is served in place of the catalog or of another item.
 */
function problemAtRoot(value: unknown, location: string): string | undefined {
  try {
    const document = asDocument(value);
    if (kindOf(document) !== 'item') {
      if (document['merkle:root'] === undefined) return 'it has no merkle:root, so it has not been stamped';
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

type Checked = Recomputation & { size?: number; seal?: unknown };

async function checkCatalog(
  source: Source,
  { keys, seal, assets = false, progress }: StacVerifyOptions,
): Promise<Checked> {
  const found = seal ?? (keys && (await follow(source, source.root, SEAL_FILE, 'the seal')));
  return { ...(await new CatalogCheck(source, assets).run(progress)), seal: found };
}

/** Checks one item of a STAC API, or of a static catalog on the web, against the proof that it links to. */
async function checkItem(
  source: Source,
  item: JsonObject,
  { root, keys, seal: givenSeal, assets }: StacVerifyOptions,
): Promise<Checked> {
  if (assets) throw new TreeringError('invalid_argument', 'assets are checked for a whole catalog, not for one item');
  const href = linksOf(item, 'merkle-proof')[0]?.href;
  if (href === undefined) throw new TreeringError('invalid_argument', 'the item has no merkle-proof link');
  let proof = await follow(source, source.root, href, "the item's proof");
  const isApi = isJsonObject(proof) && 'siblings' in proof;
  const seal = givenSeal ?? (keys && (await sealOf(source, item, isApi)));
  const wanted = isApi && root ? toHex(readRoot(root)) : (seal as { entry?: JsonObject } | undefined)?.entry?.root;
  if (
    isApi &&
    typeof wanted === 'string' &&
    /^[0-9a-f]{64}$/.test(wanted) &&
    (proof as JsonObject).root_hash !== wanted
  ) {
    // The collection has changed since the trusted root. A Treering server also gives proofs against earlier roots.
    const earlier = await follow(source, source.root, `${href}/${wanted}`, '').catch((error) =>
      error.code === 'unreachable' ? Promise.reject(error) : undefined,
    );
    if (!earlier && root === undefined && !givenSeal)
      throw new TreeringError('pending', "the collection's latest seal does not cover this item yet");
    proof = earlier ?? proof;
  }
  const result: Checked = {
    profile: isApi ? 'api' : 'v1.1',
    id: item.id as string,
    root: '',
    objects: 1,
    findings: [],
    seal,
  };
  try {
    const { profile, rootHash, size } = checkStacProof(proof, item);
    if (merkleFieldsOf(item)['merkle:object_hash'] === undefined)
      throw new VerificationError('entry', 'it has no merkle:object_hash');
    return { ...result, profile, root: rootHash, size };
  } catch (error) {
    if (!(error instanceof VerificationError)) throw error;
    return {
      ...result,
      findings: [
        findingAt(
          source,
          { location: source.root, id: result.id },
          error.step === 'entry' ? 'changed' : 'proof',
          error.message,
        ),
      ],
    };
  }
}

async function sealOf(source: Source, item: JsonObject, isApi: boolean): Promise<unknown> {
  const above = linksOf(item, isApi ? 'collection' : 'root')[0]?.href;
  if (!isApi) return follow(source, (above && source.locate(source.root, above)) || source.root, SEAL_FILE, 'the seal');
  const collection = await follow(source, source.root, above ?? '', "the item's collection");
  const href = isJsonObject(collection) ? linksOf(collection, 'merkle-seal')[0]?.href : undefined;
  if (href === undefined) throw new TreeringError('pending', "the item's collection links to no seal yet");
  return follow(source, source.root, href, 'the seal');
}

async function follow(source: Source, from: string, href: string, what: string): Promise<unknown> {
  try {
    const location = source.locate(from, href);
    if (!location)
      throw new TreeringError(
        'invalid_argument',
        'it is outside the folder or the host; check it with "treering verify"',
      );
    return readJson(await source.read(location));
  } catch (error) {
    throw about(`${what}, ${href}`, error);
  }
}
