// The audit's check of index notices. A notice comes after the entries that it covers, so the index is rebuilt behind
// the audit: from the pages that were read last, or from the log again if those do not reach back far enough.
import { z } from 'zod';
import type { SizedRoot } from '../client/compare.js';
import type { Pages } from '../client/pages.js';
import { TreeringError, VerificationError } from '../errors.js';
import { decodeHead } from '../formats/hcs27/head.js';
import {
  type Head,
  headOf,
  inclusionProofOf,
  readHead,
  readInclusionProof,
  readSignedHead,
  type TreeClaim,
} from '../formats/hcs27/proofs.js';
import type { JsonObject } from '../formats/json/parse.js';
import { sameHash } from '../formats/merkle/hash.js';
import { parseEntry, sameIndexes } from '../formats/rules/indexes.js';
import type { IndexClaim, NoticeIssuer } from '../formats/rules/notice.js';
import { claimOrFaultIn, describeFalseRoot, falseTimestampIn, INDEX_EVIDENCE } from '../verify/false-index.js';
import { describeDoubt, IndexReplay, kindOfEntry } from '../verify/index-replay.js';
import { Undecided } from './finding.js';
import type { Follower } from './follower.js';
import { CachedIndex, loadIndex, saveIndex } from './index-cache.js';
import { IndexEvidenceFiles } from './index-evidence.js';
import { mayBeNotice } from './notices.js';

const RECENT_BYTES = 16 * 1024 * 1024;
const RECENT_HEADS = 10_000;
const SAVE_MS = 60_000;

export const IndexProgress = z.object({
  /** Every notice before this index has been checked. The state of Treering 0.1.0 lacks this member. */
  noticesChecked: z.number().int().nonnegative().optional(),
  index: CachedIndex.optional(),
});
type IndexProgress = z.infer<typeof IndexProgress>;

interface Fault {
  detail: string;
  largerHead?: Head;
}

export class IndexAudit {
  /** How many index notices this run has found true. */
  notices = 0;
  readonly warnings: string[] = [];
  readonly #follower: Follower;
  readonly #pages: Pages;
  readonly #folder: string | undefined;
  #checked: number;
  /** True while an older release's run has read entries without looking for notices, and nothing hints at any. */
  #isWaiting: boolean;
  #cached: CachedIndex | undefined;
  #savedAt = performance.now();
  #replay: IndexReplay | undefined;
  /** The pages that were read last, oldest first. */
  readonly #recent: { start: number; entries: Uint8Array[]; bytes: number }[] = [];
  /** For each second, the largest head signed in it. It is complete for the sizes above `#headsFrom`. */
  readonly #heads: { head: Head; treeSize: bigint; timestamp: number }[] = [];
  #headsFrom: bigint;

  /** `from` is where the audit resumes. Without a `folder`, evidence goes to the working directory. */
  constructor(follower: Follower, pages: Pages, known: IndexProgress, from: number, folder: string | undefined) {
    this.#follower = follower;
    this.#pages = pages;
    this.#folder = folder;
    this.#checked = known.noticesChecked ?? 0;
    this.#isWaiting = known.noticesChecked === undefined && from > 0;
    this.#cached = known.index;
    this.#headsFrom = BigInt(from);
  }

  async begin(): Promise<void> {
    if (this.#isWaiting)
      this.#isWaiting = (await this.#follower.transport.request('v1/rules', { accept: [404] })).status === 404;
  }

  /** Takes in a signed head that the entries have given. Heads come in order. */
  addHead(head: Head, timestamp: number): void {
    if (this.#heads.at(-1)?.timestamp === timestamp) this.#heads.pop();
    this.#heads.push({ head, treeSize: BigInt(head.treeSize), timestamp });
    if (this.#heads.length > RECENT_HEADS) this.#headsFrom = (this.#heads.shift() as { treeSize: bigint }).treeSize;
  }

  /** Takes in a page of entries that are proved to be in the log. */
  addPage(start: number, entries: Uint8Array[]): void {
    if (entries.some(mayBeNotice)) this.#isWaiting = false;
    else if (start <= this.#checked) this.#checked = Math.max(this.#checked, start + entries.length);
    this.#recent.push({ start, entries, bytes: entries.reduce((sum, { length }) => sum + length, 0) });
    while (this.#recent.reduce((sum, { bytes }) => sum + bytes, 0) > RECENT_BYTES) this.#recent.shift();
  }

  /** Checks each notice in the tree of a head that is proved to be in the log's history. */
  async checkUpTo(head: Head): Promise<void> {
    const tree = readHead(head);
    const size = Number(tree.treeSize);
    while (!this.#isWaiting && this.#checked < size) {
      for (const bytes of await this.#entries(tree, this.#checked, size)) {
        if (mayBeNotice(bytes)) await this.#checkEntry(tree, parseEntry(bytes) as JsonObject, this.#checked);
        this.#checked++;
      }
    }
  }

  /** What the audit should store. The index takes long to write, so it is written only now and then, and at the end. */
  async progress(isEnd: boolean): Promise<IndexProgress> {
    const replay = this.#replay;
    const isDue = isEnd || performance.now() - this.#savedAt > SAVE_MS;
    // An index that rests on a doubtful entry would be wrong for a later run that has more of the log's keys.
    if (this.#folder && replay && replay.doubtful === undefined && replay.size !== this.#cached?.size && isDue) {
      this.#cached = await saveIndex(this.#folder, replay);
      this.#savedAt = performance.now();
    }
    return { noticesChecked: this.#isWaiting ? undefined : this.#checked, index: this.#cached };
  }

  async #checkEntry(tree: TreeClaim, entry: JsonObject, leafIndex: number): Promise<void> {
    const { keys } = this.#follower;
    const log = { raid: decodeHead(tree.signature as string).raid, keys: await keys.keySet() };
    const kind = await kindOfEntry(entry, leafIndex, log);
    if (kind === 'doubtful' && this.warnings.length === 0)
      this.warnings.push(`${describeDoubt(leafIndex)}, and was taken for an ordinary entry`);
    if (kind !== 'notice') return;
    const claim = claimOrFaultIn(entry, leafIndex);
    if (claim === undefined) return;
    const fault = typeof claim === 'string' ? { detail: claim } : await this.#faultIn(tree, claim, log);
    if (fault) throw await this.#accusation(tree, entry, leafIndex, fault);
    this.notices++;
  }

  async #faultIn(tree: SizedRoot, claim: IndexClaim, log: NoticeIssuer): Promise<Fault | undefined> {
    const larger = await this.#firstHeadAbove(claim.treeSize);
    const misdated = larger && falseTimestampIn(claim, larger);
    if (misdated) return { detail: misdated, largerHead: larger.head };

    const replay = this.#replayFor(claim);
    while (replay.size < claim.treeSize) {
      const entries = await this.#entries(tree, replay.size, Number(claim.treeSize));
      await replay.add(entries, log).catch((error) => {
        // The index has passed the limit of what is held in memory. It ends within an entry, so it must not be saved.
        this.#replay = undefined;
        throw error instanceof TreeringError ? new Undecided(error.message) : error;
      });
    }
    if (sameHash(replay.trie.root(), claim.root)) return;
    if (replay.doubtful !== undefined)
      throw new Undecided(`the index cannot be checked, since ${describeDoubt(replay.doubtful)}`);
    // Gathering the evidence rebuilds the index once more, and needs the memory.
    this.#replay = undefined;
    return { detail: describeFalseRoot(claim) };
  }

  /** Each notice is judged by its own `fields` and `treeSize`, so one that does not continue the last starts afresh. */
  #replayFor({ indexes, treeSize }: IndexClaim): IndexReplay {
    if (this.#replay && this.#replay.size <= treeSize && sameIndexes(this.#replay.indexes, indexes))
      return this.#replay;
    this.#replay = undefined;
    if (this.#folder && this.#cached && this.#cached.size <= treeSize)
      this.#replay = loadIndex(this.#folder, this.#cached, indexes);
    if (!this.#replay) this.#cached = undefined;
    this.#replay ??= new IndexReplay(indexes);
    return this.#replay;
  }

  /** A head with the time of the first one that was signed above a size. */
  async #firstHeadAbove(size: bigint): Promise<{ head: Head; treeSize: bigint; timestamp: number } | undefined> {
    if (size >= this.#headsFrom) return this.#heads.find(({ treeSize }) => treeSize > size);
    // A proof at any size comes with the first head at or above that size.
    const { transport, keys } = this.#follower;
    const proof = await transport.json(`v1/proofs/inclusion/${size}/${size + 1n}`, { mustExist: true });
    const head = readSignedHead(proof)?.head ?? readHead(proof);
    return { head: headOf(head), treeSize: head.treeSize, timestamp: (await keys.checkPast(head)).timestamp };
  }

  /** At least one of the entries from `start` and before `end`. */
  async #entries(tree: SizedRoot, start: number, end: number): Promise<Uint8Array[]> {
    const page = this.#recent.find((recent) => recent.start <= start && start < recent.start + recent.entries.length);
    if (page) return page.entries.slice(start - page.start, end - page.start);
    return this.#pages.verifiedEntries(tree, BigInt(start), BigInt(end - start));
  }

  /** The log has signed the notice and the entries, so the alarm stands even if it then refuses what evidence needs. */
  async #accusation(
    audited: TreeClaim,
    notice: JsonObject,
    leafIndex: number,
    { detail, largerHead }: Fault,
  ): Promise<TreeringError> {
    let evidence: string;
    try {
      const head = (await this.#follower.keys.isRevoked(audited)) ? readHead(this.#follower.head) : audited;
      const path = `v1/proofs/inclusion/${leafIndex}/${head.treeSize}`;
      const proof = readInclusionProof(await this.#follower.transport.json(path, { mustExist: true }));
      const noticeProof = inclusionProofOf({ ...proof, ...head });
      const files = new IndexEvidenceFiles(this.#follower, this.#pages, this.#folder);
      const file = await files.write({ type: INDEX_EVIDENCE, notice, noticeProof, largerHead });
      if (!file) {
        this.#cached = undefined;
        return new Undecided('the index that an earlier run saved was wrong, and has been dropped');
      }
      evidence = `the evidence is in ${file}`;
    } catch (error) {
      if (!(error instanceof TreeringError)) throw error;
      evidence = `no evidence could be gathered: ${error.message}`;
    }
    return new VerificationError('index', `the notice at ${leafIndex} is false: ${detail}; ${evidence}`);
  }
}
