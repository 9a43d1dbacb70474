import { nextStep, STEP_MS } from '../../http/scheduler.js';

/** Cuts a search into short steps, between which other requests are served, and counts the time of its own. */
export class Steps {
  #finishedMs = 0;
  #began = performance.now();

  get spentMs(): number {
    return this.#finishedMs + performance.now() - this.#began;
  }

  get isOver(): boolean {
    return performance.now() - this.#began > STEP_MS;
  }

  async next(): Promise<void> {
    this.#finishedMs = this.spentMs;
    await nextStep('searches');
    this.#began = performance.now();
  }
}
