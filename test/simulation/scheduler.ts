import { setImmediate } from 'node:timers/promises';

const EPOCH_MS = 1_800_000_000_000;

/** Runs events in simulated time, one at a time. All of a run's choices come from `random`, so a seed replays exactly. */
export class Scheduler {
  now = 0;
  #state;
  /** The next event is the last. */
  #events = [];

  constructor(seed) {
    this.#state = seed;
  }

  /** An integer from 0 up to `bound`, exclusive (the Mulberry32 generator). */
  random(bound) {
    this.#state = (this.#state + 0x6d2b79f5) | 0;
    let t = Math.imul(this.#state ^ (this.#state >>> 15), 1 | this.#state);
    t = (t + Math.imul(t ^ (t >>> 7), 61 | t)) ^ t;
    return ((t ^ (t >>> 14)) >>> 0) % bound;
  }

  chance(percent) {
    return this.random(100) < percent;
  }

  pick(items) {
    return items[this.random(items.length)];
  }

  get trueTime() {
    return EPOCH_MS + this.now;
  }

  /** Returns a function that cancels the event. Events of the same time run in the order of their making. */
  after(ms, action) {
    const event = { at: this.now + ms, action };
    this.#events.splice(this.#events.findLastIndex(({ at }) => at > event.at) + 1, 0, event);
    return () => {
      event.action = undefined;
    };
  }

  sleep(ms) {
    return new Promise((resolve) => this.after(ms, resolve));
  }

  /** Runs events until `story` has settled. After each, every promise that can settle does. */
  async run(story) {
    let isOver = false;
    const end = () => {
      isOver = true;
    };
    story.then(end, end);
    for (await setImmediate(); !isOver; ) {
      const { at, action } = this.#events.pop();
      if (at > 3_600_000) throw new Error('the run is stuck: an hour has passed');
      this.now = at;
      if (!action) continue;
      action();
      await setImmediate();
    }
    return story;
  }
}

/** One run of a program. Its timers and its input wait while it is stalled, and are dropped once it is killed. */
export class Process {
  isAlive = true;
  isCutOff = false;
  /** How far this machine's clock is off, in milliseconds. */
  clockError = 0;
  /** Functions to call when the process is killed. */
  onKill = new Set();
  #scheduler;
  #stalledUntil = 0;

  constructor(scheduler) {
    this.#scheduler = scheduler;
    this.clock = {
      now: () => scheduler.trueTime + this.clockError,
      monotonic: () => scheduler.now,
      uptime: () => scheduler.now,
      after: (ms, callback) => this.after(ms, callback),
      sleep: (ms) => new Promise((resolve) => this.after(ms, resolve)),
      letOthersRun: () => this.clock.sleep(0),
    };
  }

  after(ms, action) {
    const deliver = () => {
      const wait = this.#stalledUntil - this.#scheduler.now;
      if (wait > 0) cancel = this.#scheduler.after(wait, deliver);
      else if (this.isAlive) action();
    };
    let cancel = this.#scheduler.after(ms, deliver);
    return () => cancel();
  }

  stall(ms) {
    this.#stalledUntil = this.#scheduler.now + ms;
  }

  kill() {
    this.isAlive = false;
    for (const action of this.onKill) action();
  }
}
