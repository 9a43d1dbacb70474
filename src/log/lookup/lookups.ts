// Turns what the index holds for a key into the answers of docs/lookup.md.
import { TreeringError } from '../../errors.js';
import { fromBase64, toBase64, toHex } from '../../formats/hcs27/encoding.js';
import { decodeHead } from '../../formats/hcs27/head.js';
import type { InclusionProof } from '../../formats/hcs27/proofs.js';
import { hashLeaf, sameHash } from '../../formats/merkle/hash.js';
import { parseEntry } from '../../formats/rules/indexes.js';
import {
  LOOKUP,
  LOOKUP_PAGE,
  type LookupAnswer,
  type LookupEntry,
  type LookupPage,
  type LookupResult,
  PAGE_LIMITS,
  type RulesAnswer,
} from '../../formats/rules/lookup.js';
import { checkIndexed, type Question } from '../../formats/rules/question.js';
import { EMPTY_CHAIN, extendChain } from '../../formats/rules/trie.js';
import { damaged } from '../../store/damage.js';
import { NOTICES_RECORD } from '../../store/store.js';
import { readNoticeList } from '../rules/notice-list.js';
import { proveNotice, type RulesInForce } from '../rules/notices.js';
import type { Snapshot } from '../tree/snapshot.js';
import type { Tree } from '../tree/tree.js';
import { IndexFailure } from './handle.js';
import type { Indexer, IndexerParts, ReadyIndex } from './indexer.js';
import type { Found } from './stored-index.js';

/** This many entries are read at once. A page of large entries so stops reading soon after its limit. */
const ENTRIES_PER_READ = 20;

export interface Selection {
  /** The index must cover this many entries. By default the lookup waits for all, and then takes what there is. */
  covering?: number | undefined;
  /** Show at most this many entries. */
  limit?: number | undefined;
  /** Leave out this many of the key's oldest entries. */
  after?: number | undefined;
}

/**
 * Runs the part of a lookup that reads and proves `entries` entries, which may be far more work than the rest. A
 * server uses this to give that part its turn.
 */
export type Schedule<Answer, Result> = (entries: number, prove: () => Promise<Answer>) => Promise<Result>;

/** An answer or a page, and how many of the key's entries are older than those that it shows. */
export interface Paged<Page> {
  page: Page;
  older: number;
}

export class Lookups {
  readonly #parts: IndexerParts;
  readonly #indexer: Indexer;
  /** All the answers under one head share this. */
  #noticeProof: { leafIndex: number; snapshot: Snapshot; proof: InclusionProof } | undefined;

  constructor(parts: IndexerParts, indexer: Indexer) {
    this.#parts = parts;
    this.#indexer = indexer;
  }

  async rules(): Promise<RulesAnswer | undefined> {
    const rules = await this.#rules();
    if (!rules) return;
    const noticeProof = await proveNotice(rules.leafIndex, this.#parts.history.current);
    return { notice: structuredClone(rules.notice), noticeProof };
  }

  /** The leaf indexes of the latest rules notices, oldest first. */
  async rulesNotices(): Promise<number[]> {
    const { records, history } = this.#parts;
    const { rules } = readNoticeList((await records.current()).texts.get(NOTICES_RECORD));
    return rules.filter((leafIndex) => leafIndex < history.current.tree.size);
  }

  /** Looks up a question, which must fit an index, or a bare key. */
  async answer<Result>(
    wanted: Question | Uint8Array,
    { covering, limit = PAGE_LIMITS.entries, after = 0 }: Selection,
    schedule: Schedule<Paged<LookupAnswer>, Result>,
  ): Promise<Result> {
    const { history, safety } = this.#parts;
    const { size } = history.current.tree;
    const key = wanted instanceof Uint8Array ? wanted : wanted.key;
    const rules = await this.#indexedRules(wanted);
    // A read-only server can have no notice written, so it aims at the latest that it has seen.
    const aim = covering ?? (safety ? size : await this.#latestCover());
    const range = { after, count: Number.POSITIVE_INFINITY, limit };
    return this.#find(rules, aim, covering ?? 0, key, range, ({ leaf, path, entries }, { notice, leafIndex }) =>
      schedule(entries ? entries.end - entries.start : 0, async () => {
        const snapshot = history.current;
        const { older, ...run } = await this.#prove(entries, snapshot.tree);
        const page: LookupAnswer = {
          type: LOOKUP,
          key: toHex(key),
          notice,
          noticeProof: await this.#proofOf(leafIndex, snapshot),
          leaf: leaf ? { ...leaf, count: String(leaf.count) } : null,
          path,
          ...run,
        };
        return { page, older };
      }),
    );
  }

  /** Answers a question with all its pages or, with `latest`, with only its newest entry. */
  async result(question: Question, latest: boolean): Promise<LookupResult> {
    const { history, safety } = this.#parts;
    const selection = { limit: latest ? 1 : undefined, covering: safety && history.current.tree.size };
    let { page: answer, older } = await this.answer(question, selection, (_entries, prove) => prove());
    const { notice, noticeProof, entries } = answer;
    const tree = await history.current.tree.at(Number(noticeProof.treeSize));
    while (older > 0 && !latest) {
      const next = await this.olderPage(question.key, older, tree, (_entries, prove) => prove());
      entries.push(...next.page.entries);
      [answer.earlier, older] = [next.page.earlier, next.older];
    }
    const { treeSize, timestamp } = notice.index;
    const signedAt = decodeHead(noticeProof.rootSignature as string).timestamp;
    const isCurrent = notice.leafIndex === treeSize && Number(treeSize) === tree.size - 1;
    const asOf = isCurrent
      ? { treeSize: noticeProof.treeSize, timestamp: signedAt }
      : { treeSize, timestamp: Math.min(timestamp, signedAt) };
    return { ...answer, ...structuredClone({ notice, noticeProof }), found: entries.length > 0, asOf };
  }

  /** Gives the newest page of a key's first `count` entries, with their paths in `tree`. */
  async olderPage<Result>(
    key: Uint8Array,
    count: number,
    tree: Tree,
    schedule: Schedule<Paged<LookupPage>, Result>,
  ): Promise<Result> {
    const rules = await this.#indexedRules(key);
    const range = { after: 0, count, limit: PAGE_LIMITS.entries };
    // Nearly always the present index has these entries. Only if not does it matter whether it covers all of `tree`.
    const attempt = (covering: number): Promise<Result> =>
      this.#find(rules, covering, covering, key, range, ({ entries }, { covers }) => {
        if (entries?.end !== count || count === 0) {
          if (covers < tree.size) return attempt(tree.size);
          throw noSuchPage(count, tree);
        }
        return schedule(entries.end - entries.start, async () => {
          const { older, ...run } = await this.#prove(entries, tree);
          return { page: { type: LOOKUP_PAGE, key: toHex(key), ...run }, older };
        });
      });
    return attempt(0);
  }

  #proofOf(leafIndex: number, snapshot: Snapshot): Promise<InclusionProof> {
    const known = this.#noticeProof;
    if (known?.leafIndex === leafIndex && known.snapshot === snapshot) return Promise.resolve(known.proof);
    return proveNotice(leafIndex, snapshot).then((proof) => {
      this.#noticeProof = { leafIndex, snapshot, proof };
      return proof;
    });
  }

  async #rules(): Promise<RulesInForce | undefined> {
    const { records, notices, history } = this.#parts;
    return notices.rules((await records.current()).texts.get(NOTICES_RECORD), history.current.tree);
  }

  async #latestCover(): Promise<number> {
    const { records, notices, history } = this.#parts;
    return (
      (await notices.index((await records.current()).texts.get(NOTICES_RECORD), history.current.tree))?.covers ?? 0
    );
  }

  async #indexedRules(wanted: Question | Uint8Array): Promise<RulesInForce> {
    const rules = await this.#rules();
    if (!(wanted instanceof Uint8Array)) checkIndexed(wanted, rules?.indexes ?? []);
    if (rules?.indexes.length) return rules;
    throw new TreeringError(
      'not_found',
      'this log has no indexes; its operator can add some with "treering rules set"',
    );
  }

  /** Reads the index, and passes on what it holds. If that proves to be damaged, it tries once more on the next one. */
  async #find<Result>(
    rules: RulesInForce,
    covering: number,
    atLeast: number,
    key: Uint8Array,
    range: { after: number; count: number; limit: number },
    use: (found: Found, notice: ReadyIndex['notice']) => Promise<Result>,
  ): Promise<Result> {
    for (let isRetry = false; ; isRetry = true) {
      const { index, notice, found } = await this.#indexer.read(rules, covering, atLeast, (ready) => ({
        index: ready,
        notice: ready.notice,
        found: ready.handle.call('find', key, range),
      }));
      try {
        return await use(await found, notice);
      } catch (error) {
        if (!(error instanceof IndexFailure)) throw error;
        this.#indexer.report(index, error);
        if (isRetry) throw new TreeringError('unavailable', "this server's index failed; the server's log says why");
      }
    }
  }

  /** Checks a key's entries against its chain and the log, and proves the newest of them that fit in a page. */
  async #prove(run: Found['entries'], tree: Tree): Promise<{ entries: LookupEntry[]; earlier: string; older: number }> {
    if (!run) return { entries: [], earlier: toBase64(EMPTY_CHAIN), older: 0 };
    const { store, history } = this.#parts;
    const { first, start, end, leafIndexes } = run;
    const latest = history.current.tree;
    const unsound = (): IndexFailure => new IndexFailure("the stored lookup index lists a key's entries wrongly", true);
    if (leafIndexes.some((leafIndex) => leafIndex >= latest.size)) throw unsound();
    const leaves = await Promise.all(
      leafIndexes.map(async (leafIndex, i) =>
        first + i >= start && first + i < end && leafIndex < tree.size
          ? tree.inclusion(leafIndex)
          : { leafHash: (await latest.hashes(0, leafIndex, 1))[0], path: [] },
      ),
    );
    const chains = [fromBase64(run.earlier) as Uint8Array];
    for (const [i, { leafHash }] of leaves.entries()) chains.push(extendChain(chains[i], leafIndexes[i], leafHash));
    if (toBase64(chains[leaves.length]) !== run.later) throw unsound();
    if (start < end && leafIndexes[end - first - 1] >= tree.size) throw noSuchPage(end, tree);

    const entries: LookupEntry[] = [];
    let bytes = 0;
    let older = end;
    while (older > start && bytes <= PAGE_LIMITS.entryBytes) {
      const batch = leafIndexes.slice(Math.max(start, older - ENTRIES_PER_READ) - first, older - first).reverse();
      const read = await Promise.all(batch.map((leafIndex) => store.entries(leafIndex, 1, 1)));
      for (const [i, [entry]] of read.entries()) {
        if (bytes > PAGE_LIMITS.entryBytes) break;
        const { leafHash, path } = leaves[--older - first];
        if (!entry || !sameHash(hashLeaf(entry), leafHash))
          throw damaged(`entry ${batch[i]} does not match its leaf hash`);
        entries.push({ leafIndex: String(batch[i]), entry: parseEntry(entry) as LookupEntry['entry'], path });
        bytes += entry.length;
      }
    }
    return { entries, earlier: toBase64(chains[older - first]), older };
  }
}

function noSuchPage(count: number, tree: Tree): TreeringError {
  return new TreeringError('not_found', `the key has no entry number ${count} in the tree of size ${tree.size}`);
}
