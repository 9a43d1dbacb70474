// Submits digests to OpenTimestamps calendars, and later fetches the rest of their proofs.
import { randomBytes } from 'node:crypto';
import { Transport } from '../client/transport.js';
import { messageOf, TreeringError } from '../errors.js';
import {
  type OtsFile,
  readOts,
  readTimestamp,
  TAGS,
  type Timestamp,
  writeOts,
} from '../formats/opentimestamps/codec.js';
import { apply, claimsOf, merge } from '../formats/opentimestamps/tree.js';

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

/** The reference client, python-opentimestamps, has the same limit. */
const MAX_ANSWER_BYTES = 10_000;
const MAX_CALENDARS_PER_PROOF = 20;

export interface CalendarOptions {
  timeoutMs: number;
  /** Is called for each calendar that fails or is skipped. */
  warn(calendar: string, reason: string): void;
}

export interface StampOptions extends CalendarOptions {
  calendars: string[];
  /** How many of the calendars must answer. */
  needed: number;
}

export interface UpgradeOptions extends CalendarOptions {
  /** The calendars that may be asked, as patterns for `isAllowed`. */
  allowList: string[];
  /** Whether to ask a calendar even if the proof already has a Bitcoin attestation from it. */
  again: boolean;
}

/** Asks a calendar for a timestamp of `message`. Throws if the answer's operations cannot be applied to that message. */
async function ask(
  url: string,
  path: string,
  message: Uint8Array,
  body: Uint8Array | undefined,
  timeoutMs: number,
): Promise<Timestamp> {
  const transport = new Transport({
    url,
    timeoutMs,
    retries: 0,
    headers: { accept: 'application/vnd.opentimestamps.v1' },
  });
  const answer = await transport.request(path, { body, type: 'application/x-www-form-urlencoded' });
  if (answer.body.length > MAX_ANSWER_BYTES)
    throw new Error(`its answer passes the limit of ${MAX_ANSWER_BYTES} bytes`);
  const timestamp = readTimestamp(answer.body);
  const claims = claimsOf(timestamp, message);
  if (!claims.some(({ tag }) => tag === TAGS.pending || tag === TAGS.bitcoin))
    throw new Error('its answer promises nothing in Bitcoin');
  return timestamp;
}

/** Submits a SHA-256 digest to all the calendars, and returns the pending proof. */
export async function stamp(
  digest: Uint8Array,
  { calendars, needed, timeoutMs, warn }: StampOptions,
): Promise<OtsFile> {
  // The nonce keeps the calendars, and others stamped in the same second, from learning the digest.
  const nonce = randomBytes(16);
  const message = apply('sha256', apply('append', digest, nonce));
  const submitted: Timestamp = { edges: [] };
  const timestamp: Timestamp = {
    edges: [{ name: 'append', argument: nonce, next: { edges: [{ name: 'sha256', next: submitted }] } }],
  };
  let answered = 0;
  await Promise.all(
    calendars.map(async (url) => {
      try {
        const answer = await ask(url, 'digest', message, message, timeoutMs);
        mergeIfReadable({ hash: 'sha256', digest, timestamp }, submitted, answer);
        answered++;
      } catch (error) {
        warn(url, messageOf(error));
      }
    }),
  );
  if (answered < needed)
    throw new TreeringError('unreachable', `${answered} of ${calendars.length} calendars answered, and ${needed} must`);
  return { hash: 'sha256', digest, timestamp };
}

/** Adds what the calendars have since put in Bitcoin. The URIs in a proof are untrusted, so only allowed ones are asked. */
export async function upgrade(proof: OtsFile, { allowList, again, timeoutMs, warn }: UpgradeOptions): Promise<void> {
  const pending = claimsOf(proof.timestamp, proof.digest).filter(
    ({ uri, node, message }) =>
      uri !== undefined && (again || !claimsOf(node, message).some(({ tag }) => tag === TAGS.bitcoin)),
  );
  await Promise.all(
    pending.slice(0, MAX_CALENDARS_PER_PROOF).map(async ({ uri = '', node, message }) => {
      if (!allowList.some((pattern) => isAllowed(uri, pattern)))
        return warn(uri, 'it is not on the allow-list; --allow adds it');
      try {
        mergeIfReadable(
          proof,
          node,
          await ask(uri, `timestamp/${Buffer.from(message).toString('hex')}`, message, undefined, timeoutMs),
        );
      } catch (error) {
        warn(
          uri,
          error instanceof TreeringError && error.code === 'not_found'
            ? 'it is not confirmed there yet'
            : messageOf(error),
        );
      }
    }),
  );
}

/** Merges a calendar's answer into a proof. Throws if the proof would pass the reader's limits and so become unreadable. */
function mergeIfReadable(proof: OtsFile, node: Timestamp, answer: Timestamp): void {
  const before = [...node.edges];
  node.edges.push(...answer.edges);
  try {
    readOts(writeOts(proof));
  } finally {
    node.edges = before;
  }
  merge(node, answer);
}

/** Whether a URI matches a pattern exactly, except that a "*" stands for one label of the host's name. */
export function isAllowed(uri: string, pattern: string): boolean {
  const escaped = pattern.replace(/\/$/, '').replace(/[^\w*]/g, '\\$&');
  return new RegExp(`^${escaped.replaceAll('*', '[a-z0-9-]+')}/?$`, 'i').test(uri);
}
