// Shares the event loop between writes and the work that anyone may ask for. A process has one event loop, and so all
// its servers share this scheduler.
import { setImmediate as letOthersRun, setTimeout as sleep } from 'node:timers/promises';

/** Work that takes longer than this should be cut into steps, with `nextStep` between them. */
export const STEP_MS = 1;
/** The longest that steps run one after another, and the longest pause after them. */
const MAX_SLICE_MS = 50;
/** A flood of connections holds other work back for no more passes of the event loop than this. */
const MAX_ACCEPT_PASSES = 64;

interface Lane {
  waiting: (() => void)[];
  /** The time that the lane's steps have taken, on the scale of `clock`. */
  usedMs: number;
}

const lanes = new Map<string, Lane>();
/** The `usedMs` of the lane that ran last. A lane that has been idle starts from here, and so saves up no credit. */
let clock = 0;
let isRunning = false;
let hasSeenWrite = false;
let hasSeenConnection = false;

/**
 * Resolves when the caller may run its next step, which lasts until it next waits for I/O. A lane is one kind of work,
 * such as a route, and lanes get equal time. So a cheap request does not wait behind a queue of costly ones.
 */
export function nextStep(laneName: string): Promise<void> {
  const lane = lanes.get(laneName) ?? { waiting: [], usedMs: 0 };
  lanes.set(laneName, lane);
  lane.usedMs = Math.max(lane.usedMs, clock);
  if (!isRunning) run();
  return new Promise((resolve) => lane.waiting.push(resolve));
}

/** While writes keep arriving, the steps get at most half of the time. */
export function noteWrite(): void {
  hasSeenWrite = true;
}

export function noteConnection(): void {
  hasSeenConnection = true;
}

/**
 * Runs `work` once no connection waits to be accepted. Node accepts one connection in each pass of its event loop, so
 * beside long passes new clients would queue for a long time. This puts up to `passes` short ones first.
 */
export function afterNewConnections(work: () => void, passes = MAX_ACCEPT_PASSES): void {
  setImmediate(() => {
    const mayBeMore = hasSeenConnection && passes > 0;
    hasSeenConnection = false;
    if (mayBeMore) afterNewConnections(work, passes - 1);
    else work();
  });
}

async function run(): Promise<void> {
  isRunning = true;
  let sliceMs = 0;
  do {
    const yieldedAt = performance.now();
    await letOthersRun();
    const othersMs = performance.now() - yieldedAt;
    // A write needs several passes of the event loop. Without this pause, it would wait for a slice in each of them.
    const pauseMs = Math.min(sliceMs - othersMs, MAX_SLICE_MS);
    if (hasSeenWrite && pauseMs >= STEP_MS) await sleep(pauseMs);
    hasSeenWrite = false;
    // The slice grows with the time that other work has taken, so that a flood of writes does not starve the reads.
    sliceMs = await runSlice(Math.min(Math.max(othersMs, STEP_MS), MAX_SLICE_MS));
  } while (sliceMs > 0 || neediestLane());
  isRunning = false;
}

/** Runs steps until none is waiting or the time is up, and returns the time that they took. */
async function runSlice(allowedMs: number): Promise<number> {
  let spentMs = 0;
  for (let lane = neediestLane(); lane && spentMs < allowedMs; lane = neediestLane()) {
    const began = performance.now();
    clock = lane.usedMs;
    lane.waiting.shift()?.();
    // A tick comes only after every promise that is ready has run, and so marks the end of the step.
    await new Promise((resolve) => process.nextTick(resolve));
    const stepMs = Math.max(performance.now() - began, 0.001);
    lane.usedMs += stepMs;
    spentMs += stepMs;
  }
  return spentMs;
}

function neediestLane(): Lane | undefined {
  let neediest: Lane | undefined;
  for (const lane of lanes.values()) {
    if (lane.waiting.length > 0 && (!neediest || lane.usedMs < neediest.usedMs)) neediest = lane;
  }
  return neediest;
}
