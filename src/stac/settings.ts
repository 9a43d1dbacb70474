// The settings of a stamping. What the user does not give is read from the catalog's previous stamping.
import { join, relative } from 'node:path';
import { quote, TreeringError } from '../errors.js';
import type { JsonObject } from '../formats/json/parse.js';
import { EXTENSIONS, FUNCTIONS, type HashFunction, readHashMethod } from '../formats/stac/object-hash.js';
import { isDraftRoot, linksOf, readDocument } from './document.js';
import { isProofOf, jsonFilesIn, PROOFS_FOLDER } from './files.js';
import type { FolderSource } from './source.js';

export interface Settings {
  profile: 'v1.1' | 'draft';
  function: HashFunction;
  ordering: 'ascending' | 'descending';
  /** Ends with a slash. Links to proofs are relative if this is false. */
  baseUrl: string | false;
}

const DEFAULTS: Settings = { profile: 'v1.1', function: 'sha256', ordering: 'ascending', baseUrl: false };

/** Returns the settings to stamp with, and in `kept` those of the previous stamping that replace a default. */
export async function settingsFor(
  source: FolderSource,
  root: JsonObject,
  given: { [Name in keyof Settings]?: Settings[Name] | undefined },
): Promise<{ settings: Settings; kept: Partial<Settings> }> {
  const previous = root['merkle:root'] === undefined ? {} : await previousSettings(source, root);
  // The draft profile has only one order.
  if (given.profile === 'draft') delete previous.ordering;
  const names = Object.keys(DEFAULTS) as (keyof Settings)[];
  const kept = Object.fromEntries(
    names
      .filter((name) => given[name] === undefined && (previous[name] ?? DEFAULTS[name]) !== DEFAULTS[name])
      .map((name) => [name, previous[name]]),
  );
  const settings = Object.fromEntries(names.map((name) => [name, given[name] ?? kept[name] ?? DEFAULTS[name]]));
  return { settings: checked(settings as unknown as Settings), kept };
}

function checked(settings: Settings): Settings {
  const { profile, function: name, ordering, baseUrl } = settings;
  const orderings = profile === 'draft' ? ['ascending'] : ['ascending', 'descending'];
  if (!Object.hasOwn(EXTENSIONS, profile) || !Object.hasOwn(FUNCTIONS, name) || !orderings.includes(ordering)) {
    throw new TreeringError(
      'invalid_argument',
      `cannot stamp the profile ${quote(profile)} with ${quote(name)} in ${quote(ordering)} order`,
    );
  }
  if (baseUrl !== false && !URL.canParse(baseUrl))
    throw new TreeringError('invalid_argument', `the base URL ${quote(baseUrl)} is not a URL`);
  return { ...settings, baseUrl: baseUrl !== false && baseUrl.replace(/\/?$/, '/') };
}

async function previousSettings(source: FolderSource, root: JsonObject): Promise<Partial<Settings>> {
  const settings: Partial<Settings> = {
    profile: isDraftRoot(root) ? 'draft' : 'v1.1',
    baseUrl: await previousBaseUrl(source, root),
  };
  try {
    const { function: name, ordering } = readHashMethod(root['merkle:hash_method']);
    return { ...settings, function: name, ordering: settings.profile === 'draft' ? 'ascending' : ordering };
  } catch (error) {
    // Stamping replaces a method that cannot be read.
    if (error instanceof TreeringError) return settings;
    throw error;
  }
}

/** The base URL is stored nowhere but in the links to proofs, so the first stamped object tells it. */
async function previousBaseUrl(source: FolderSource, root: JsonObject): Promise<string | false> {
  for (const location of objectsBelow(source, root)) {
    const document = await readDocument(source, location).catch(() => undefined);
    const href = document && linksOf(document, 'merkle-proof')[0]?.href;
    if (href === undefined) continue;
    const ending = `/${PROOFS_FOLDER}/${source.nameOf(location).split('/').map(encodeURIComponent).join('/')}`;
    if (href.endsWith(ending)) return URL.canParse(href) && href.slice(0, 1 - ending.length);
  }
  return false;
}

/** Yields the root's children. Since their links may need the base URL, it then yields the objects that have proofs. */
function* objectsBelow(source: FolderSource, root: JsonObject): Generator<string> {
  for (const { href } of linksOf(root, 'child', 'item')) {
    const location = source.locate(source.root, href);
    if (location) yield location;
  }
  const proofs = join(source.folder, PROOFS_FOLDER);
  for (const file of jsonFilesIn(proofs)) {
    const location = source.locate(source.root, `./${relative(proofs, file)}`);
    if (location && isProofOf(root['merkle:root'], file)) yield location;
  }
}
