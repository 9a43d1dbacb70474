// Finds a catalog's objects, and checks every hash that they state. The API gives each item a new hash and a valid
// proof, so an edit that passed here could never be noticed again.
import { TreeringError, VerificationError } from '../../errors.js';
import type { Jwks } from '../../formats/hcs27/keys.js';
import type { JsonObject } from '../../formats/json/parse.js';
import { vouchForStacRoot } from '../../verify/stac.js';
import { Trust } from '../../verify/trust.js';
import { kindOf, merkleFieldsOf } from '../document.js';
import { SEAL_FILE } from '../files.js';
import type { Source } from '../source.js';
import { CatalogCheck, isStampedByFolder } from '../verify-catalog.js';
import { follow } from '../verify-item.js';
import { checkOwnHashes } from '../verify-unproven.js';
import { type Finding, findingAt, hasFailure, type StacNode, walk } from '../walk.js';

export interface CheckOptions {
  /** The root that the catalog must have, in hex. */
  root?: string;
  /** In place of `root`: the keys of the log in which the catalog's root is sealed. */
  keys?: Jwks;
  /** Leaves the hashes unchecked. */
  skipVerify?: boolean;
  progress?(done: number, total?: number): void;
}

/** What the check of the hashes showed. They are `unchecked` if there are none, or if the user said so. */
export type HashStatus = 'verified' | 'self-consistent' | 'unchecked' | 'failed';

export interface Catalog {
  root: StacNode<unknown>;
  nodes: StacNode<unknown>[];
  findings: Finding[];
  hashes: HashStatus;
}

export async function readCatalog(source: Source, options: CheckOptions): Promise<Catalog> {
  const { root, keys, skipVerify, progress } = options;
  if ([root, keys, skipVerify].filter((given) => given !== undefined && given !== false).length > 1)
    throw new TreeringError('invalid_argument', 'give only one of --root, --keys and --skip-verify');
  const trust = (root ?? keys) === undefined ? undefined : await Trust.from({ root, keys });
  /** The stamped containers with none above them. A catalog that is not stamped may link to some that are. */
  const tops: string[] = [];
  const faults: Finding[][] = [];
  // A node's value tells whether it is, or is below, a stamped container.
  const catalog = await walk<boolean>(source, {
    async visit(document, location, parent) {
      if (parent?.value) return true;
      if (skipVerify || !statesHash(document)) return false;
      if (kindOf(document) === 'item') faults.push(checkOwnHashes(partOf(source, location), [document]));
      else tops.push(location);
      return true;
    },
    prefersFolders: (document) => !skipVerify && isStampedByFolder(source, document),
    progress,
  });
  if (trust && tops[0] !== source.root)
    faults.push([findingAt(source, catalog.root, 'root', 'it is no stamped catalog, so it has no root to trust')]);
  else {
    for (const top of tops) {
      const part = top === source.root ? source : partOf(source, top);
      faults.push(await checkStamped(part, trust, options));
    }
  }
  const findings = faults.flat();
  if (hasFailure(findings)) return { ...catalog, findings, hashes: 'failed' };
  const distinct = new Map([...findings, ...catalog.findings].map((finding) => [JSON.stringify(finding), finding]));
  const hashes = trust ? 'verified' : faults.length > 0 ? 'self-consistent' : 'unchecked';
  return { ...catalog, findings: [...distinct.values()], hashes };
}

function statesHash(document: JsonObject): boolean {
  const fields = merkleFieldsOf(document);
  // A collection that was saved from an API states the root of all its items there, which no copy can be held to.
  if (kindOf(document) !== 'item' && 'merkle:root_method' in fields && !('merkle:hash_method' in fields)) return false;
  return ['object_hash', 'item_hash', 'hash_method', 'root'].some((name) => fields[`merkle:${name}`] !== undefined);
}

/** The part of a catalog that starts at `root`. It has no folder, since the files around it belong to other parts. */
function partOf(source: Source, root: string): Source {
  return {
    root,
    locate: (from, href) => source.locate(from, href),
    read: (location) => source.read(location),
    nameOf: (location) => source.nameOf(location),
  };
}

async function checkStamped(
  source: Source,
  trust: Trust | undefined,
  { keys, progress }: CheckOptions,
): Promise<Finding[]> {
  const { root, id, findings } = await new CatalogCheck(source).run(progress);
  // The proofs are not loaded, and those of a collection within a larger catalog lead to another root.
  const faults = findings.filter(({ kind }) => kind !== 'proof');
  try {
    const seal = keys && (await follow(source, source.root, SEAL_FILE, 'the seal'));
    if (trust) await vouchForStacRoot(root, undefined, trust, seal);
    return faults;
  } catch (error) {
    if (!(error instanceof VerificationError)) throw error;
    const detail = keys ? error.message : `the documents give the root ${root}, not the trusted one`;
    return [...faults, findingAt(source, { location: source.root, id }, 'root', detail)];
  }
}
