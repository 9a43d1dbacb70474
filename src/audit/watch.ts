import { sleep } from '../client/transport.js';
import type { Finding, Monitor, Status } from './monitor.js';

const WAIT_SECONDS = 30;
/** The least time between looks, so that a busy log, or a cache that ignores long polls, is not flooded. */
const LOOK_MS = 1000;
const TROUBLE_MS = 3000;

export function isAlarm(status: Status): boolean {
  return status !== 'ok' && status !== 'lagging' && status !== 'unreachable';
}

export interface WatchOptions {
  once: boolean;
  signal: AbortSignal;
  /** Seconds after which a log that cannot be reached is an alarm too. */
  grace: number;
  /** Hears of each new head, and of each change of status. */
  report(finding: Finding): Promise<void>;
  /** Hears of each alarm once, until the status changes. Returns whether it was delivered. */
  alarm(finding: Finding): Promise<boolean>;
}

/** Looks again and again, until a fork or the signal. Returns the last status. */
export async function watch(
  monitor: Monitor,
  { once, signal, grace, report, alarm }: WatchOptions,
): Promise<Status | undefined> {
  let last: Finding | undefined;
  let since = 0;
  let isRaised = false;
  while (!signal.aborted) {
    const began = performance.now();
    const finding = await monitor.look(last?.event === 'ok' ? WAIT_SECONDS : 0).catch((error) => {
      if (!signal.aborted) throw error;
    });
    if (!finding) break;
    const { event, detail } = finding;
    if (event !== last?.event) [since, isRaised] = [began, false];
    if (event !== last?.event || (event === 'ok' && detail !== last.detail)) await report(finding);
    const isLost = event === 'unreachable' && began - since >= grace * 1000;
    if ((isAlarm(event) || isLost) && !isRaised) isRaised = await alarm(finding);
    last = finding;
    if (once || event === 'fork') break;
    await sleep((event === 'ok' ? LOOK_MS : TROUBLE_MS) - (performance.now() - began), signal);
  }
  return last?.event;
}
