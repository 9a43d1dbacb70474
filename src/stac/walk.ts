import { existsSync, readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { about, isTransient, quote, TreeringError } from '../errors.js';
import type { JsonObject } from '../formats/json/parse.js';
import { type Kind, kindOf, linksOf, readDocument } from './document.js';
import { FolderSource, type Source } from './source.js';

const MAX_DEPTH = 1000;
const MAX_OBJECTS = 5_000_000;
const DOWNLOADS = 8;

export interface Finding {
  kind:
    | 'changed'
    | 'added'
    | 'removed'
    | 'uncovered'
    | 'missing'
    | 'outside'
    | 'cycle'
    | 'invalid'
    | 'proof'
    | 'asset'
    | 'root'
    | 'first-run';
  /** The file that the finding is about, relative to the catalog's root. */
  file: string;
  id?: string;
  detail: string;
  /** A warning does not make the catalog fail. */
  isWarning?: boolean;
}

export interface StacNode<T> {
  location: string;
  kind: Kind;
  id: string;
  /** The first container that links to this object. */
  parent?: StacNode<T>;
  children: StacNode<T>[];
  /** The container's children were found by listing its folder, and not by following its links. */
  hasChildrenByFolder?: boolean;
  /** With `hasChildrenByFolder`: the container's child and item links that lead to no object that was found. */
  strayLinks?: string[];
  /** At least one of the container's children could not be read. */
  isIncomplete?: boolean;
  value: T;
}

interface Walk<T> {
  root: StacNode<T>;
  /** Every object once, with each container after its contents. */
  nodes: StacNode<T>[];
  findings: Finding[];
}

interface Visitor<T> {
  /** Called once for each document, with a container before its children. The result becomes the node's `value`. */
  visit(document: JsonObject, location: string, parent: StacNode<T> | undefined): Promise<T>;
  /** Whether to find children by the reference tool's folder layout, even though the root has links. */
  prefersFolders?(root: JsonObject): boolean;
  progress?(done: number): void;
}

export function findingAt(
  source: Source,
  { location, id }: { location: string; id?: string },
  kind: Finding['kind'],
  detail: string,
  isWarning?: boolean,
): Finding {
  return { kind, file: source.nameOf(location), id, detail, isWarning };
}

export function hasFailure(findings: Finding[]): boolean {
  return findings.some(({ isWarning }) => !isWarning);
}

/** Follows child and item links from the root. A link that cannot be followed becomes a finding. */
export async function walk<T>(source: Source, { visit, prefersFolders, progress }: Visitor<T>): Promise<Walk<T>> {
  const nodes: StacNode<T>[] = [];
  const findings: Finding[] = [];
  const seen = new Map<string, Promise<StacNode<T> | undefined>>();
  const ancestors = new Set<string>();
  const unfollowed = new Map<StacNode<T>, { href: string }[]>();
  /**
   * The base URL from the root's self link. It is cleared once a link has relied on it and a warning has been given.
   */
  let claimedBase: string | undefined;
  let byFolder: 'always' | 'without links' | undefined;

  async function enter(location: string, parent?: StacNode<T>): Promise<StacNode<T>> {
    const document = await readDocument(source, location);
    const kind = kindOf(document) as Kind;
    if (!parent && source instanceof FolderSource) {
      const self = linksOf(document, 'self')[0]?.href ?? '';
      const base = self.replace(/[^/]*$/, '');
      if (/^\w+:\/\/.*\/.*\.json$/.test(self) && !source.publishedAt.includes(base)) {
        source.publishedAt.push(base);
        claimedBase = base;
      }
      const isLaidOut =
        childrenByFolder(source.folder, kind).length > 0 && existsSync(join(source.folder, 'collections'));
      if (isLaidOut && prefersFolders?.(document)) byFolder = 'always';
      else if (isLaidOut && linksOf(document, 'child', 'item').length === 0) byFolder = 'without links';
    }
    // The id is cloned, because V8 would keep the document's whole text in memory for a slice of it.
    const node: StacNode<T> = {
      location,
      kind,
      id: structuredClone(document.id as string),
      parent,
      children: [],
      value: await visit(document, location, parent),
    };
    if (kind !== 'item') await enterChildren(node, linksOf(document, 'child', 'item'));
    nodes.push(node);
    progress?.(nodes.length);
    return node;
  }

  async function enterChildren(node: StacNode<T>, links: { rel: string; href: string }[]): Promise<void> {
    if (ancestors.size >= MAX_DEPTH || seen.size > MAX_OBJECTS) {
      throw new TreeringError(
        'invalid_argument',
        `the catalog passes the limit of ${MAX_DEPTH} levels or ${MAX_OBJECTS} objects`,
      );
    }
    node.hasChildrenByFolder = byFolder === 'always' || (byFolder !== undefined && links.length === 0);
    const targets = node.hasChildrenByFolder
      ? childrenByFolder(dirname(node.location), node.kind).map((href) => ({ rel: 'child', href }))
      : links;
    if (node.hasChildrenByFolder) unfollowed.set(node, links);
    ancestors.add(node.location);
    // Items on the web are fetched several at a time. Containers go one by one, so that `ancestors` is one path.
    const downloads = source.folder ? 1 : DOWNLOADS;
    for (let at = 0; at < targets.length; ) {
      const group = [targets[at++]];
      while (group.length < downloads && group[0].rel === 'item' && targets[at]?.rel === 'item')
        group.push(targets[at++]);
      for (const child of await Promise.all(group.map(({ href }) => follow(node, href)))) {
        if (child) node.children.push(child);
        else node.isIncomplete = true;
      }
    }
    ancestors.delete(node.location);
  }

  function follow(parent: StacNode<T>, href: string): Promise<StacNode<T> | undefined> | undefined {
    const location = source.locate(parent.location, href);
    if (!location || ancestors.has(location)) {
      const problem = location ? 'leads back to a catalog above it' : `leaves the ${source.folder ? 'folder' : 'host'}`;
      findings.push(findingAt(source, parent, location ? 'cycle' : 'outside', `its link to ${quote(href)} ${problem}`));
      return;
    }
    if (claimedBase && href.startsWith(claimedBase)) {
      const detail = `links below ${quote(claimedBase)} were read from this folder, on the word of its self link alone`;
      findings.push(findingAt(source, { location: source.root }, 'outside', detail, true));
      claimedBase = undefined;
    }
    const entering =
      seen.get(location) ??
      enter(location, parent).catch((error) => {
        if (!(error instanceof TreeringError) || isTransient(error)) throw error;
        const detail =
          error.code === 'not_found'
            ? `${source.nameOf(parent.location)} links to it, but it is not there`
            : error.message;
        findings.push(findingAt(source, { location }, error.code === 'not_found' ? 'missing' : 'invalid', detail));
        return undefined;
      });
    seen.set(location, entering);
    return entering;
  }

  const root = await enter(source.root).catch((error) => Promise.reject(about(source.root, error)));
  for (const [node, links] of unfollowed) {
    node.strayLinks = links
      .map(({ href }) => href)
      .filter((href) => !seen.has(source.locate(node.location, href) ?? ''));
  }
  return { root, nodes, findings };
}

/**
 * Lists a container's children in the reference tool's layout: collections/<id>/collection.json, with items and further
 * containers below it.
 */
function childrenByFolder(folder: string, kind: Kind): string[] {
  const base = kind === 'catalog' && existsSync(join(folder, 'collections')) ? join(folder, 'collections') : folder;
  const CONTAINERS = ['collection.json', 'catalog.json'];
  const isDocument = (name: string): boolean =>
    name.endsWith('.json') && !CONTAINERS.includes(name) && !/^merkle[_-](tree|seal)\.json$/.test(name);
  return readdirSync(base, { withFileTypes: true }).flatMap((entry) => {
    const path = join(base, entry.name);
    if (!entry.isDirectory()) return isDocument(entry.name) ? path : [];
    const names = readdirSync(path).sort();
    const container = CONTAINERS.find((name) => names.includes(name));
    return (container ? [container] : names.filter(isDocument)).map((name) => join(path, name));
  });
}
