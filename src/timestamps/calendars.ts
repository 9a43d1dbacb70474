// The HTTP protocol of OpenTimestamps calendars, as opentimestamps-server speaks it.
import { type Answer, Transport } from '../client/transport.js';
import { printable } from '../errors.js';
import {
  type OtsFile,
  readOts,
  readTimestamp,
  TAGS,
  type Timestamp,
  writeOts,
} from '../formats/opentimestamps/codec.js';
import { claimsOf, merge } from '../formats/opentimestamps/tree.js';

export const PUBLIC_CALENDARS = [
  'https://a.pool.opentimestamps.org',
  'https://b.pool.opentimestamps.org',
  'https://a.pool.eternitywall.com',
  'https://ots.btc.catallaxy.com',
];
export const PUBLIC_ALLOW_LIST = [
  'https://*.calendar.opentimestamps.org',
  'https://*.calendar.eternitywall.com',
  'https://*.calendar.catallaxy.com',
];

/** The reference client, python-opentimestamps, has the same limits. */
const MAX_ANSWER_BYTES = 10_000;
const MAX_REASON_BYTES = 160;

export interface CalendarOptions {
  timeoutMs: number;
  /** Is called with what a calendar answered in place of a timestamp, or with why it was not asked. */
  warn(calendar: string, reason: string): void;
}

/** Sends one request. A calendar's own refusals, 400 and 404, are returned, because their text says what is wrong. */
export function askCalendar(
  url: string,
  path: string,
  { body, timeoutMs, signal }: { body?: Uint8Array; timeoutMs: number; signal?: AbortSignal },
): Promise<Answer> {
  const headers = { accept: 'application/vnd.opentimestamps.v1' };
  return new Transport({ url, timeoutMs, retries: 0, headers, signal }).request(path, {
    body,
    type: 'application/x-www-form-urlencoded',
    accept: [400, 404],
    maxBytes: MAX_ANSWER_BYTES,
  });
}

/** The text of a calendar's refusal, in quotes and safe to print. */
export function quotedReasonIn({ body }: Answer): string {
  return printable(JSON.stringify(new TextDecoder().decode(body.subarray(0, MAX_REASON_BYTES)).trim()));
}

/**
 * Merges a calendar's answer into `proof` at `node`, whose message is `message`. Throws, and changes nothing, if the
 * answer is no timestamp of that message, or if the proof would pass the reader's limits and so become unreadable.
 */
export function mergeAnswer(proof: OtsFile, node: Timestamp, message: Uint8Array, answer: Answer): void {
  if (answer.status !== 200) throw new Error(`it answered ${answer.status} ${quotedReasonIn(answer)}`);
  const timestamp = readTimestamp(answer.body);
  if (!claimsOf(timestamp, message).some(({ tag }) => tag === TAGS.pending || tag === TAGS.bitcoin))
    throw new Error('its answer promises nothing in Bitcoin');
  const before = [...node.edges];
  node.edges.push(...timestamp.edges);
  try {
    readOts(writeOts(proof));
  } finally {
    node.edges = before;
  }
  merge(node, timestamp);
}

/** Whether a URI matches a pattern exactly, except that a "*" stands for one label of the host's name. */
export function isAllowed(uri: string, pattern: string): boolean {
  const escaped = pattern.replace(/\/$/, '').replace(/[^\w*]/g, '\\$&');
  return new RegExp(`^${escaped.replaceAll('*', '[a-z0-9-]+')}/?$`, 'i').test(uri);
}
