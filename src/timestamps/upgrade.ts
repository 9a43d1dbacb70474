// Fetches the rest of pending proofs from their calendars, and judges whether waiting still makes sense.
import { LRUCache } from 'lru-cache';
import type { Answer } from '../client/transport.js';
import { count, messageOf, TreeringError, VerificationError } from '../errors.js';
import type { OtsFile } from '../formats/opentimestamps/codec.js';
import { type Claim, claimsBitcoin, claimsOf, submissionTimeOf } from '../formats/opentimestamps/tree.js';
import { expectStamped, type Stamped, type VerifiedTimestamp, verifyTimestamp } from '../verify/opentimestamps.js';
import type { HeaderSource } from './blocks.js';
import { askCalendar, type CalendarOptions, isAllowed, mergeAnswer, quotedReasonIn } from './calendars.js';

const MAX_CALENDARS_PER_PROOF = 20;
const MAX_REMEMBERED_ANSWERS = 1000;
const DAY_SECONDS = 86_400;
/** A calendar may answer "Not found" for a commitment that it has just taken, or while it starts or is far behind. */
const LOST_AFTER_DAYS = 1;
/** By default a calendar sends a transaction every 6 to 12 hours. High fees or an empty wallet hold it up. */
const OVERDUE_AFTER_DAYS = 7;
const STAMP_AGAIN = 'keep this proof under another name, and stamp the file again';

export interface UpgradeOptions extends CalendarOptions {
  /** The calendars that may be asked, as patterns for `isAllowed`. The URIs in a proof are untrusted. */
  allowList: string[];
  /** Whether to ask a calendar even if the proof already has a Bitcoin attestation from it. */
  again: boolean;
}

/** What came of one pending attestation. `failed` means no usable answer, and `skipped` that none was asked for. */
interface CalendarReport {
  calendar: string;
  status: 'confirmed' | 'pending' | 'lost' | 'failed' | 'skipped';
  detail: string;
}

export interface UpgradeReport {
  /** A proof is `complete` once it claims a Bitcoin block, and `lost` if no calendar is left that could add one. */
  status: 'complete' | 'pending' | 'lost';
  detail: string;
  calendars: CalendarReport[];
}

/** Upgrades any number of proofs. Files that were stamped together share their commitments, and so their requests. */
export class Upgrader {
  readonly #options: UpgradeOptions;
  readonly #answers = new LRUCache<string, Promise<Answer>>({ max: MAX_REMEMBERED_ANSWERS });
  /** The calendars that could not be reached. Asking again would cost a timeout for each proof. */
  readonly #unreachable = new Map<string, TreeringError>();
  readonly #warnings = new Set<string>();

  constructor(options: UpgradeOptions) {
    this.#options = options;
  }

  /** Adds to `proof` what its calendars have since put in Bitcoin. */
  async upgrade(proof: OtsFile): Promise<UpgradeReport> {
    const pending = claimsOf(proof.timestamp, proof.digest).filter(
      ({ uri, node }) => uri !== undefined && (this.#options.again || !claimsBitcoin(node)),
    );
    let asked = 0;
    const calendars = await Promise.all(
      pending.map(async (claim): Promise<CalendarReport> => {
        const { uri: calendar = '' } = claim;
        if (!this.#options.allowList.some((pattern) => isAllowed(calendar, pattern)))
          return { calendar, status: 'skipped', detail: 'it is not on the allow-list; name it with --allow' };
        if (++asked > MAX_CALENDARS_PER_PROOF)
          return { calendar, status: 'skipped', detail: `only ${MAX_CALENDARS_PER_PROOF} calendars are asked` };
        return { calendar, ...(await this.#follow(proof, calendar, claim)) };
      }),
    );
    for (const { calendar, status, detail } of calendars) if (status !== 'confirmed') this.#warnOnce(calendar, detail);
    return { ...judge(proof, pending, calendars), calendars };
  }

  async #follow(proof: OtsFile, calendar: string, { node, message }: Claim): Promise<Omit<CalendarReport, 'calendar'>> {
    try {
      const answer = await this.#fetch(calendar, message);
      if (answer.status === 404) return readNotReady(quotedReasonIn(answer), ageInDays(message));
      mergeAnswer(proof, node, message, answer);
      return claimsBitcoin(node)
        ? { status: 'confirmed', detail: 'it gave a path to a Bitcoin block' }
        : { status: 'pending', detail: 'it answered with another pending attestation' };
    } catch (error) {
      return { status: 'failed', detail: messageOf(error) };
    }
  }

  #fetch(calendar: string, commitment: Uint8Array): Promise<Answer> {
    const path = `timestamp/${Buffer.from(commitment).toString('hex')}`;
    const known = this.#answers.get(`${calendar} ${path}`);
    if (known) return known;
    if (this.#unreachable.has(calendar)) throw this.#unreachable.get(calendar);
    const answer = askCalendar(calendar, path, { timeoutMs: this.#options.timeoutMs }).catch((error) => {
      // An error status, which has no cause, may concern this one commitment.
      if (error instanceof TreeringError && error.code === 'unreachable' && error.cause)
        this.#unreachable.set(calendar, error);
      throw error;
    });
    this.#answers.set(`${calendar} ${path}`, answer);
    return answer;
  }

  #warnOnce(calendar: string, detail: string): void {
    if (!this.#warnings.has(`${calendar} ${detail}`)) this.#options.warn(calendar, detail);
    this.#warnings.add(`${calendar} ${detail}`);
  }
}

/** The whole days since a calendar took a commitment, if the commitment says when that was. */
function ageInDays(commitment: Uint8Array): number | undefined {
  const time = submissionTimeOf(commitment);
  return time === undefined ? undefined : Math.floor((Date.now() / 1000 - time) / DAY_SECONDS);
}

/** A calendar answers 404 both while it works on a commitment and when it lacks it. Only the text tells them apart. */
function readNotReady(reason: string, days: number | undefined): Omit<CalendarReport, 'calendar'> {
  const answered = `it answered ${reason}`;
  if (/^"(Pending confirmation|Timestamped by transaction)/.test(reason))
    return { status: 'pending', detail: answered };
  if (reason !== '"Not found"') return { status: 'failed', detail: `it answered 404 ${reason}` };
  if (days === undefined || days < LOST_AFTER_DAYS)
    return {
      status: 'pending',
      detail: `${answered}; if it still does a day after the stamp, it has lost the commitment`,
    };
  return {
    status: 'lost',
    detail: `${answered} for a commitment that it took ${count(days, 'day')} ago, so it has lost it`,
  };
}

function judge(proof: OtsFile, pending: Claim[], reports: CalendarReport[]): Omit<UpgradeReport, 'calendars'> {
  if (claimsBitcoin(proof.timestamp))
    return { status: 'complete', detail: 'complete; "treering ots verify" checks it' };
  if (reports.length === 0)
    return { status: 'lost', detail: 'it claims no Bitcoin block, and names no calendar to ask' };
  if (reports.every(({ status }) => status === 'lost'))
    return {
      status: 'lost',
      detail: `every calendar has lost this timestamp, so waiting will not help; ${STAMP_AGAIN}`,
    };
  const days = Math.min(...pending.map(({ message }) => ageInDays(message) ?? 0));
  // A calendar that was not asked may have had the rest of the proof all along.
  if (days < OVERDUE_AFTER_DAYS || reports.some(({ status }) => status === 'skipped'))
    return { status: 'pending', detail: 'still pending' };
  return { status: 'pending', detail: `still pending after ${days} days, though hours are usual; ${STAMP_AGAIN}` };
}

/** Verifies a proof. If it is pending, the calendars are first asked for the rest, and `upgraded` is then set. */
export async function upgradeAndVerify(
  proof: OtsFile,
  file: Stamped,
  headerAt: HeaderSource,
  upgrader: Upgrader,
): Promise<VerifiedTimestamp & { upgraded?: true }> {
  if (claimsBitcoin(proof.timestamp)) return verifyTimestamp(proof, file, headerAt);
  // No calendar hears of a proof that is of another file.
  expectStamped(proof, file);
  const { status, detail } = await upgrader.upgrade(proof);
  if (status === 'lost') throw new VerificationError('root', `the proof cannot be completed: ${detail}`);
  if (status === 'pending') throw new TreeringError('pending', `the timestamp proves nothing yet: it is ${detail}`);
  try {
    return { ...(await verifyTimestamp(proof, file, headerAt)), upgraded: true };
  } catch (error) {
    if (!(error instanceof VerificationError)) throw error;
    // The false part came from a calendar, so it shows nothing about the user's proof.
    throw new TreeringError(
      'pending',
      `the proof is pending, and the calendars' answer does not verify: ${error.message}`,
    );
  }
}
