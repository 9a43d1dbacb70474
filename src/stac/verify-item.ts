// Checks one item of a STAC API or of a static catalog against the proof that it links to.
import { existsSync } from 'node:fs';
import { dirname, join, relative, resolve, sep } from 'node:path';
import { about, isTransient, TreeringError, VerificationError } from '../errors.js';
import { readRoot, toHex } from '../formats/hcs27/encoding.js';
import { isJsonObject, type JsonObject, readJson } from '../formats/json/parse.js';
import { stampedPathIn } from '../formats/stac/pystac-edits.js';
import { checkStacProof } from '../verify/stac.js';
import { kindOf, linksOf, merkleFieldsOf, readDocument } from './document.js';
import { PROOFS_FOLDER, SEAL_FILE } from './files.js';
import { FolderSource, isWithin, type Source } from './source.js';
import type { Recomputation } from './verify-catalog.js';
import { findingAt } from './walk.js';

export type Checked = Recomputation & { size?: number; seal?: unknown };

/**
 * Returns the source for an item's file. Its folder is that of the item's catalog, if one above the item holds the
 * item's proof or the root document that the item links to. The link alone is not enough to widen what may be read.
 */
export async function sourceOfItem(file: FolderSource, item: JsonObject): Promise<FolderSource> {
  const stampedAs = stampedPathIn(linksOf(item, 'merkle-proof')[0]?.href ?? '')?.replaceAll('/', sep);
  if (stampedAs && file.root.endsWith(sep + stampedAs)) {
    const folder = resolve(file.root.slice(0, -stampedAs.length));
    if (existsSync(join(folder, PROOFS_FOLDER, stampedAs))) return new FolderSource(file.root, folder);
  }
  const root = resolve(file.folder, linksOf(item, 'root')[0]?.href ?? '');
  if (root === file.folder || !isWithin(dirname(root), file.folder)) return file;
  const wider = new FolderSource(file.root, dirname(root));
  return readDocument(wider, root).then(
    (document) => (kindOf(document) === 'item' ? file : wider),
    () => file,
  );
}

/** The href by which an item's proof can be read without leaving the folder or the host, if there is one. */
export function proofWithinReach(source: Source, item: JsonObject): string | undefined {
  const href = linksOf(item, 'merkle-proof')[0]?.href;
  if (href === undefined) return;
  if (!source.folder) return source.locate(source.root, href) && href;
  const ownFile = join(source.folder, PROOFS_FOLDER, relative(source.folder, source.root));
  return [href, ownFile].find((each) => existsSync(source.locate(source.root, each) ?? ''));
}

export async function checkItem(
  source: Source,
  item: JsonObject,
  { root, keys, seal: givenSeal }: { root?: string | undefined; keys?: unknown; seal?: object | undefined },
): Promise<Checked> {
  const href = proofWithinReach(source, item) ?? linksOf(item, 'merkle-proof')[0]?.href;
  if (href === undefined)
    throw new TreeringError('invalid_argument', 'the item has no merkle-proof link; --assets alone checks its files');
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
      isTransient(error) ? Promise.reject(error) : undefined,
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
  if (!isApi) {
    const besideRoot =
      (above && source.locate(source.root, above)) || (source.folder && join(source.folder, SEAL_FILE));
    return follow(source, besideRoot || source.root, SEAL_FILE, 'the seal');
  }
  const collection = await follow(source, source.root, above ?? '', "the item's collection");
  const href = isJsonObject(collection) ? linksOf(collection, 'merkle-seal')[0]?.href : undefined;
  if (href === undefined) throw new TreeringError('pending', "the item's collection links to no seal yet");
  return follow(source, source.root, href, 'the seal');
}

export async function follow(source: Source, from: string, href: string, what: string): Promise<unknown> {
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
