import { uptime } from 'node:os';
import { setImmediate, setTimeout as sleep } from 'node:timers/promises';

/** Time and timers, behind one interface so that a simulation can replace them. All times are in milliseconds. */
export interface Clock {
  /** The time since 1970. It can be set, so it may jump either way. */
  now(): number;
  /** A time that only ever runs forward at a steady pace. It may stand still while the machine is suspended. */
  monotonic(): number;
  /** Like `monotonic`, but it includes the time for which the machine was suspended. It is slower to read. */
  uptime(): number;
  sleep(ms: number): Promise<void>;
  /** Calls `callback` later, unless the returned function is called first. The timer does not keep a process alive. */
  after(ms: number, callback: () => void): () => void;
  /** Resolves once the event loop has handled the input that is waiting. */
  letOthersRun(): Promise<void>;
}

export const SYSTEM_CLOCK: Clock = {
  now: () => Date.now(),
  monotonic: () => performance.now(),
  uptime: () => uptime() * 1000,
  sleep: (ms) => sleep(ms),
  after(ms, callback) {
    const timer = setTimeout(callback, ms).unref();
    return () => clearTimeout(timer);
  },
  letOthersRun: () => setImmediate(),
};

/** Gives the result of `work`, or undefined if that takes more than `ms`. The work is not cancelled. */
export function within<T>(clock: Clock, ms: number, work: Promise<T>): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    const cancel = clock.after(ms, () => resolve(undefined));
    work.then(resolve, reject).finally(cancel);
  });
}

/** Calls `work` again and again, `ms` after each call has ended, until the returned function is called. */
export function repeat(clock: Clock, ms: number, work: () => Promise<unknown>): () => void {
  let isStopped = false;
  let cancel = clock.after(ms, run);
  async function run(): Promise<void> {
    await work();
    if (!isStopped) cancel = clock.after(ms, run);
  }
  return () => {
    isStopped = true;
    cancel();
  };
}
