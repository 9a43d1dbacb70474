// Asks a log's index, and verifies each answer and each page.
import { count, TreeringError, VerificationError } from '../errors.js';
import { toHex } from '../formats/hcs27/encoding.js';
import { inclusionProofOf } from '../formats/hcs27/proofs.js';
import type { LookupEntry, LookupResult, RulesAnswer } from '../formats/rules/lookup.js';
import { type RulesNotice, readIndexClaim } from '../formats/rules/notice.js';
import { checkIndexed, type Question } from '../formats/rules/question.js';
import { KeyHistory } from '../verify/lookup.js';
import { type CheckSigner, checkProvedNotice, type ProvedNotice, rulesIn } from '../verify/notice.js';
import { type Call, jsonIn, type Transport } from './transport.js';

/** A page has a little over 1 MiB of entries at most, a path for each, and a notice. */
const MAX_PAGE_BYTES = 2 * 1024 * 1024;
export const DEFAULT_MAX_AGE = 600;

export interface LookupOptions {
  /** Gives only the newest entry. */
  latest?: boolean | undefined;
  /** The age in seconds beyond which an answer is refused, with the code `pending`. 0 means never. Default: 600. */
  maxAge?: number | undefined;
}

export type { LookupResult };

/** A key's history, and the entries of its newest page. */
export interface FirstPage {
  history: KeyHistory;
  entries: LookupEntry[];
}

export class Lookups {
  readonly #transport: Transport;
  readonly #checkSigner: CheckSigner;

  constructor(transport: Transport, checkSigner: CheckSigner) {
    this.#transport = transport;
    this.#checkSigner = checkSigner;
  }

  /** The newest page of an answer that is recent enough, and that covers the log's first `least` entries. */
  async recent(question: Question, options: LookupOptions, least: bigint): Promise<FirstPage> {
    const { latest = false, maxAge = DEFAULT_MAX_AGE } = options;
    if (typeof maxAge !== 'number' || !(maxAge >= 0))
      throw new TreeringError('invalid_argument', 'maxAge must be a number of seconds from 0');
    let covering = least;
    let problem: string | undefined;
    const page = await this.#transport.poll(async () => {
      const first = await this.#first(
        question,
        `${latest ? '/latest' : ''}${covering > 0n ? `?covering=${covering}` : ''}`,
      );
      const { asOf, proved } = first.history;
      const oldHead = describeIfOld('its head', proved.signature.timestamp, maxAge);
      problem = oldHead ?? describeIfOld('its index', asOf.timestamp, maxAge);
      if (problem && !oldHead && proved.proof.treeSize > covering) covering = proved.proof.treeSize;
      if (asOf.treeSize < least)
        problem = `its index covers ${asOf.treeSize} entries, and this client has added entry ${least - 1n}`;
      return problem === undefined && first;
    });
    if (page) return page;
    throw new TreeringError('pending', `the log gives no answer that is recent enough: ${problem}`);
  }

  /** What is new after the key's first `seen` entries, or nothing if the log's index cannot answer at present. */
  async after(question: Question, seen: bigint): Promise<FirstPage | undefined> {
    const path = `v1/lookup/${toHex(question.key)}/after/${seen}`;
    const answer = await this.#transport.request(path, { maxBytes: MAX_PAGE_BYTES, accept: [404, 503] });
    return answer.status === 200 ? this.#read(jsonIn(answer), question, seen) : undefined;
  }

  /** The next older page. The history must have entries remaining. */
  async older(history: KeyHistory): Promise<LookupEntry[]> {
    const path = `v1/lookup/${toHex(history.key)}/pages/${history.proved.proof.treeSize}/${history.remaining}`;
    return history.addPage(await this.#json(path, { mustExist: true }));
  }

  async rules(): Promise<RulesAnswer | undefined> {
    const answer = await this.#transport.request('v1/rules', { maxBytes: MAX_PAGE_BYTES, accept: [404] });
    if (answer.status === 404) return;
    const proved = await this.#provedNoticeIn(jsonIn(answer));
    rulesIn(proved);
    return { notice: proved.notice as unknown as RulesNotice, noticeProof: inclusionProofOf(proved.proof) };
  }

  async #first(question: Question, view: string): Promise<FirstPage> {
    const answer = await this.#json(`v1/lookup/${toHex(question.key)}${view}`).catch((error) => {
      // Only a proof shows absence, so no caller may take this refusal for it.
      if (!(error instanceof TreeringError) || error.code !== 'not_found') throw error;
      throw new TreeringError('invalid_argument', `this URL answers no lookups: ${error.message}`);
    });
    const first = await this.#read(answer, question, 0n);
    if (view.startsWith('/latest') && first.entries.length > 1)
      throw new VerificationError('format', `asked for the latest entry, and got ${first.entries.length}`);
    return first;
  }

  async #read(answer: unknown, question: Question, seen: bigint): Promise<FirstPage> {
    const proved = await this.#provedNoticeIn(answer);
    // The log was asked only for a key, so fields that it does not index are the caller's mistake and not its lie.
    checkIndexed(question, readIndexClaim(proved.notice, proved.proof.leafIndex).indexes);
    const history = new KeyHistory(answer, proved, question);
    return { history, entries: await history.addPage(answer, { mayBeEmpty: history.count <= seen }) };
  }

  async #provedNoticeIn(answer: unknown): Promise<ProvedNotice> {
    let isHeadTrusted = false;
    try {
      return await checkProvedNotice(answer, async (head) => {
        const signer = await this.#checkSigner(head);
        isHeadTrusted = true;
        return signer;
      });
    } catch (error) {
      if (!isHeadTrusted || !(error instanceof VerificationError) || error.step !== 'key') throw error;
      // An honest log's notice may be older than the only key that the user holds.
      throw new TreeringError('pending', `${error.message}; give the log's retired keys too`);
    }
  }

  #json(path: string, call?: Call): Promise<unknown> {
    return this.#transport.json(path, { maxBytes: MAX_PAGE_BYTES, ...call });
  }
}

/** A time in the future counts too, or it would never turn old. */
function describeIfOld(what: string, timestamp: number, maxAge: number): string | undefined {
  const age = Math.floor(Date.now() / 1000 - timestamp);
  if (maxAge === 0 || Math.abs(age) <= maxAge) return;
  return `${what} is dated ${count(Math.abs(age), 'second')} ${age > 0 ? 'ago' : 'ahead'}, and the limit is ${maxAge}`;
}
