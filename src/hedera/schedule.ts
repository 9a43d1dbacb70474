import { sleep } from '../client/transport.js';
import { TreeringError, VerificationError } from '../errors.js';
import type { Publisher, Step } from './publisher.js';

export const RETRY_MS = 2000;
/** With `once`, how long to wait for a checkpoint that has been sent. It is longer than a transaction stays valid. */
const MAX_WAIT_MS = 180_000;

export interface Schedule {
  once: boolean;
  intervalSeconds: number;
  signal: AbortSignal;
  report(step: Step): Promise<void>;
}

/** Publishes until the signal or, with `once`, until the ledger has the head. Throws if the log contradicts the ledger. */
export async function keepPublishing(
  publisher: Publisher,
  { once, intervalSeconds, signal, report }: Schedule,
): Promise<Step | undefined> {
  const deadline = performance.now() + MAX_WAIT_MS;
  let last: Step | undefined;
  let hasSucceeded = false;
  // These errors are the user's mistake only if no step has succeeded yet. A missing log gets until the deadline,
  // because it may be started or created together with the publisher.
  const isWrongCall = ({ code }: TreeringError): boolean =>
    !hasSucceeded &&
    (code === 'invalid_argument' || code === 'unauthorized' || (code === 'not_found' && performance.now() > deadline));
  for (let waits = 0; !signal.aborted; ) {
    const step = await publisher.step().catch((error): Step => {
      const isFatal =
        !(error instanceof TreeringError) ||
        (error instanceof VerificationError && error.step !== 'format') ||
        isWrongCall(error);
      if (!signal.aborted && (once || isFatal)) throw error;
      return { event: 'waiting', detail: error.message };
    });
    if (signal.aborted && step.event === 'waiting') break;
    if (JSON.stringify(step) !== JSON.stringify(last)) await report(step);
    last = step;
    hasSucceeded ||= step.event !== 'waiting';
    const isUnderWay = step.event === 'waiting' && !step.isRefusal;
    waits = isUnderWay ? waits + 1 : 0;
    if (once && (!isUnderWay || performance.now() > deadline)) break;
    await sleep(
      Math.min(intervalSeconds * 1000, isUnderWay ? RETRY_MS * Math.ceil(waits / 5) : Number.POSITIVE_INFINITY),
      signal,
    );
  }
  return last;
}
