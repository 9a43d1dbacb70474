import { TreeringError } from '../errors.js';

export class RateLimited extends TreeringError {
  readonly seconds: number;

  constructor(rate: number, seconds: number) {
    super('rate_limited', `this token may write ${rate} entries a second; try again in ${seconds} s`);
    this.seconds = seconds;
  }
}

/**
 * Gives each write token a bucket that holds one second's worth of entries. A batch may overdraw the bucket, and the
 * token is then refused until the debt is paid off.
 */
export class RateLimit {
  readonly #rate: number;
  readonly #buckets = new Map<string, { balance: number; at: number }>();

  constructor(entriesPerSecond: number) {
    if (!(entriesPerSecond > 0 && Number.isFinite(entriesPerSecond))) {
      throw new TreeringError('invalid_argument', `the rate limit must be a number above 0, got ${entriesPerSecond}`);
    }
    this.#rate = entriesPerSecond;
  }

  /** Takes a request's first entry, or refuses the request. */
  admit(token: string): void {
    const { balance } = this.#refilled(token);
    if (balance < 1) throw new RateLimited(this.#rate, Math.ceil((1 - balance) / this.#rate));
    this.charge(token, 1);
  }

  charge(token: string, entries: number): void {
    this.#refilled(token).balance -= entries;
  }

  #refilled(token: string): { balance: number } {
    const now = performance.now();
    const depth = Math.max(1, this.#rate);
    const bucket = this.#buckets.get(token) ?? { balance: depth, at: now };
    bucket.balance = Math.min(depth, bucket.balance + ((now - bucket.at) / 1000) * this.#rate);
    bucket.at = now;
    this.#buckets.set(token, bucket);
    return bucket;
  }
}
