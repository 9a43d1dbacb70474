// The one rule for whatever a log owes and does not give: that is "cannot tell yet" until it has lasted for the grace
// period, counted over all runs, and an alarm from then on.
import type { Finding } from './finding.js';

/** What a log can owe, besides the proofs that a `Timeline` waits for. */
type Owed = 'head' | 'newer head' | 'unrevoked head' | 'checkpoint' | 'quorum' | 'entries' | 'lookup' | 'rules';

/** For each thing that is owed: since when, in milliseconds since 1970, and up to which tree size. */
export type DelayState = Record<string, { since: number; size: string }>;

export class Delays {
  readonly state: DelayState;
  /** In seconds */
  readonly grace: number;

  constructor(grace: number, state: DelayState = {}) {
    this.grace = grace;
    this.state = { ...state };
  }

  /**
   * Records that the log has given something only up to size `reached`, and owes it up to `wanted`. Returns when the
   * delay began. It begins anew once the log has reached what it owed at first, since a busy log is always behind.
   */
  since(what: Owed, reached = 0n, wanted = reached + 1n): number {
    const delay = this.state[what];
    if (!delay || reached >= BigInt(delay.size)) this.state[what] = { since: Date.now(), size: String(wanted) };
    return this.state[what].since;
  }

  end(what: Owed): void {
    delete this.state[what];
  }

  /** The finding for something that has been owed since a given time. */
  finding(since: number, detail: string): Finding {
    const seconds = secondsSince(since);
    const event = seconds >= this.grace ? 'withheld' : 'unproven';
    return { event, detail: seconds > 0 ? `${detail} (for ${seconds} s)` : detail, seconds };
  }
}

export function secondsSince(time: number): number {
  return Math.max(0, Math.floor((Date.now() - time) / 1000));
}
