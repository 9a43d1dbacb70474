/**
 * An operator's statement that a log's clock was ahead. The timestamps of a log never go back, except after a head that
 * such a statement covers. GET /v1/info lists the statements, so that an auditor can tell.
 */
export interface ClockReset {
  /** The size of the log when its clock was reset. */
  treeSize: string;
  /** The wrong time in the latest head, in seconds since 1970. */
  wrongTimestamp: number;
  /** The right time at that moment. */
  timestamp: number;
}

export const MAX_CLOCK_RESETS = 100;

/** Whether the operator has declared the time in a head wrong. */
export function isMisdated(resets: readonly ClockReset[], treeSize: number | bigint, timestamp: number): boolean {
  // Commits that were under way during a reset have a larger size, and repeat the wrong time exactly.
  return resets.some(
    (reset) =>
      timestamp === reset.wrongTimestamp || (timestamp > reset.timestamp && treeSize <= Number(reset.treeSize)),
  );
}
