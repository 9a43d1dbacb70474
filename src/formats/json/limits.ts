export const LIMITS = {
  /** Canonical bytes of an entry: the most that a C2SP entry bundle can carry. */
  entryBytes: 65_535,
  /** Bytes of an entry as it is sent, with its white space and escapes. */
  entryTextBytes: 1024 * 1024,
  /** The depth of nested objects and arrays, counting the entry itself. */
  nesting: 100,
  batchEntries: 10_000,
  batchBytes: 32 * 1024 * 1024,
} as const;
