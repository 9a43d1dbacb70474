// Downloads a whole log and rebuilds its tree. Each proved page goes on to the checks of the index and of the rules.
import { z } from 'zod';
import type { SizedRoot } from '../client/compare.js';
import { Pages, readableSize } from '../client/pages.js';
import { fetchPrefix } from '../client/prover.js';
import { isFalse, notYet } from '../client/refusal.js';
import { TreeringError, VerificationError } from '../errors.js';
import { isMisdated, MAX_CLOCK_RESETS } from '../formats/hcs27/clock-reset.js';
import { fromBase64, toBase64 } from '../formats/hcs27/encoding.js';
import { type Head, headOf, readHead, type TreeClaim } from '../formats/hcs27/proofs.js';
import { isCanonical } from '../formats/json/entry.js';
import { Frontier } from '../formats/merkle/frontier.js';
import { hashLeaf, sameHash } from '../formats/merkle/hash.js';
import type { StateFolder } from '../io/state-folder.js';
import { errorOf, type Finding, isFinal, Undecided } from './finding.js';
import { Follower, type FollowerOptions } from './follower.js';
import { IndexAudit, IndexProgress } from './index-audit.js';
import { RulesAudit, RulesProgress } from './rules-audit.js';
import { StateFile, StoredHash, StoredHead } from './state-file.js';

const STATE_FILE = 'audit.json';
const SAVE_MS = 2000;
/** Most pages of entries have few heads, and the log checks each head that it lists. So the first request is small. */
const [FIRST_HEADS, PAGE_HEADS] = [6, 100];

/** A place to resume from. It is always at a signed head that is proved to be in the log's history. */
const ResumePoint = z.object({ head: StoredHead, frontier: z.array(StoredHash) });
type ResumePoint = z.infer<typeof ResumePoint>;

const Own = ResumePoint.partial().extend(IndexProgress.shape).extend({ rules: RulesProgress.optional() });

export interface AuditOptions extends FollowerOptions {
  /** Leaves the index notices unchecked, which saves the memory for the index. */
  skipsIndex?: boolean;
  /** Also checks each entry against the schema of its time. */
  checksSchema?: boolean;
}

const Resets = z.object({
  clockResets: z.array(z.object({ treeSize: z.string(), wrongTimestamp: z.number(), timestamp: z.number() })),
});

export interface AuditReport {
  head: Head;
  /** Where this run began. */
  from: number;
  /** How many signed heads this run checked. */
  heads: number;
  /** How many index notices this run checked. */
  notices: number;
  /** How many entries this run found signed by their owners, and how many it found to fit a schema. */
  signed: number;
  fitting: number;
  /** What could not be checked. */
  warnings: string[];
}

/** Audits a log. Evidence goes to `folder` or, without one, to the working directory. */
export function auditLog(
  options: AuditOptions,
  folder?: StateFolder,
  progress?: (done: number, total: number) => void,
): Promise<AuditReport> {
  return new Audit(options, folder).run(progress);
}

class Audit {
  readonly #file: StateFile<z.infer<typeof Own>>;
  readonly #follower: Follower;
  readonly #pages: Pages;
  readonly #frontier: Frontier;
  readonly #index: IndexAudit | undefined;
  readonly #rules: RulesAudit;
  /** The last head that the entries gave. */
  #reached: ResumePoint | undefined;
  /** The last such head that is also proved to be a prefix of the latest tree. */
  #proven: ResumePoint | undefined;
  /** The listed heads of the current page that have not been reached yet, largest first. */
  #listed: TreeClaim[] = [];
  #previous = { treeSize: 0, timestamp: 0 };
  readonly #stepsBack: string[] = [];
  #heads = 0;

  constructor(options: AuditOptions, folder: StateFolder | undefined) {
    this.#file = new StateFile(folder, STATE_FILE, Own);
    const { known } = this.#file;
    const { head, frontier = [] } = known;
    this.#frontier = Frontier.of(
      Number(head?.treeSize ?? 0),
      frontier.map((hash) => fromBase64(hash) as Uint8Array),
    );
    if (head && !sameHash(this.#frontier.root(), readHead(head).root))
      throw new TreeringError('cannot_open', `${STATE_FILE} is damaged; delete it to start over`);
    this.#reached = this.#proven = head && { head, frontier };
    // The file of Treering 0.1.0 has only the point to resume from.
    const heads = known.heads ?? (head ? [head] : []);
    this.#follower = new Follower(options, { ...known, heads }, (state) => this.#file.save(state));
    this.#pages = new Pages(this.#follower.transport);
    const resumed = { known: known.rules, from: this.#frontier.size, folder: folder?.path };
    this.#rules = new RulesAudit(this.#follower, this.#pages, resumed, options.checksSchema ?? false);
    if (options.skipsIndex) this.#file.save({ noticesChecked: known.noticesChecked ?? 0 });
    else this.#index = new IndexAudit(this.#follower, this.#pages, known, this.#frontier.size, folder?.path);
  }

  async run(progress?: (done: number, total: number) => void): Promise<AuditReport> {
    const from = this.#frontier.size;
    let finding = await this.#follower.look();
    const { tree, delays } = this.#follower;
    if (finding.event === 'ok' && tree) {
      try {
        await this.#rebuild(tree, progress);
        delays.end('entries');
      } catch (error) {
        finding = await this.#explain(error);
      } finally {
        await this.#rules.close();
        await this.#save(true);
      }
      finding = await this.#follower.conclude(finding);
    }
    if (finding.event !== 'ok') throw errorOf(this.#file.withEvidenceFile(finding));
    const audited = (this.#proven?.head ?? finding.head) as Head;
    // The latest head has a newer signature than the one first signed at its size.
    const head = finding.head?.treeSize === audited.treeSize ? finding.head : audited;
    const warnings = [
      ...(finding.warnings ?? []),
      ...this.#stepsBack,
      ...(this.#index?.warnings ?? ['index notices were not checked']),
      ...this.#rules.warnings,
    ];
    const { signed, fitting } = this.#rules;
    return { head, from, heads: this.#heads, notices: this.#index?.notices ?? 0, signed, fitting, warnings };
  }

  async #rebuild(tree: SizedRoot, progress?: (done: number, total: number) => void): Promise<void> {
    const size = readableSize(tree);
    await this.#index?.begin();
    if (this.#proven) await this.#rules.catchUp(readHead(this.#proven.head));
    await this.#checkNotices();
    let savedAt = performance.now();
    for (let next = this.#download(this.#frontier.size, size); next; ) {
      const entries = await next;
      const start = this.#frontier.size;
      const end = start + entries.length;
      // Even if the listing breaks off, the heads that it did show must be checked.
      await this.#listHeads(end).finally(() => {
        // The next page comes in while this one is checked. Had it been asked for earlier, the heads would wait behind it.
        next = this.#download(end, size);
        return this.#take(entries);
      });
      await this.#checkPrefixOf(tree);
      this.#index?.addPage(start, entries);
      await this.#checkNotices();
      await this.#rules.addPage(tree, start, entries);
      progress?.(this.#frontier.size, size);
      if (performance.now() - savedAt < SAVE_MS) continue;
      await this.#save(false);
      savedAt = performance.now();
    }
    if (size !== Number(this.#proven?.head.treeSize ?? 0))
      throw new TreeringError('pending', `its list of heads lacks the head of size ${size}`);
  }

  async #checkNotices(): Promise<void> {
    if (this.#proven) await this.#index?.checkUpTo(this.#proven.head);
  }

  async #save(isEnd: boolean): Promise<void> {
    this.#file.save({ ...this.#proven, rules: this.#rules.progress(), ...(await this.#index?.progress(isEnd)) });
  }

  #download(start: number, size: number): Promise<Uint8Array[]> | undefined {
    if (start === size) return;
    const downloading = this.#pages.entries(size, start);
    // If the page before it fails, nobody waits for this one.
    downloading.catch(() => {});
    return downloading;
  }

  /** Lists the heads above the frontier, up to a size. */
  async #listHeads(upTo: number): Promise<void> {
    const least = this.#frontier.size + 1;
    for (let before = upTo + 1, limit = FIRST_HEADS; before > least; limit = PAGE_HEADS) {
      const heads = await this.#pages.heads(least, before, limit);
      this.#listed.push(...heads);
      before = heads.length < limit ? least : Number(heads[limit - 1].treeSize);
    }
  }

  async #take(entries: Uint8Array[]): Promise<void> {
    const signatures = await Promise.all(this.#listed.map((head) => this.#follower.keys.checkPast(head)));
    for (const entry of entries) {
      if (!isCanonical(entry))
        throw new VerificationError('entry', `entry ${this.#frontier.size} is not a JSON object in canonical form`);
      this.#frontier.append(hashLeaf(entry));
      const head = this.#listed.at(-1);
      if (!head || head.treeSize > this.#frontier.size) continue;
      if (!sameHash(this.#frontier.root(), head.root)) throw this.#mismatch();
      const { timestamp } = signatures[this.#listed.length - 1];
      if (timestamp < this.#previous.timestamp) await this.#expectClockReset();
      this.#previous = { treeSize: this.#frontier.size, timestamp };
      this.#reached = { head: headOf(head), frontier: this.#frontier.hashes().map((hash) => toBase64(hash)) };
      this.#index?.addHead(this.#reached.head, timestamp);
      this.#listed.pop();
      this.#heads++;
    }
  }

  /** A head may be dated before the previous one only if the log says that its clock was reset. */
  async #expectClockReset(): Promise<void> {
    const { treeSize, timestamp } = this.#previous;
    const stepBack = `the head of size ${this.#frontier.size} goes back in time`;
    const resets = Resets.safeParse(await this.#follower.transport.json('v1/info')).data?.clockResets ?? [];
    if (!isMisdated(resets, treeSize, timestamp) || this.#stepsBack.length >= MAX_CLOCK_RESETS)
      throw new VerificationError('head', stepBack);
    this.#stepsBack.push(`${stepBack}; the log says that its clock had been ahead, and was reset`);
  }

  /** Proving each page keeps a log from feeding the audit with entries that lead nowhere. */
  async #checkPrefixOf(tree: SizedRoot): Promise<void> {
    const rebuilt = { treeSize: BigInt(this.#frontier.size), root: this.#frontier.root() };
    const { oldRoot } = await fetchPrefix(this.#follower.transport, rebuilt, tree).catch((error) =>
      Promise.reject(notYet(`no proof from size ${rebuilt.treeSize}`, error)),
    );
    if (!sameHash(oldRoot, rebuilt.root)) throw this.#mismatch();
    this.#proven = this.#reached;
  }

  #mismatch(): VerificationError {
    const agreed = this.#reached ? `; they did at size ${this.#reached.head.treeSize}` : '';
    return new VerificationError(
      'root',
      `the entries do not give the root that was signed at size ${this.#frontier.size}${agreed}`,
    );
  }

  /** The heads at which the audit stopped may be of another history. The timeline proves that, or keeps them. */
  async #explain(error: unknown): Promise<Finding> {
    if (!(error instanceof TreeringError)) throw error;
    const unproven = this.#reached === this.#proven ? [] : [(this.#reached as ResumePoint).head];
    for (const head of [...this.#listed.slice(-1).map(headOf), ...this.#listed.slice(0, 1).map(headOf), ...unproven]) {
      const finding = await this.#follower.lookAt(head);
      if (isFinal(finding.event)) return finding;
    }
    if (isFalse(error)) return { event: 'invalid', detail: error.message, step: error.step };
    if (error instanceof Undecided) return { event: 'unproven', detail: error.message };
    const { delays } = this.#follower;
    const since = delays.since('entries', BigInt(this.#proven?.head.treeSize ?? 0));
    return delays.finding(since, `the log cannot be audited: ${error.message}`);
  }
}
