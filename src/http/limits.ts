const MIB = 1024 * 1024;

/** The limits that the log, the witness and the STAC API have in common. docs/http.md lists them. */
export const HTTP_LIMITS = {
  /** The request bodies that one server holds in memory at once. */
  requestBytes: 96 * MIB,
  /** The large answers that clients have yet to read. */
  responseBytes: 128 * MIB,
  connections: 10_000,
  /** The connections that have pipelined requests waiting. Each holds up to 200 KB of input. */
  pipelining: 1024,
  /** The time in which a request's headers must arrive. */
  headerSeconds: 10,
  /** The time in which a whole request must arrive. */
  requestSeconds: 120,
  /** A connection on which nothing moves for this long is closed. No long poll lasts as long. */
  idleSeconds: 75,
};
