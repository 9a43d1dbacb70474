// Works out what loading a catalog would change in an API, and finds all that the API would refuse.
import { hash } from 'node:crypto';
import { about, count, isTransient, TreeringError } from '../../errors.js';
import { type JsonObject, readJson } from '../../formats/json/parse.js';
import { canonicalContent, contentOf, readCollection, readItem, servedItem } from '../api/documents.js';
import { isStructural, type Links } from '../api/links.js';
import { readDocument } from '../document.js';
import type { Source } from '../source.js';
import { type Finding, findingAt, type StacNode } from '../walk.js';
import { type ApiClient, IDS_AT_ONCE } from './api-client.js';
import type { Catalog } from './read-catalog.js';
import { RelativeLinks, type Unresolved } from './relative-links.js';

type Node = StacNode<unknown>;

export interface PlanOptions {
  /** Where a local catalog is published, so that its relative links can be made absolute. */
  baseUrl?: string;
  /** The id of the collection for items that have no collection above them. */
  collection?: string;
  /** Replaces the items and collections of which the API has another version. */
  update?: boolean;
  progress?(done: number, total?: number): void;
}

/** What is to be sent for one collection. */
export interface Changes {
  id: string;
  /** The collection's document, if the API lacks it or is to replace it. */
  collection?: { json: string; isNew: boolean };
  added: Node[];
  updated: Node[];
  /** The number of its items in the catalog, those that the API already has included. */
  items: number;
}

/** A document of the catalog, and the hash of what would be sent for it. */
interface Version {
  node: Node;
  digest: string;
}

export class Planner {
  readonly findings: Finding[] = [];
  readonly #source: Source;
  readonly #catalog: Catalog;
  readonly #api: ApiClient;
  readonly #links: Links;
  readonly #options: PlanOptions;
  readonly #relativeLinks: RelativeLinks;
  readonly #unresolved: Unresolved = { links: 0, assets: 0 };
  /** The number of documents that the API holds with relative links which could be made absolute. */
  #mendable = 0;
  #done = 0;

  constructor(source: Source, catalog: Catalog, api: ApiClient, links: Links, options: PlanOptions) {
    this.#source = source;
    this.#catalog = catalog;
    this.#api = api;
    this.#links = links;
    this.#options = options;
    const nodes = new Map(catalog.nodes.map((node) => [node.location, node]));
    this.#relativeLinks = new RelativeLinks(source, options.baseUrl, (location) => {
      const node = nodes.get(location);
      const id = node && this.#collectionIdOf(node);
      if (!node || id === undefined) return;
      return links.to('', ['collections', id, ...(node.kind === 'item' ? ['items', node.id] : [])]).href;
    });
  }

  async plan(): Promise<Changes[]> {
    const groups = new Map<string, Node[]>();
    for (const node of this.#catalog.nodes) {
      const id = this.#collectionIdOf(node);
      if (id !== undefined && !groups.has(id)) groups.set(id, []);
      if (id !== undefined) groups.get(id)?.push(node);
      else if (node.kind === 'item')
        this.#report(node, 'invalid', 'no collection is above it; --collection names one for such items');
    }
    const plan: Changes[] = [];
    for (const [id, nodes] of groups) plan.push(await this.#changesOf(id, nodes));
    const { links, assets } = this.#unresolved;
    const warn = (kind: Finding['kind'], detail: string): void => this.#report(this.#catalog.root, kind, detail, true);
    if (links > 0)
      warn(
        'outside',
        `${count(links, 'relative link')} would lead nowhere, and ${links === 1 ? 'is' : 'are'} left out; --base-url mends that`,
      );
    if (assets > 0)
      warn('asset', `the relative links of ${count(assets, 'asset')} lead nowhere; --base-url mends that`);
    if (this.#mendable > 0)
      warn('outside', `the API holds ${count(this.#mendable, 'object')} with relative links; --update mends that`);
    return plan;
  }

  /** The text to send for an item or a collection. */
  async jsonOf(node: Node): Promise<string> {
    try {
      const document = await this.#read(node);
      this.#relativeLinks.resolve(document, node.location);
      return JSON.stringify(document);
    } catch (error) {
      throw about(this.#source.nameOf(node.location), error);
    }
  }

  /** An item belongs to the nearest collection above it. */
  #collectionIdOf(node: Node): string | undefined {
    if (node.kind === 'catalog') return;
    let owner: Node | undefined = node;
    while (owner && owner.kind !== 'collection') owner = owner.parent;
    return owner?.id ?? this.#options.collection;
  }

  async #changesOf(id: string, nodes: Node[]): Promise<Changes> {
    const [own] = await this.#versionsOf(nodes.filter(({ kind }) => kind === 'collection'));
    const items = await this.#versionsOf(nodes.filter(({ kind }) => kind === 'item'));
    const changes: Changes = { id, added: [], updated: [], items: items.length };
    // The collection's own document was refused, and its id may not even be fit for a URL.
    if (!own && id !== this.#options.collection) return changes;
    const json = own ? await this.jsonOf(own.node) : readCollection(fallbackCollection(id)).json;
    const stored = await this.#api.collection(id);
    if (!stored) return { ...changes, collection: { json, isNew: true }, added: items.map(({ node }) => node) };
    if (own && this.#replaces(own, stored)) changes.collection = { json, isNew: false };
    for (let at = 0; at < items.length; at += IDS_AT_ONCE) {
      const absent = new Map(items.slice(at, at + IDS_AT_ONCE).map((version) => [version.node.id, version]));
      for await (const item of this.#api.items(id, [...absent.keys()])) {
        const version = absent.get(item.id as string) as Version;
        absent.delete(version.node.id);
        if (this.#replaces(version, item)) changes.updated.push(version.node);
      }
      for (const { node } of absent.values()) changes.added.push(node);
    }
    return changes;
  }

  /** Checks documents as the API would, and returns one version for each id. */
  async #versionsOf(nodes: Node[]): Promise<Version[]> {
    const versions = new Map<string, Version>();
    for (const node of nodes) {
      this.#options.progress?.(++this.#done, this.#catalog.nodes.length);
      try {
        const digest = await this.#check(node);
        const first = versions.get(node.id);
        if (!first) versions.set(node.id, { node, digest });
        else if (first.digest !== digest)
          this.#report(node, 'invalid', `${this.#source.nameOf(first.node.location)} has the same id, and differs`);
      } catch (error) {
        if (!(error instanceof TreeringError) || isTransient(error)) throw error;
        this.#report(node, 'invalid', error.message);
      }
    }
    return [...versions.values()];
  }

  async #check(node: Node): Promise<string> {
    const document = await this.#read(node);
    const { links, assets } = this.#relativeLinks.resolve(document, node.location);
    this.#unresolved.links += links;
    this.#unresolved.assets += assets;
    // These check the size, which the links have changed.
    if (node.kind === 'item') servedItem(document, this.#links);
    else readCollection(document);
    return digestOf(document);
  }

  /** Reads a document, checks it against the API's schema, and leaves out what the API supplies itself. */
  async #read(node: Node): Promise<JsonObject> {
    const { links = [], ...rest } = await readDocument(this.#source, node.location);
    const own = node.kind === 'item' ? { collection: this.#collectionIdOf(node) } : { type: 'Collection' };
    // A structural link is dropped, so it need not be sound. It is blanked here so that errors count links as the file does.
    const blanked = (links as unknown[]).map((link) => (isStructural(link) ? { rel: 'self', href: '' } : link));
    // Going through text finds any number that would change on its way.
    const document = readJson(JSON.stringify({ ...rest, ...own, links: blanked })) as JsonObject;
    if (node.kind === 'item') readItem(document);
    else readCollection(document);
    return contentOf(document);
  }

  /** Whether the API's version of a document is to be replaced. A difference that may not be replaced is reported. */
  #replaces({ node, digest }: Version, stored: JsonObject): boolean {
    if (digestOf(stored) === digest) return false;
    if (this.#options.update) return true;
    const mended = contentOf(stored);
    this.#relativeLinks.resolve(mended, node.location);
    if (digestOf(mended) === digest) this.#mendable++;
    else this.#report(node, 'changed', 'the API has another version of it; --update replaces that');
    return false;
  }

  #report(node: Node, kind: Finding['kind'], detail: string, isWarning?: boolean): void {
    this.findings.push(findingAt(this.#source, node, kind, detail, isWarning));
  }
}

function digestOf(document: JsonObject): string {
  return hash('sha256', canonicalContent(document), 'base64');
}

function fallbackCollection(id: string): JsonObject {
  const extent = { spatial: { bbox: [[-180, -90, 180, 90]] }, temporal: { interval: [[null, null]] } };
  return {
    type: 'Collection',
    stac_version: '1.0.0',
    id,
    description: 'Items without a collection of their own.',
    license: 'various',
    extent,
  };
}
