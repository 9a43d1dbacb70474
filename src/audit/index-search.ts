// The monitor's search by the log's index. It remembers each watched key's count and chain, asks only for what is new,
// and holds every answer to the one before.
import { existsSync } from 'node:fs';
import { basename, join } from 'node:path';
import { z } from 'zod';
import { Lookups } from '../client/lookups.js';
import type { Pages } from '../client/pages.js';
import { isFalse } from '../client/refusal.js';
import { TreeringError } from '../errors.js';
import { toBase64, toHex } from '../formats/hcs27/encoding.js';
import type { InclusionProof } from '../formats/hcs27/proofs.js';
import { canonicalEntry } from '../formats/json/entry.js';
import { hashLeaf } from '../formats/merkle/hash.js';
import type { LookupEntry } from '../formats/rules/lookup.js';
import type { Question } from '../formats/rules/question.js';
import { extendChain } from '../formats/rules/trie.js';
import { describeWhere } from '../verify/describe.js';
import { INDEX_EVIDENCE, type IndexEvidence, OMISSION_EVIDENCE, type OmissionEvidence } from '../verify/false-index.js';
import type { KeyHistory } from '../verify/lookup.js';
import type { Finding } from './finding.js';
import type { Follower } from './follower.js';
import { IndexEvidenceFiles } from './index-evidence.js';
import { StoredHash } from './state-file.js';

/** An entry of a lookup comes with its path, so more new matches than this are cheaper to find by reading the log. */
const MAX_MATCHES = 10_000;

const Size = z.number().int().nonnegative();
const Proof = z.custom<InclusionProof>(
  (value) => z.object({ leafIndex: z.string(), leafHash: z.string() }).safeParse(value).success,
);
const Json = z.custom<object>((value) => typeof value === 'object' && value !== null);
const ProvedNotice = z.object({ notice: Json, noticeProof: Proof });

/** What the last answer said of a key. */
const Watched = ProvedNotice.extend({
  /** The size that the answer was as of */
  size: Size,
  count: Size,
  chain: StoredHash,
  newest: z.object({ entry: Json, proof: Proof }).optional(),
});
type Watched = z.infer<typeof Watched>;

export const IndexSearchState = z.object({
  /** By key, in hex */
  watched: z.record(z.string(), Watched).optional(),
  /** The first entry that was searched by the index, and not read. */
  indexedFrom: Size.optional(),
  /** The alarm stands until `file` is written, and then for as long as that file is in the folder. */
  falseIndex: z.object({ detail: z.string(), suspects: z.array(ProvedNotice), file: z.string().optional() }).optional(),
});
type State = z.infer<typeof IndexSearchState>;

export interface IndexResult {
  /** The matches from where the search stood and before `upTo`, oldest first. The monitor must read the rest. */
  matches: { leafIndex: number; entry: object }[];
  /** This is below where the search stood if the index has proved false. */
  upTo: number;
  trouble?: Finding;
}

export class IndexSearch {
  readonly #follower: Follower;
  readonly #lookups: Lookups;
  readonly #evidence: IndexEvidenceFiles;
  readonly #folder: string;
  readonly #save: (state: State & { searched?: number }) => void;
  #state: State;

  constructor(
    follower: Follower,
    pages: Pages,
    folder: string,
    known: State,
    save: (state: State & { searched?: number }) => void,
  ) {
    this.#follower = follower;
    this.#evidence = new IndexEvidenceFiles(follower, pages, folder);
    this.#folder = folder;
    this.#save = save;
    const { watched, indexedFrom, falseIndex } = known;
    const isDismissed = falseIndex?.file !== undefined && !existsSync(join(folder, falseIndex.file));
    this.#state = { watched, indexedFrom, falseIndex: isDismissed ? undefined : falseIndex };
    if (isDismissed) save(this.#state);
    this.#lookups = new Lookups(follower.transport, follower.checkSigner);
  }

  /** Looks up each question. Whatever the index cannot answer is left for the monitor to read. */
  async search(questions: Question[], searched: number): Promise<IndexResult> {
    const nothing = { matches: [], upTo: searched };
    if (this.#state.falseIndex || questions.length === 0) return nothing;
    const { delays } = this.#follower;
    const matches = new Map<number, object>();
    let upTo = Number.POSITIVE_INFINITY;
    let trouble: Finding | undefined;
    for (const question of questions) {
      try {
        upTo = Math.min(upTo, await this.#searchKey(question, searched, matches));
      } catch (error) {
        if (!(error instanceof TreeringError)) throw error;
        upTo = searched;
        if (isFalse(error))
          trouble = delays.finding(delays.since('lookup'), `the log gives no valid lookup: ${error.message}`);
      }
      // All that was taken on the index's word is searched again.
      if (this.#state.falseIndex) return { ...nothing, upTo: Math.min(searched, this.#state.indexedFrom ?? searched) };
    }
    if (!trouble) delays.end('lookup');
    if (upTo <= searched) return { ...nothing, trouble };
    this.#change({ indexedFrom: Math.min(searched, this.#state.indexedFrom ?? searched) });
    const found = [...matches].filter(([leafIndex]) => leafIndex < upTo).sort(([a], [b]) => a - b);
    return { matches: found.map(([leafIndex, entry]) => ({ leafIndex, entry })), upTo };
  }

  /** The standing alarm, if an index has proved false. Each call tries again to gather evidence that is still lacking. */
  async alarm(): Promise<Finding | undefined> {
    if (!this.#state.falseIndex) return;
    const { detail, suspects } = this.#state.falseIndex;
    const lack = this.#state.falseIndex.file
      ? undefined
      : await this.#gather(suspects.map((suspect) => ({ type: INDEX_EVIDENCE, ...suspect })));
    const { file } = this.#state.falseIndex;
    if (!file) return { event: 'false-index', detail: `${detail}; there is no evidence yet: ${lack}` };
    const evidenceFile = join(this.#folder, file);
    return { event: 'false-index', detail: `${detail}; the evidence is in ${evidenceFile}`, evidenceFile };
  }

  /** Adds a key's entries from `searched` on to `matches`, and returns the size up to which that is all of them. */
  async #searchKey(question: Question, searched: number, matches: Map<number, object>): Promise<number> {
    const key = toHex(question.key);
    const last = this.#state.watched?.[key];
    // The entries that the last answer counted are all behind the search, unless that was moved back or cut short.
    const behind = last && last.size <= searched ? last.count : 0;
    const first = await this.#lookups.after(question, BigInt(behind));
    if (!first) return searched;
    const { history } = first;
    // A replica or a cache may give an older answer, which says nothing against a newer one.
    if (last && history.asOf.treeSize < last.size) return searched;

    let problem = last && contradictionIn(history, first.entries, last);
    let found = 0;
    for (let page = first.entries; !problem; ) {
      for (const { leafIndex, entry } of page)
        if (Number(leafIndex) >= searched && ++found <= MAX_MATCHES) matches.set(Number(leafIndex), entry);
      const mayMatch = history.remaining > behind && history.shownFrom > searched && found <= MAX_MATCHES;
      if (!mayMatch && history.remaining <= (last?.count ?? history.remaining)) break;
      page = await this.#lookups.older(history);
      problem = last && contradictionIn(history, page, last);
    }
    if (last && problem) {
      await this.#raise(question, problem, history, last);
      return searched;
    }
    this.#change({ watched: { ...this.#state.watched, [key]: watchedIn(history, first.entries[0], last) } });
    return found <= MAX_MATCHES ? Number(history.asOf.treeSize) : searched;
  }

  /** One of the two answers is false. The alarm is saved first, since the log may refuse what the evidence needs. */
  async #raise(question: Question, problem: string, history: KeyHistory, last: Watched): Promise<void> {
    const detail = `the index has changed the history of ${describeWhere(question.where)}: ${problem}`;
    const suspects = [history.answerWith([]), last].map(({ notice, noticeProof }) => ({ notice, noticeProof }));
    this.#change({ falseIndex: { detail, suspects }, watched: undefined }, this.#state.indexedFrom);
    // The usual lie drops the entry that was newest. The evidence of that is small, and needs no other entry.
    const again = await this.#lookups.after(question, 0n);
    if (again && last.newest)
      await this.#gather([
        { type: OMISSION_EVIDENCE, lookup: again.history.answerWith(again.entries), ...last.newest },
      ]);
  }

  /** Keeps the first accusation that holds. Returns why none did. */
  async #gather(accusations: (OmissionEvidence | IndexEvidence)[]): Promise<string | undefined> {
    let lack = 'the entries contradict neither notice';
    for (const accusation of accusations) {
      try {
        const path = await this.#evidence.write(accusation);
        if (!path) continue;
        this.#change({ falseIndex: this.#state.falseIndex && { ...this.#state.falseIndex, file: basename(path) } });
        return;
      } catch (error) {
        if (!(error instanceof TreeringError)) throw error;
        lack = error.message;
      }
    }
    return lack;
  }

  #change(changes: State, searched?: number): void {
    this.#state = { ...this.#state, ...changes };
    this.#save(searched === undefined ? this.#state : { ...this.#state, searched });
  }
}

/** Says how an answer fails to continue the last one, as far as `page`, the last that it has taken in, shows. */
function contradictionIn(history: KeyHistory, page: LookupEntry[], last: Watched): string | undefined {
  if (history.count < last.count)
    return `it had ${last.count} entries at size ${last.size}, and has ${history.count} at size ${history.asOf.treeSize}`;
  let [count, chain] = [Number(history.remaining), history.earlier];
  const rewritten = `its first ${last.count} entries are not those that it had at size ${last.size}`;
  if (count === last.count && toBase64(chain) !== last.chain) return rewritten;
  for (const { leafIndex, entry } of page.toReversed()) {
    chain = extendChain(chain, BigInt(leafIndex), hashLeaf(canonicalEntry(entry)));
    if (++count === last.count && toBase64(chain) !== last.chain) return rewritten;
    if (count > last.count && Number(leafIndex) < last.size)
      return `it now has entry ${leafIndex}, which it lacked at size ${last.size}`;
  }
}

function watchedIn(history: KeyHistory, newest: LookupEntry | undefined, last: Watched | undefined): Watched {
  const { notice, noticeProof } = history.answerWith([]);
  const leafHash = newest && toHex(hashLeaf(canonicalEntry(newest.entry)));
  return {
    notice,
    noticeProof,
    size: Number(history.asOf.treeSize),
    count: Number(history.count),
    chain: toBase64(history.chain),
    newest:
      newest && leafHash
        ? { entry: newest.entry, proof: { ...noticeProof, leafHash, leafIndex: newest.leafIndex, path: newest.path } }
        : last?.newest,
  };
}
