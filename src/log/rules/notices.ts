import { toHex } from '../../formats/hcs27/encoding.js';
import { type InclusionProof, inclusionProofUnder } from '../../formats/hcs27/proofs.js';
import { type Index, parseEntry, sameIndexes } from '../../formats/rules/indexes.js';
import { type IndexNotice, type RulesNotice, readIndexClaim } from '../../formats/rules/notice.js';
import { type CheckedRules, readRules } from '../../formats/rules/rules.js';
import { damaged } from '../../store/damage.js';
import type { Store } from '../../store/store.js';
import type { Keyring } from '../keys/keyring.js';
import { readEntries } from '../tree/entries.js';
import type { Snapshot } from '../tree/snapshot.js';
import type { Tree } from '../tree/tree.js';
import { type NoticeKind, readNoticeList } from './notice-list.js';

/** A rules notice of this log, read and checked. */
export interface RulesInForce extends CheckedRules {
  leafIndex: number;
  notice: RulesNotice;
}

/** An index notice of this log, read and checked. */
export interface NoticedIndex {
  leafIndex: number;
  notice: IndexNotice;
  kid: string;
  indexes: Index[];
  treeSize: number;
  root: Uint8Array;
  /** The size up to which the index is complete. A notice has no keys, so one that lands at `treeSize` covers itself. */
  covers: number;
}

/**
 * Reads a log's notices. `record` is the list of notice-list.ts, which only says where to look: each notice is checked
 * against the tree and the log's keys.
 */
export class Notices {
  readonly #store: Store;
  readonly #keyring: Keyring;
  #list = { record: undefined as string | undefined, ...readNoticeList(undefined) };
  #rules: RulesInForce | undefined;
  #index: NoticedIndex | undefined;

  constructor(store: Store, keyring: Keyring) {
    this.#store = store;
    this.#keyring = keyring;
  }

  /** Returns the rules that bind the entry after `tree`. */
  async rules(record: string | undefined, tree: Tree): Promise<RulesInForce | undefined> {
    const leafIndex = this.#latest('rules', record, tree);
    if (leafIndex === undefined) return;
    if (this.#rules?.leafIndex === leafIndex) return this.#rules;
    const notice = (await this.#read<RulesNotice>(leafIndex, tree))?.notice;
    if (!notice?.rules) throw damaged(`entry ${leafIndex} is listed as a rules notice, and is none`);
    this.#rules = { ...readRules(notice.rules), leafIndex, notice };
    return this.#rules;
  }

  /** Returns the latest index notice in `tree`, if it is of the indexes that are in force there. */
  async index(record: string | undefined, tree: Tree): Promise<NoticedIndex | undefined> {
    const leafIndex = this.#latest('index', record, tree);
    if (leafIndex === undefined) return;
    const index = this.#index?.leafIndex === leafIndex ? this.#index : await this.indexAt(leafIndex, tree);
    if (!index) throw damaged(`entry ${leafIndex} is listed as an index notice, and is none`);
    this.#index = index;
    const rules = await this.rules(record, tree);
    return rules && sameIndexes(index.indexes, rules.indexes) ? index : undefined;
  }

  /** Returns undefined unless `tree` has an index notice at `leafIndex`. */
  async indexAt(leafIndex: number, tree: Tree): Promise<NoticedIndex | undefined> {
    const read = await this.#read<IndexNotice>(leafIndex, tree);
    if (!read?.notice.index) return;
    const { indexes, root, ...claim } = readIndexClaim(read.notice, leafIndex);
    const treeSize = Number(claim.treeSize);
    const covers = treeSize === leafIndex ? treeSize + 1 : treeSize;
    return { ...read, leafIndex, indexes, treeSize, root, covers };
  }

  #latest(kind: NoticeKind, record: string | undefined, tree: Tree): number | undefined {
    if (record !== this.#list.record) this.#list = { record, ...readNoticeList(record) };
    return this.#list[kind].findLast((leafIndex) => leafIndex < tree.size);
  }

  async #read<Notice>(leafIndex: number, tree: Tree): Promise<{ notice: Notice; kid: string } | undefined> {
    if (!(leafIndex >= 0 && leafIndex < tree.size)) return;
    const entry = parseEntry((await readEntries(this.#store, tree, leafIndex, 1, 1))[0]);
    const kid = await this.#keyring.noticeKid(entry, leafIndex);
    return kid === undefined ? undefined : { notice: entry as Notice, kid };
  }
}

export async function proveNotice(leafIndex: number, { tree, head }: Snapshot): Promise<InclusionProof> {
  const { leafHash, path } = await tree.inclusion(leafIndex);
  return inclusionProofUnder(head.wire, toHex(leafHash), String(leafIndex), path);
}
