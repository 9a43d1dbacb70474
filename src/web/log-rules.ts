// The log's rules, and what they say of an entry. Each notice is verified. That none is left out is the log's word.
import { VerificationError } from '../errors.js';
import { readHead } from '../formats/hcs27/proofs.js';
import { isJsonObject, type JsonObject } from '../formats/json/parse.js';
import { verifyPortably } from '../formats/rules/entry-signature.js';
import type { RulesAnswer } from '../formats/rules/lookup.js';
import { checkNotice, type NoticeIssuer } from '../formats/rules/notice.js';
import type { OwnerKey } from '../formats/rules/owner-keys.js';
import { describeOwners, type Ownership, ownershipOf } from '../formats/rules/owners.js';
import { type CheckedRules, readRules } from '../formats/rules/rules.js';
import type { Tone } from './dom.js';
import { entriesFrom, issuerOf } from './log-entries.js';
import type { Session } from './session.js';

/** The rules that a notice set. They bind the entries after `leafIndex`. */
export interface RulesAt extends CheckedRules {
  leafIndex: bigint;
}

export interface OwnerVerdict {
  tone: Tone;
  text: string;
  /** The key that signed the entry */
  key?: OwnerKey;
}

export class LogRules {
  /** The proof of `current`, which `treering verify` accepts */
  readonly answer: RulesAnswer;
  readonly current: RulesAt;
  readonly #session: Session;
  /** By leaf index. A table that grows is drawn again, and a signature takes milliseconds to check. */
  readonly #verdicts = new Map<bigint, Promise<OwnerVerdict | undefined>>();
  #history: Promise<RulesAt[]> | undefined;

  /** Gives undefined if the log says that it has no rules. */
  static async of(session: Session): Promise<LogRules | undefined> {
    const answer = await session.lookups.rules();
    return answer && new LogRules(session, answer);
  }

  private constructor(session: Session, answer: RulesAnswer) {
    this.#session = session;
    this.answer = answer;
    this.current = rulesAt(BigInt(answer.noticeProof.leafIndex), answer.notice.rules);
  }

  /** The rules of each notice that the log lists, oldest first. The last are the current ones. */
  history(): Promise<RulesAt[]> {
    this.#history ??= (async () => {
      const [{ rulesNotices }, issuer] = await Promise.all([
        this.#session.info(),
        issuerOf(this.#session, this.answer.noticeProof),
      ]);
      // A list that lacks the current notice is from a cache or a replica that lags, and may lack others too.
      const earlier = rulesNotices.slice(0, Math.max(0, rulesNotices.indexOf(this.current.leafIndex)));
      return [...(await Promise.all(earlier.map((leafIndex) => this.#read(leafIndex, issuer)))), this.current];
    })();
    return this.#history;
  }

  /** Judges an entry by the rules of its time, and says so if the current rules would judge it otherwise. */
  judge(leafIndex: bigint, entry: JsonObject): Promise<OwnerVerdict | undefined> {
    const verdict = this.#verdicts.get(leafIndex) ?? this.#judge(leafIndex, entry);
    this.#verdicts.set(leafIndex, verdict);
    return verdict;
  }

  async #judge(leafIndex: bigint, entry: JsonObject): Promise<OwnerVerdict | undefined> {
    const now = await ownershipOf(this.current.owners, entry, verifyPortably);
    // The rules may have changed since they were fetched, and an honest log must not be accused for that.
    if (now.kind === 'refused' && leafIndex >= BigInt(this.answer.noticeProof.treeSize))
      return {
        tone: 'unsure',
        text: 'Not signed as the rules demand, but newer than this copy of them; reload the page',
      };
    if (leafIndex > this.current.leafIndex) return verdictOn(now);
    const rules = (await this.history()).findLast((earlier) => earlier.leafIndex < leafIndex);
    const then = rules && (await ownershipOf(rules.owners, entry, verifyPortably));
    if (then?.kind === 'refused') return verdictOn(then);
    if (now.kind === 'signed') return verdictOn(now);
    if (then?.kind === 'signed') {
      const text = `Signed by ${describeOwners(then.owners)}, with a key that the rules no longer list for it`;
      return { tone: 'unsure', text, key: then.key };
    }
    if (now.kind === 'refused')
      return { tone: 'unsure', text: 'Older than the rules, and not signed by its present owner' };
  }

  async #read(leafIndex: bigint, issuer: NoticeIssuer): Promise<RulesAt> {
    const [{ entry }] = await entriesFrom(this.#session, readHead(this.answer.noticeProof), leafIndex, leafIndex + 1n);
    await checkNotice(entry, leafIndex, issuer);
    return rulesAt(leafIndex, entry?.rules);
  }
}

function rulesAt(leafIndex: bigint, rules: unknown): RulesAt {
  if (!isJsonObject(rules)) throw new VerificationError('format', `the notice in entry ${leafIndex} holds no rules`);
  return { ...readRules(JSON.stringify(rules)), leafIndex };
}

function verdictOn(ownership: Ownership): OwnerVerdict | undefined {
  if (ownership.kind === 'signed')
    return { tone: 'good', text: `Signed by ${describeOwners(ownership.owners)}`, key: ownership.key };
  if (ownership.kind === 'refused') return { tone: 'bad', text: `Breaks the log's rules: ${ownership.problem}` };
}
