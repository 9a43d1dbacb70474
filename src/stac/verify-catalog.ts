// Recomputes a static catalog from its documents. The stored hashes and proofs are used only to locate what changed.
import { existsSync } from 'node:fs';
import { join, relative } from 'node:path';
import { count, isTransient, quote, TreeringError } from '../errors.js';
import { type JsonObject, readJson } from '../formats/json/parse.js';
import { DIALECTS, type Dialect, FUNCTIONS, hashesOf, isObject } from '../formats/stac/object-hash.js';
import { PYSTAC_CHANGES, PystacSearch } from '../formats/stac/pystac.js';
import { hasPystacLayout, stampedPathIn } from '../formats/stac/pystac-edits.js';
import { ContainerTree, checkStaticProof, readStaticProof, type StaticProof } from '../formats/stac/static-tree.js';
import type { Assets } from './assets.js';
import { equalLeaves, unlinkedDocuments } from './checks.js';
import { isDraftRoot } from './document.js';
import { jsonFilesIn, PROOFS_FOLDER } from './files.js';
import { type Recomputed, recompute } from './recompute.js';
import type { Source } from './source.js';
import { type Finding, findingAt, type StacNode, walk } from './walk.js';

export interface Recomputation {
  /** `none`: no root was computed, and only the assets were checked. */
  profile: Dialect | 'draft' | 'api' | 'none';
  id: string;
  /** The root that the documents give, in hex. */
  root: string;
  objects: number;
  findings: Finding[];
  /** If the findings look like pystac's doing: what it changes, and how to avoid that. */
  advice?: string;
  /** The root that the documents give when pystac's changes are undone. */
  restoredRoot?: string;
}

type Node = StacNode<
  Recomputed & {
    tree?: ContainerTree;
    isBroken?: boolean;
    /** The fields in which the object differs from what its hash covers, if pystac's changes explain all of that. */
    pystacChanges?: string;
  }
>;

const STAMP_LAST = 'To avoid this, stamp after the last save by pystac, and copy a stamped catalog as files.';

/** Whether the reference tool stamped a local catalog. It finds children by their folders, and not by links. */
export function isStampedByFolder(source: Source, { 'merkle:hash_method': method }: JsonObject): boolean {
  const hashesAll = isObject(method) && [method.fields].flat().includes('*');
  return hashesAll && existsSync(join(source.folder as string, 'merkle_tree.json'));
}

export class CatalogCheck {
  readonly #source: Source;
  readonly #assets: Assets | undefined;
  readonly #findings: Finding[] = [];
  readonly #pystac = new PystacSearch();
  /** Whether pystac seems to have written the root document, before or after it was stamped. */
  #isFromPystac = false;
  #isDraft = false;
  #rootsOmitGrandchildren = false;

  constructor(source: Source, assets?: Assets) {
    this.#source = source;
    this.#assets = assets;
  }

  async run(progress?: (done: number, total?: number) => void): Promise<Recomputation> {
    const source = this.#source;
    const { root, nodes, findings } = await walk<Node['value']>(source, {
      visit: (document, location, parent) => this.#visit(document, location, parent),
      prefersFolders: (document) => isStampedByFolder(source, document),
      progress,
    });
    for (const node of nodes) this.#checkObject(node);
    const rewritten = nodes.filter(({ value }) => value.pystacChanges).length;
    const restoredRoot = rewritten > 0 ? this.#restoredRoot(nodes) : undefined;
    const rootMatches = (restoredRoot ?? root.value.tree?.root) === root.value.statedRoot;
    const unreachableProofs = await this.#checkProofs(root, nodes, rootMatches, progress);
    for (const node of nodes) if (node.kind !== 'item') this.#checkRoot(node);

    const warn = (kind: Finding['kind'], detail: string): void => this.#report(root, kind, detail, true);
    if (this.#isDraft)
      warn('uncovered', 'the draft profile covers only items, not catalogs and collections themselves');
    if (unreachableProofs > 0)
      warn('proof', `${unreachableProofs} proofs are linked outside the catalog, and were not checked`);
    const firstRun = nodes.filter(({ value }) => value.isFirstRun).length;
    if (firstRun > 0) {
      const cause =
        "as after the reference tool's first run, which adds its extension's URL after hashing; stamp it again";
      this.#report(
        root,
        'first-run',
        `${firstRun} of ${nodes.length} hashes match their files only without that URL, ${cause}`,
      );
    }
    // If several dialects give the same hashes, the folder layout tells which tool stamped the catalog.
    const dialect =
      (root.hasChildrenByFolder ? DIALECTS.toReversed() : DIALECTS).find((each) =>
        nodes.every(({ value }) => value.dialects.includes(each)),
      ) ?? root.value.dialects[0];
    const advice = this.#advice(rewritten, rootMatches);
    return {
      profile: this.#isDraft ? 'draft' : dialect,
      id: root.id,
      root: (root.value.tree as ContainerTree).root,
      objects: nodes.length,
      findings: [...findings, ...this.#findings, ...(await unlinkedDocuments(source, nodes))],
      ...(advice && { advice }),
      // A root says nothing of the fields that it leaves out, or of repeated leaves.
      ...(restoredRoot && !this.#fails('uncovered') && !this.#fails('invalid') && { restoredRoot }),
    };
  }

  #fails(wanted: Finding['kind']): boolean {
    return this.#findings.some(({ kind, isWarning }) => kind === wanted && !isWarning);
  }

  #advice(rewritten: number, rootMatches: boolean): string | undefined {
    const changed = this.#findings.filter(({ kind }) => kind === 'changed').length;
    const others = changed > rewritten ? ` Other changes could not be traced; ${PYSTAC_CHANGES}.` : '';
    if (rewritten > 0) return `pystac's changes explain ${count(rewritten, 'object')}.${others} ${STAMP_LAST}`;
    if (!this.#isFromPystac) return;
    if (changed > 0) return `If pystac saved the catalog after it was stamped: ${PYSTAC_CHANGES}. ${STAMP_LAST}`;
    if (rootMatches && this.#fails('proof'))
      return `The documents match their hashes. If pystac saved them: it neither copies ${PROOFS_FOLDER}/ nor updates the links to it. ${STAMP_LAST}`;
  }

  /** Builds the trees again, with the stated hash of each object that pystac's changes explain. */
  #restoredRoot(nodes: Node[]): string {
    const hashOf = ({ value }: Node): string => (value.pystacChanges ? (value.statedHash as string) : value.hash);
    const roots = new Map<Node, string>();
    for (const node of nodes.filter(({ kind }) => kind !== 'item')) {
      const rootOf = (leaves: string[]): string =>
        new ContainerTree(this.#isDraft ? leaves : [hashOf(node), ...leaves], node.value.method).root;
      const root = rootOf(membersOf(node).map((child) => roots.get(child) ?? hashOf(child)));
      const { statedRoot } = node.value;
      const isLiteral = root !== statedRoot && !this.#isDraft && rootOf(node.children.map(hashOf)) === statedRoot;
      roots.set(node, isLiteral ? (statedRoot as string) : root);
    }
    return roots.get(nodes[nodes.length - 1]) as string;
  }

  async #visit(document: JsonObject, location: string, parent: Node | undefined): Promise<Node['value']> {
    if (!parent) [this.#isDraft, this.#isFromPystac] = [isDraftRoot(document), hasPystacLayout(document)];
    const value = recompute(document, parent?.value.method, this.#isDraft);
    if (parent && FUNCTIONS[value.method.function].size !== FUNCTIONS[parent.value.method.function].size) {
      throw new TreeringError('invalid_argument', "its hashes have another length than its parent's");
    }
    await this.#assets?.check(document, location);
    const fits = ({ hash, uncovered }: { hash: string; uncovered: string[] }): boolean =>
      hash === value.statedHash && (uncovered.length === 0 || !value.failsOnUnhashedFields);
    if (value.hash === '' || value.statedHash === undefined || value.isFirstRun || fits(value)) return value;
    const changes = this.#pystac.explain(document, (candidate) => [...hashesOf(candidate, value.method)].some(fits));
    return { ...value, pystacChanges: structuredClone(changes) };
  }

  /** Checks an object's hash, and builds a container's tree. Its children must have been checked first. */
  #checkObject(node: Node): void {
    const { value, kind, children } = node;
    const { hash, statedHash, uncovered, failsOnUnhashedFields, method } = value;
    if (value.pystacChanges) {
      value.isBroken = true;
      this.#report(
        node,
        'changed',
        `it differs from its own hash only as if pystac had saved it, in ${value.pystacChanges}`,
      );
    } else if (hash !== '' && hash !== statedHash) {
      value.isBroken = true;
      this.#report(
        node,
        statedHash === undefined ? 'added' : 'changed',
        statedHash === undefined ? 'it has no hash' : 'it does not match its own hash',
      );
    }
    if (uncovered.length > 0 && !value.pystacChanges)
      this.#report(
        node,
        'uncovered',
        `its hash leaves out ${uncovered.slice(0, 20).map(quote).join(', ')}`,
        !failsOnUnhashedFields && method.fields !== 'all',
      );
    for (const href of node.strayLinks ?? [])
      this.#report(
        node,
        'uncovered',
        `its link to ${quote(href)} leads to nothing that the root covers`,
        value.hashesLinks,
      );
    if (kind === 'item') return;

    const members = membersOf(node);
    const leaves = members.map((child) => child.value.tree?.root ?? child.value.hash);
    const own = this.#isDraft ? [] : [hash];
    const repeats = equalLeaves(this.#source, node, members, leaves);
    this.#findings.push(...repeats);
    value.tree = new ContainerTree([...own, ...leaves], method);
    if (value.tree.root === value.statedRoot || this.#isDraft) return;

    // Read literally, v1.1.1 builds a root from the children's object hashes, not their roots. Such a root does not
    // cover anything below the children.
    const literal = new ContainerTree([...own, ...children.map((child) => child.value.hash)], method);
    if (literal.root !== value.statedRoot) return;
    value.tree = literal;
    this.#rootsOmitGrandchildren = true;
    for (const child of children.filter((each) => each.children.length > 0)) {
      const detail = `the root of ${this.#source.nameOf(node.location)} takes in its hash but not its root, so all that it holds is not covered`;
      this.#report(child, 'uncovered', detail, !failsOnUnhashedFields);
    }
  }

  /**
   * Checks the stored proofs, which reveal an object that was edited and rehashed, or removed. Returns the number of
   * proofs that are linked outside the catalog and so were not checked.
   */
  async #checkProofs(
    root: Node,
    nodes: Node[],
    rootMatches: boolean,
    progress?: (done: number, total: number) => void,
  ): Promise<number> {
    const source = this.#source;
    const stated = root.value.statedRoot;
    const folder = source.folder && join(source.folder, PROOFS_FOLDER);
    const hasOwnProofs = folder !== undefined && existsSync(folder);
    const checked = new Set<string>();
    let elsewhere = 0;
    for (const [done, node] of nodes.entries()) {
      progress?.(done, nodes.length);
      const { proofHref, hash, isBroken } = node.value;
      if (node === root || this.#isDraft || this.#rootsOmitGrandchildren || (proofHref === undefined && !hasOwnProofs))
        continue;
      const ownFile = hasOwnProofs ? join(folder, relative(source.folder as string, node.location)) : undefined;
      const location =
        (proofHref === undefined ? undefined : source.locate(node.location, proofHref)) ??
        (ownFile && source.locate(source.root, ownFile));
      if (!location) elsewhere++;
      else checked.add(location);
      const proof = location && !isBroken ? await this.#readProof(location) : undefined;
      if (!location || isBroken || (proof?.target_hash === hash && proof.root === stated)) continue;
      const stampedAs = stampedPathIn(proofHref ?? '') ?? source.nameOf(node.location);
      if (!proof && rootMatches && source.folder && stampedAs !== source.nameOf(node.location))
        this.#report(node, 'proof', `it was stamped as ${quote(stampedAs)}, and the link to its proof no longer holds`);
      else if (rootMatches || proof?.target_hash === hash)
        this.#report(node, 'proof', `its proof ${source.nameOf(location)} is missing, or does not lead to the root`);
      else {
        node.value.isBroken = true;
        this.#report(
          node,
          proof ? 'changed' : 'added',
          proof ? 'its hash is not the one that its proof has' : 'it has no proof that leads to the root',
        );
      }
    }
    if (rootMatches || !hasOwnProofs) return elsewhere;
    // An object that has moved leaves its proof behind.
    const present = new Set(nodes.map(({ value }) => value.statedHash));
    for (const file of jsonFilesIn(folder)) {
      const proof = checked.has(file) ? undefined : await this.#readProof(file);
      if (!proof || proof.root !== stated || present.has(proof.target_hash)) continue;
      this.#report(
        { location: join(source.folder as string, relative(folder, file)) },
        'removed',
        'the root covers it, but no link leads to it',
      );
    }
    return elsewhere;
  }

  async #readProof(location: string): Promise<StaticProof | undefined> {
    try {
      const proof = readStaticProof(readJson(await this.#source.read(location)));
      checkStaticProof(proof);
      return proof;
    } catch (error) {
      if (!(error instanceof TreeringError) || isTransient(error)) throw error;
    }
  }

  /** Reports a container's wrong root, unless a finding about the container or its contents already explains it. */
  #checkRoot(node: Node): void {
    const { value, children, isIncomplete } = node;
    if (value.tree?.root === value.statedRoot) return;
    const isExplained = value.isBroken || isIncomplete || children.some((child) => child.value.isBroken);
    value.isBroken = true;
    if (!isExplained)
      this.#report(
        node,
        'root',
        'its merkle:root is not that of what it holds: an object was removed, added or replaced',
      );
  }

  #report(node: { location: string; id?: string }, kind: Finding['kind'], detail: string, isWarning?: boolean): void {
    this.#findings.push(findingAt(this.#source, node, kind, detail, isWarning));
  }
}

/** The children that add a leaf to a container's tree. */
function membersOf({ children }: Node): Node[] {
  return children.filter((child) => child.kind === 'item' || child.value.tree?.hasLeaves);
}
