// Recomputes a static catalog from its documents. The stored hashes and proofs are used only to locate what changed.
import { existsSync } from 'node:fs';
import { join, relative } from 'node:path';
import { quote, TreeringError } from '../errors.js';
import { type JsonObject, readJson } from '../formats/json/parse.js';
import { DIALECTS, type Dialect, FUNCTIONS, isObject, textOf } from '../formats/stac/object-hash.js';
import { ContainerTree, checkStaticProof, readStaticProof, type StaticProof } from '../formats/stac/static-tree.js';
import { Assets } from './assets.js';
import { equalLeaves, unlinkedDocuments } from './checks.js';
import { jsonFilesIn, PROOFS_FOLDER } from './files.js';
import { type Recomputed, recompute } from './recompute.js';
import type { Source } from './source.js';
import { type Finding, findingAt, type StacNode, walk } from './walk.js';

export interface Recomputation {
  profile: Dialect | 'draft' | 'api';
  id: string;
  /** The root that the documents give, in hex. */
  root: string;
  objects: number;
  findings: Finding[];
}

type Node = StacNode<Recomputed & { tree?: ContainerTree; isBroken?: boolean }>;

export class CatalogCheck {
  readonly #source: Source;
  readonly #assets: Assets | undefined;
  readonly #findings: Finding[] = [];
  #isDraft = false;
  #rootsOmitGrandchildren = false;

  constructor(source: Source, checksAssets: boolean) {
    this.#source = source;
    this.#assets = checksAssets ? new Assets(source) : undefined;
  }

  async run(progress?: (done: number, total?: number) => void): Promise<Recomputation> {
    const source = this.#source;
    const { root, nodes, findings } = await walk<Node['value']>(source, {
      visit: (document, location, parent) => this.#visit(document, location, parent),
      prefersFolders: ({ 'merkle:hash_method': method }) =>
        isObject(method) &&
        [method.fields].flat().includes('*') &&
        existsSync(join(source.folder as string, 'merkle_tree.json')),
      progress,
    });
    for (const node of nodes) this.#checkObject(node);
    const unreachableProofs = await this.#checkProofs(root, nodes, progress);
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
    return {
      profile: this.#isDraft ? 'draft' : dialect,
      id: root.id,
      root: (root.value.tree as ContainerTree).root,
      objects: nodes.length,
      findings: [
        ...findings,
        ...(this.#assets?.findings ?? []),
        ...this.#findings,
        ...(await unlinkedDocuments(source, nodes)),
      ],
    };
  }

  async #visit(document: JsonObject, location: string, parent: Node | undefined): Promise<Recomputed> {
    if (!parent) {
      this.#isDraft =
        document['merkle:object_hash'] === undefined &&
        ![document.stac_extensions].flat().some((url) => textOf(url).includes('/merkle-tree/'));
    }
    const value = recompute(document, parent?.value.method, this.#isDraft);
    if (parent && FUNCTIONS[value.method.function].size !== FUNCTIONS[parent.value.method.function].size) {
      throw new TreeringError('invalid_argument', "its hashes have another length than its parent's");
    }
    await this.#assets?.check(document, location);
    return value;
  }

  /** Checks an object's hash, and builds a container's tree. Its children must have been checked first. */
  #checkObject(node: Node): void {
    const { value, kind, children } = node;
    const { hash, statedHash, uncovered, failsOnUnhashedFields, method } = value;
    if (hash !== '' && hash !== statedHash) {
      value.isBroken = true;
      this.#report(
        node,
        statedHash === undefined ? 'added' : 'changed',
        statedHash === undefined ? 'it has no hash' : 'it does not match its own hash',
      );
    }
    if (uncovered.length > 0)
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

    const members = children.filter((child) => child.kind === 'item' || child.value.tree?.hasLeaves);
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
  async #checkProofs(root: Node, nodes: Node[], progress?: (done: number, total: number) => void): Promise<number> {
    const source = this.#source;
    const stated = root.value.statedRoot;
    const rootMatches = root.value.tree?.root === stated;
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
      if (rootMatches || proof?.target_hash === hash)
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
    for (const file of jsonFilesIn(folder)) {
      if (checked.has(file) || (await this.#readProof(file))?.root !== stated) continue;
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
      if (!(error instanceof TreeringError) || error.code === 'unreachable') throw error;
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
