const MIB = 1024 * 1024;

export const SERVER_LIMITS = {
  pageEntries: 10_000,
  /** A page ends with the entry that reaches this. */
  pageBytes: MIB,
  pageHeads: 100,
  waitSeconds: 60,
  longPolls: 4096,
  /** Request bodies held in memory, over all writes under way. */
  requestBytes: 96 * MIB,
  /** Large answers that clients have yet to read. */
  responseBytes: 128 * MIB,
  connections: 10_000,
  headerSeconds: 10,
  /** For a whole request to arrive. */
  requestSeconds: 120,
  /** A connection on which nothing moves is closed. Longer than any long poll. */
  idleSeconds: 75,
} as const;
