/** The limits of the log's own routes. docs/http.md lists them. */
export const SERVER_LIMITS = {
  pageEntries: 10_000,
  /** A page of entries ends with the entry that reaches this many bytes. */
  pageBytes: 1024 * 1024,
  pageHeads: 100,
  waitSeconds: 60,
  longPolls: 4096,
  /** The memory that all the workers together give to the writes that they answer by themselves. */
  workerBytes: 64 * 1024 * 1024,
} as const;
