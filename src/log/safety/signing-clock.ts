import { type ClockReset, isMisdated } from '../../formats/hcs27/clock-reset.js';
import type { Clock } from '../../io/clock.js';
import type { Logger } from '../../logger.js';
import type { Snapshot } from '../tree/snapshot.js';

/** The system's clock may step forward by this much at once, as it does when NTP corrects it. */
const MAX_STEP_MS = 60_000;
/** An idle log signs its head again at this age, which leaves time for retries within the promised minute. */
const REFRESH_SECONDS = 30;

/**
 * Chooses the timestamps of heads. They never go back, so one head dated next year would hold every later head there.
 * This clock therefore follows the system's only as far as the monotonic clock agrees that the time has passed.
 */
export class SigningClock {
  readonly #clock: Clock;
  readonly #logger: Logger;
  /** How far the system's clock was ahead of the two steady ones, when it was last believed. */
  #offsets: { monotonic: number; uptime: number };
  #warning: string | undefined;

  constructor(clock: Clock, logger: Logger) {
    this.#clock = clock;
    this.#logger = logger;
    this.#offsets = this.#measure();
  }

  /** Returns the timestamp for the head that follows `previous`. */
  timestampAfter({ tree, head }: Snapshot, resets: readonly ClockReset[]): number {
    const now = this.#now();
    return isMisdated(resets, tree.size, head.timestamp) ? now : Math.max(now, head.timestamp);
  }

  /** Whether a head should be signed again to carry the present time. It also warns of a head from the future. */
  isStale({ tree, head }: Snapshot, resets: readonly ClockReset[]): boolean {
    const now = this.#now();
    if (head.timestamp - now <= MAX_STEP_MS / 1000) return now - head.timestamp >= REFRESH_SECONDS;
    if (isMisdated(resets, tree.size, head.timestamp)) return true;
    this.#warn(
      `the latest head is dated ${new Date(head.timestamp * 1000).toISOString()}, ahead of this machine's clock, and new heads repeat that time. If this clock is right, run "treering reset-clock"`,
    );
    return false;
  }

  /** Returns the time in seconds since 1970. */
  #now(): number {
    const clock = this.#clock;
    const now = clock.now();
    const step = now - (clock.monotonic() + this.#offsets.monotonic);
    if (step > MAX_STEP_MS) {
      const steady = Math.max(now - step, clock.uptime() + this.#offsets.uptime);
      if (now - steady > MAX_STEP_MS) {
        this.#warn(
          "the system's clock has jumped ahead, and heads are dated as if it had not. If it is right, restart the server",
        );
        return Math.floor(steady / 1000);
      }
    }
    // A large step back is not taken into the offsets, or the clock's return would look like a jump ahead.
    if (Math.abs(step) > 1000 && step >= -MAX_STEP_MS) this.#offsets = this.#measure();
    return Math.floor(now / 1000);
  }

  #measure(): { monotonic: number; uptime: number } {
    const now = this.#clock.now();
    return { monotonic: now - this.#clock.monotonic(), uptime: now - this.#clock.uptime() };
  }

  #warn(warning: string): void {
    if (warning !== this.#warning) this.#logger.warn({}, warning);
    this.#warning = warning;
  }
}
