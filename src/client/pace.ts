const FIRST_GAP_MS = 20;
const MAX_GAP_MS = 2000;
const RECOVERY = 0.97;

/** Spaces out the reads of one client once the server has answered 429, and speeds up again while it accepts them. */
export class Pace {
  /** How many reads the server has accepted. */
  accepted = 0;
  #gapMs = 0;
  #nextAt = 0;
  #slowedAt = 0;

  /** Books the next free moment for a read, and returns the milliseconds until then. */
  book(): number {
    const now = performance.now();
    const at = Math.max(now, this.#nextAt);
    this.#nextAt = at + this.#gapMs;
    return at - now;
  }

  speedUp(): void {
    this.accepted++;
    this.#gapMs = this.#gapMs < 1 ? 0 : this.#gapMs * RECOVERY;
  }

  /** Reads that were booked together are refused together, so they widen the gap only once. */
  slowDown(bookedAt: number): void {
    if (bookedAt < this.#slowedAt) return;
    this.#slowedAt = performance.now();
    this.#gapMs = Math.min(MAX_GAP_MS, Math.max(FIRST_GAP_MS, 2 * this.#gapMs));
  }
}
