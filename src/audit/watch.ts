// The loop of `treering monitor`: look, report, call the webhook, and wait.
import { sleep } from '../client/transport.js';
import type { StateFolder } from '../io/state-folder.js';
import { type Finding, isAlarm, isFinal, type Status } from './finding.js';
import { Monitor, type MonitorEvent, type MonitorOptions } from './monitor.js';
import { Webhook } from './webhook.js';

const WAIT_SECONDS = 30;
/** The least time between looks, so that a busy log, or a cache that ignores long polls, is not flooded. */
const LOOK_MS = 1000;
const TROUBLE_MS = 3000;

export interface WatchOptions extends Omit<MonitorOptions, 'notify' | 'isBackedUp'> {
  once: boolean;
  signal: AbortSignal;
  /** The URL to which alarms are posted. */
  webhook?: string;
  /** Whether matches are posted too. */
  webhookMatches?: boolean;
  /** Is called with each event of the monitor, each new head and each change of status. */
  report(news: Finding | MonitorEvent): Promise<void>;
}

/** Looks again and again, until a final alarm or the signal. Returns the last status. */
export async function watch(folder: StateFolder, options: WatchOptions): Promise<Status | undefined> {
  const { once, signal, grace, report, warn, webhookMatches } = options;
  const url = String(options.url);
  const webhook =
    options.webhook === undefined
      ? undefined
      : new Webhook(folder, options.webhook, options, (reason) =>
          warn(`the webhook failed, and will be tried again: ${reason}`),
        );
  const monitor = new Monitor(folder, {
    ...options,
    isBackedUp: () => Boolean(webhookMatches && webhook?.isFull),
    async notify(news) {
      await report(news);
      const isPosted = news.event === 'rules' || news.event === 'revoked' || (webhookMatches && news.event === 'match');
      if (isPosted) await webhook?.send({ url, ...news });
    },
  });

  let last: Finding | undefined;
  let isRaised = false;
  try {
    for (let isOver = false; !isOver && !signal.aborted; ) {
      const began = performance.now();
      const isQuiet = last?.event === 'ok' && webhook?.isEmpty !== false;
      const finding = await monitor.look(isQuiet ? WAIT_SECONDS : 0);
      const { event, detail, seconds = 0 } = finding;
      if (event !== last?.event) isRaised = false;
      if (!isRaised && (isAlarm(event) || (event === 'unreachable' && seconds >= grace))) {
        webhook?.addAlarm({ url, ...finding });
        isRaised = true;
      }
      if (event !== last?.event || (event === 'ok' && detail !== last.detail)) await report(finding);
      last = finding;
      await webhook?.flush();
      isOver = once || isFinal(event);
      if (!isOver) await sleep((event === 'ok' ? LOOK_MS : TROUBLE_MS) - (performance.now() - began), signal);
    }
    // A final alarm ends the monitor, which nothing may restart, so it gets the grace period to be delivered.
    for (const until = performance.now() + grace * 1000; !once && !signal.aborted && webhook?.isEmpty === false; ) {
      if (performance.now() >= until) break;
      await sleep(LOOK_MS, signal);
      await webhook.flush();
    }
  } catch (error) {
    if (!signal.aborted) throw error;
  }
  return last?.event;
}
