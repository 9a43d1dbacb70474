// Stamping reads the whole catalog first, and writes nothing unless all of it is valid.
import { rmSync } from 'node:fs';
import { dirname, join, relative, sep } from 'node:path';
import type { Client } from '../client/client.js';
import { about, count, TreeringError } from '../errors.js';
import { JsonEditor } from '../formats/json/editor.js';
import { isJsonObject, type JsonObject, readJson } from '../formats/json/parse.js';
import {
  ANY_MERKLE_EXTENSION,
  EXTENSIONS,
  type HashFunction,
  hashableFields,
  hashObject,
  isObject,
  textOf,
} from '../formats/stac/object-hash.js';
import { ContainerTree, type ProofStep } from '../formats/stac/static-tree.js';
import { SEAL } from '../verify/seal.js';
import { stacEntry } from '../verify/stac.js';
import { AssetFiles } from './asset-files.js';
import { type AssetCounts, type AssetEdit, Assets } from './assets.js';
import { equalLeaves, unlinkedDocuments } from './checks.js';
import { asDocument, kindOf, linksOf, merkleFieldsOf, readDocument, readText } from './document.js';
import { FILE_EXTENSION, placeForFileExtension } from './file-extension.js';
import { CatalogWriter, isProofOf, jsonFilesIn, PROOFS_FOLDER, SEAL_FILE } from './files.js';
import { type Settings, settingsFor } from './settings.js';
import { FolderSource } from './source.js';
import { type Finding, findingAt, hasFailure, type StacNode, walk } from './walk.js';

/** `profile`, `function`, `ordering` and `baseUrl` stay as the previous stamping set them, unless they are given. */
export interface StampOptions {
  /** Default: v1.1 */
  profile?: 'v1.1' | 'draft' | undefined;
  /** Default: sha256 */
  function?: HashFunction | undefined;
  /** Default: ascending */
  ordering?: 'ascending' | 'descending' | undefined;
  /** Where the folder is published. Links to proofs are then absolute, and `false` makes them relative again. */
  baseUrl?: string | false | undefined;
  /** Adds file:checksum to the assets within the folder, and refuses a file that does not match the one it has. */
  checksums?: boolean | undefined;
  /** Does the same, but gives a file that has changed a new checksum. */
  replaceChecksums?: boolean | undefined;
  /** A log to seal the root in. */
  log?: Pick<Client, 'append'> | undefined;
  progress?: ((done: number, total?: number) => void) | undefined;
}

export interface StampReport {
  /** Absent if a finding stopped the stamping. Then nothing was written. */
  root?: string;
  objects: number;
  filesWritten: number;
  findings: Finding[];
  /** The settings that were taken from the previous stamping, in place of a default. */
  kept?: Partial<Settings>;
  /** With checksums: how the assets compare with the checksums that they had. */
  assets?: AssetCounts;
}

interface Stamped {
  hash: string;
  /** The names of the hashed fields. A container's list also includes those of its items. */
  fields: string[];
  /** Absent unless checksums were asked for. */
  assetEdits?: AssetEdit[];
  tree?: ContainerTree;
}

type Node = StacNode<Stamped>;
/** Edits a parsed document. A `JsonEditor` also edits the document's text. */
type Editor = Pick<JsonEditor, 'set' | 'remove'>;

const IN_MEMORY: Editor = {
  set: (container, key, value) => void Reflect.set(container, key, value),
  remove: (container, key) =>
    void (Array.isArray(container) ? container.splice(key as number, 1) : delete container[key]),
};

/**
 * Writes Merkle hashes, roots and proofs into a static catalog, given as its folder or its root document.
 *
 * @example
 * const { root } = await stampCatalog('./catalog', { checksums: true });
 */
export function stampCatalog(path: string, options: StampOptions = {}): Promise<StampReport> {
  return Promise.resolve().then(() => stampFolder(new FolderSource(path), options));
}

async function stampFolder(source: FolderSource, options: StampOptions): Promise<StampReport> {
  const root = await readDocument(source, source.root).catch((error) => Promise.reject(about(source.root, error)));
  const { settings, kept } = await settingsFor(source, root, options);
  return { ...(await new Stamping(source, settings, options).run(root['merkle:root'])), kept };
}

class Stamping {
  readonly #source: FolderSource;
  readonly #options: StampOptions;
  readonly #method: Pick<Settings, 'function' | 'ordering'>;
  readonly #isDraft: boolean;
  readonly #baseUrl: string | false;
  readonly #assets: Assets | undefined;
  /** Most items have the same fields, so they share one list to save memory. */
  readonly #fieldLists = new Map<string, string[]>();
  /** The documents that this run has changed, and how many links state a checksum of one of them. */
  readonly #rewritten = new Set<string>();
  #outdatedLinks = 0;
  #untypedContainers = 0;

  constructor(source: FolderSource, { profile, baseUrl, ...method }: Settings, options: StampOptions) {
    this.#source = source;
    if (options.checksums || options.replaceChecksums) this.#assets = new Assets(source, new AssetFiles(source));
    this.#options = options;
    this.#method = method;
    this.#isDraft = profile === 'draft';
    this.#baseUrl = baseUrl;
    if (baseUrl) source.publishedAt.push(baseUrl);
  }

  async run(previousRoot: unknown): Promise<StampReport> {
    const source = this.#source;
    const { progress, log } = this.#options;
    const { root, nodes, findings } = await walk<Stamped>(source, {
      visit: (document, location) => this.#hashDocument(document, location),
      progress,
    });
    if (root.kind === 'item')
      throw new TreeringError('invalid_argument', `${source.root} is an item; name the catalog or collection above it`);
    const treeFindings = nodes.flatMap((node) => this.#buildTree(node));
    const all = [
      ...findings,
      ...(this.#assets?.findings ?? []),
      ...treeFindings,
      ...(await unlinkedDocuments(source, nodes)),
    ];
    const report = {
      objects: nodes.length,
      filesWritten: 0,
      findings: all,
      ...(this.#assets && { assets: this.#assets.counts }),
    };
    if (hasFailure(all)) return report;

    const writer = new CatalogWriter(source);
    const { root: rootHash } = root.value.tree as ContainerTree;
    const proofs = new Set<string>();
    for (const [done, node] of nodes.entries()) {
      if (node.parent && !this.#isDraft) {
        const proof = { target_hash: node.value.hash, root: rootHash, path: pathToRoot(node) };
        proofs.add(this.#proofFile(node));
        writer.write(this.#proofFile(node), `${JSON.stringify(proof)}\n`);
      }
      const editor = await this.#edit(node);
      if (editor.isChanged) {
        writer.write(node.location, editor.toString());
        this.#rewritten.add(node.location);
      }
      progress?.(done + 1, nodes.length);
    }
    // Removes the last run's proofs of objects that are gone.
    for (const file of jsonFilesIn(join(source.folder, PROOFS_FOLDER))) {
      if (!proofs.has(file) && isProofOf(previousRoot, file)) rmSync(file);
    }
    if (log) {
      const entry = stacEntry(root.id, rootHash);
      const { proof } = await log
        .append(entry)
        .catch((error) => Promise.reject(about(`stamped with the root ${rootHash}, but not sealed`, error)));
      writer.write(join(source.folder, SEAL_FILE), `${JSON.stringify({ type: SEAL, entry, proof }, null, 2)}\n`);
    }
    all.push(...(await this.#warnOfOutdated(root, rootHash)));
    return { root: rootHash, ...report, filesWritten: writer.written };
  }

  /** Warns of what this run may have broken for other readers of the catalog. */
  async #warnOfOutdated(root: Node, rootHash: string): Promise<Finding[]> {
    const [source, findings] = [this.#source, [] as Finding[]];
    if (this.#outdatedLinks > 0) {
      const detail = `${count(this.#outdatedLinks, 'link has', 'links have')} a file:checksum of a document that stamping has changed`;
      findings.push(findingAt(source, root, 'asset', detail, true));
    }
    if (this.#untypedContainers > 0) {
      const detail = `${count(this.#untypedContainers, 'document')} got the "type" that the extension demands; pystac refuses that field before STAC 1.0.0-rc.1`;
      findings.push(findingAt(source, root, 'invalid', detail, true));
    }
    const location = join(source.folder, SEAL_FILE);
    const seal = await source
      .read(location)
      .then(readJson)
      .catch(() => undefined);
    const entry = isJsonObject(seal) && isJsonObject(seal.entry) ? seal.entry : {};
    if (entry.id === root.id && entry.root !== rootHash)
      findings.push(findingAt(source, { location }, 'root', 'it seals an earlier root; --url seals the new one', true));
    return findings;
  }

  async #hashDocument(document: JsonObject, location: string): Promise<Stamped> {
    const assetEdits = await this.#assets?.computeChecksums(
      document,
      location,
      this.#options.replaceChecksums ?? false,
    );
    if (document.type === undefined) this.#untypedContainers++;
    const hash = this.#prepare(IN_MEMORY, document, assetEdits);
    const fields = hashableFields(document);
    if (fields.includes('*') || fields.includes('all'))
      throw new TreeringError('invalid_argument', 'a field named "*" or "all" cannot be declared');
    const key = JSON.stringify(fields);
    if (!this.#fieldLists.has(key)) this.#fieldLists.set(key, JSON.parse(key));
    return { hash, fields: this.#fieldLists.get(key) as string[], assetEdits };
  }

  /** Makes the edits that the hash must cover, and returns the hash of the edited document. */
  #prepare(editor: Editor, document: JsonObject, assetEdits: AssetEdit[] | undefined): string {
    // The extension's schema demands a type, which catalogs before STAC 1.0 lack.
    if (document.type === undefined)
      editor.set(document, 'type', kindOf(document) === 'collection' ? 'Collection' : 'Catalog');
    if (!document.stac_extensions) editor.set(document, 'stac_extensions', []);
    const extensions = document.stac_extensions as unknown[];
    const wanted = EXTENSIONS[this.#isDraft ? 'draft' : 'v1.1'];
    for (let i = extensions.length - 1; i >= 0; i--) {
      if (extensions[i] !== wanted && ANY_MERKLE_EXTENSION.test(textOf(extensions[i]))) editor.remove(extensions, i);
    }
    for (const [name, fields] of assetEdits ?? []) {
      for (const [key, field] of Object.entries(fields))
        editor.set((document.assets as Record<string, JsonObject>)[name] ?? {}, key, field);
    }
    const place = assetEdits && placeForFileExtension(document, extensions);
    if (place !== undefined) editor.set(extensions, place, FILE_EXTENSION);
    if (!extensions.includes(wanted)) editor.set(extensions, extensions.length, wanted);
    return structuredClone(hashObject(document, { ...this.#method, fields: hashableFields(document) }).hash);
  }

  #buildTree(node: Node): Finding[] {
    const { value, children } = node;
    if (this.#assets?.hashedFiles.has(node.location))
      return [findingAt(this.#source, node, 'asset', 'it is also an asset, whose checksum stamping would break')];
    if (this.#source.nameOf(node.location).startsWith(`${PROOFS_FOLDER}/`))
      return [findingAt(this.#source, node, 'invalid', `${PROOFS_FOLDER}/ is for proofs`)];
    if (node.kind === 'item') return [];
    const itemFields = new Set(children.filter(({ kind }) => kind === 'item').map((item) => item.value.fields));
    value.fields = [...new Set([value.fields, ...itemFields].flat())].sort();
    const members = children.filter((child) => !this.#isDraft || child.kind === 'item' || child.value.tree?.hasLeaves);
    const leaves = members.map((child) => child.value.tree?.root ?? child.value.hash);
    value.tree = new ContainerTree(this.#isDraft ? leaves : [value.hash, ...leaves], this.#method);
    return equalLeaves(this.#source, node, members, leaves);
  }

  async #edit(node: Node): Promise<JsonEditor> {
    const { location, kind, value } = node;
    const editor = new JsonEditor(await readText(this.#source, location));
    const document = asDocument(editor.root);
    if (this.#prepare(editor, document, value.assetEdits) !== value.hash) {
      throw new TreeringError('invalid_argument', `${location} changed while it was being stamped; stamp again`);
    }
    const description = `Each hash is of the RFC 8785 form of these fields, less merkle:*. Leaves are ${this.#isDraft ? '' : "this object's hash, "}its items' hashes and its children's roots. A parent is the hash of two raw digests, and an odd node is paired with itself.`;
    const { function: name, ordering } = this.#method;
    const method = { function: name, fields: value.fields.toSorted() };
    // The draft requires a method in each item too. In v1.1, an item inherits its container's.
    const itemMethod = { ...method, description: 'The hash is of the RFC 8785 form of these fields, less merkle:*.' };
    const wanted: JsonObject = {
      'merkle:object_hash': this.#isDraft ? undefined : value.hash,
      'merkle:item_hash': this.#isDraft && kind === 'item' ? value.hash : undefined,
      'merkle:hash_method': value.tree ? { ...method, ordering, description } : this.#isDraft ? itemMethod : undefined,
      'merkle:root': value.tree?.root,
    };
    for (const [key, field] of Object.entries(wanted)) {
      if (field === undefined) editor.remove(merkleFieldsOf(document), key);
      else editor.set(merkleFieldsOf(document), key, field);
    }
    this.#editLinks(editor, document, node);
    this.#outdatedLinks += linksOf(document, 'child', 'item').filter(
      (link) => 'file:checksum' in link && this.#rewritten.has(this.#source.locate(location, link.href) ?? ''),
    ).length;
    return editor;
  }

  #editLinks(editor: JsonEditor, document: JsonObject, node: Node): void {
    if (!document.links) editor.set(document, 'links', []);
    const links = document.links as unknown[];
    const hrefOf = (path: string, from = dirname(node.location)): string =>
      relative(from, path).split(sep).map(encodeURIComponent).join('/');
    for (const { kind, location } of node.hasChildrenByFolder ? node.children : []) {
      editor.set(links, links.length, {
        rel: kind === 'item' ? 'item' : 'child',
        href: `./${hrefOf(location)}`,
        type: 'application/json',
      });
    }
    const at = links.findIndex((link) => isObject(link) && link.rel === 'merkle-proof');
    if (!node.parent || this.#isDraft) {
      editor.remove(links, at);
      return;
    }
    const file = this.#proofFile(node);
    const href = this.#baseUrl
      ? this.#baseUrl + hrefOf(file, this.#source.folder)
      : hrefOf(file).replace(/^(?!\.\.\/)/, './');
    editor.set(links, at < 0 ? links.length : at, { rel: 'merkle-proof', href, type: 'application/json' });
  }

  #proofFile({ location }: Node): string {
    return join(this.#source.folder, PROOFS_FOLDER, relative(this.#source.folder, location));
  }
}

/**
 * The path from an object's own hash to the root catalog's root, through the first container that links to each node.
 */
function pathToRoot(node: Node): ProofStep[] {
  const path = node.value.tree?.pathOf(node.value.hash) ?? [];
  for (let at = node; at.parent; at = at.parent) {
    path.push(...(at.parent.value.tree as ContainerTree).pathOf(at.value.tree?.root ?? at.value.hash));
  }
  return path;
}
