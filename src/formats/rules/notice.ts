// Notices: the entries that a log writes itself. The log and its auditors must agree exactly on which entries they
// are, so that depends only on the entry, its index, the log's `raid` and the set of all keys that the log ever had,
// with the sizes at which they were retired.
import { base64urlnopad } from '@scure/base';
import canonicalize from 'canonicalize';
import { quote, TreeringError, VerificationError } from '../../errors.js';
import { MAX_TIMESTAMP } from '../hcs27/encoding.js';
import { Fields } from '../hcs27/fields.js';
import { checkJwsSignature, decodeJws, type Sign } from '../hcs27/jws.js';
import type { KeySet } from '../hcs27/keys.js';
import { canonicalEntry } from '../json/entry.js';
import { isJsonObject, type JsonObject } from '../json/parse.js';
import { encodeUtf8 } from '../json/text.js';
import { type Index, keysOf, parseEntry, readIndexes } from './indexes.js';
import type { Rules } from './rules.js';

export const NOTICE = 'treering-notice/v1';
/** The `typ` differs from that of a head and of an endorsement, so that no kind of JWS can be taken for another. */
const JWS_TYPE = 'treering-notice+jws';

/** What an index notice commits to: the trie of the log's first `treeSize` entries. */
export interface IndexStatement {
  /** The `indexes` of the rules */
  fields: string[][];
  treeSize: string;
  /** Standard base64 */
  root: string;
  /** That of a head signed at `treeSize` */
  timestamp: number;
}

interface Signed {
  type: typeof NOTICE;
  leafIndex: string;
  /** A detached compact JWS over the RFC 8785 form of the other members */
  signature: string;
}

export type RulesNotice = Signed & { rules: Rules };
export type IndexNotice = Signed & { index: IndexStatement };

/** The log whose notices are to be recognised. */
export interface NoticeIssuer {
  raid: string | undefined;
  /** The log's keys, retired ones included */
  keys: KeySet;
}

/** Returns the canonical bytes of a notice, which is one only if it is appended at `leafIndex`. */
export async function signNotice(
  content: { rules: Rules } | { index: IndexStatement },
  leafIndex: number,
  { kid, raid, sign }: { kid: string; raid: string; sign: Sign },
): Promise<Uint8Array> {
  const unsigned = { type: NOTICE, leafIndex: String(leafIndex), ...content };
  const header = base64urlnopad.encode(encodeUtf8(JSON.stringify({ alg: 'ES256', kid, raid, typ: JWS_TYPE })));
  const signature = await sign(encodeUtf8(`${header}.${base64urlnopad.encode(canonicalEntry(unsigned))}`));
  return canonicalEntry({ ...unsigned, signature: `${header}..${base64urlnopad.encode(signature)}` });
}

/** The quick half of recognising a notice: whether a parsed entry has a notice's `type`, and names its own index. */
export function claimsToBeNotice(entry: unknown, leafIndex: number | bigint): entry is JsonObject {
  return isJsonObject(entry) && entry.type === NOTICE && entry.leafIndex === String(leafIndex);
}

/**
 * Checks that a parsed entry is a notice of the log, or throws a `VerificationError`. Its step is `key` if all is in
 * order but that the signing key is not in the set: only someone who has all the log's keys can then rule it out.
 */
export async function checkNotice(entry: unknown, leafIndex: number | bigint, log: NoticeIssuer): Promise<void> {
  const fields = new Fields(entry, 'the notice', 'notice.');
  fields.constant('type', NOTICE);
  fields.constant('leafIndex', String(leafIndex));
  const [encodedHeader, payload, signature, ...extra] = fields.text('signature').split('.');
  if (payload !== '' || signature === undefined || extra.length > 0)
    throw new VerificationError('format', 'notice.signature is not a detached compact JWS');
  // `decodeJws` reads the header. It wants a payload, for which "e30" is the empty object.
  const { kid, header } = decodeJws(`${encodedHeader}.e30.${signature}`, 'notice.signature');
  header.constant('typ', JWS_TYPE);
  const raid = header.text('raid');
  if (raid !== log.raid)
    throw new VerificationError('origin', `the notice is of the log ${quote(raid)}, not of ${quote(log.raid)}`);
  // A head may be checked with any key that came without a `kid`. A notice may not, or a log could sign one under a
  // false `kid`, which some verifiers would believe and no auditor would check.
  if (!log.keys.has(kid))
    throw new VerificationError('key', `the notice's signing key ${quote(kid)} is not among the trusted keys`);
  const { signature: _, ...unsigned } = entry as JsonObject;
  const signed = base64urlnopad.encode(encodeUtf8(canonicalize(unsigned) as string));
  const key = await checkJwsSignature(`${encodedHeader}.${signed}.${signature}`, kid, log.keys);
  // Whoever has stolen a retired key could otherwise append a notice. Revocation changes nothing here: a notice counts
  // only under a head of a key that is believed, and what was a notice must stay one.
  const retiredAt = key.limits?.find((limit) => limit.raid === raid)?.treeSize;
  if (retiredAt !== undefined && leafIndex >= retiredAt)
    throw new VerificationError('signature', `the notice's signing key ${quote(kid)} was retired at size ${retiredAt}`);
}

/** Whether a parsed entry is a notice. `log` must have every key that the log had when the entry was appended. */
export async function isNotice(entry: unknown, leafIndex: number | bigint, log: NoticeIssuer): Promise<boolean> {
  if (!claimsToBeNotice(entry, leafIndex)) return false;
  try {
    await checkNotice(entry, leafIndex, log);
    return true;
  } catch (error) {
    if (error instanceof VerificationError) return false;
    throw error;
  }
}

/** The keys of each of a run of entries that starts at `firstIndex`. A notice has none. */
export async function keysOfEntries(
  indexes: readonly Index[],
  entries: readonly Uint8Array[],
  firstIndex: number,
  log: NoticeIssuer,
): Promise<Uint8Array[][]> {
  const all: Uint8Array[][] = [];
  for (const [i, bytes] of entries.entries()) {
    const entry = parseEntry(bytes);
    const keys = keysOf(indexes, entry);
    // Under most indexes a notice has no keys anyway, and its signature need not be checked.
    const isInDoubt = keys.length > 0 && claimsToBeNotice(entry, firstIndex + i);
    all.push(isInDoubt && (await isNotice(entry, firstIndex + i, log)) ? [] : keys);
  }
  return all;
}

/** Whether an entry that claims to be a notice has, besides `type`, `leafIndex` and `signature`, only `rules` or `index`. */
export function hasNoticeShape(entry: JsonObject): boolean {
  return Object.keys(entry).length === 4 && isJsonObject(entry.index ?? entry.rules);
}

/** An index notice's statement, parsed. */
export interface IndexClaim {
  indexes: Index[];
  treeSize: bigint;
  root: Uint8Array;
  timestamp: number;
}

/** Reads the statement of a notice that is at `leafIndex`. Throws a `VerificationError` if no log may make it. */
export function readIndexClaim(notice: unknown, leafIndex: number | bigint): IndexClaim {
  const fields = new Fields(notice, 'the notice', 'notice.').object('index');
  const claim = {
    indexes: fields.read('fields', 'a list of indexes', readNoticeIndexes),
    treeSize: fields.size('treeSize'),
    root: fields.base64Hash('root'),
    timestamp: fields.read('timestamp', 'a JSON integer of seconds since 1970', (value) =>
      typeof value === 'number' && Number.isInteger(value) && value >= 0 && value <= MAX_TIMESTAMP ? value : undefined,
    ),
  };
  if (claim.treeSize <= leafIndex) return claim;
  throw new VerificationError('format', `the notice at ${leafIndex} claims to cover ${claim.treeSize} entries`);
}

function readNoticeIndexes(value: unknown): Index[] {
  try {
    return readIndexes(value, '/index/fields');
  } catch (error) {
    throw error instanceof TreeringError ? new VerificationError('format', `the notice, ${error.message}`) : error;
  }
}
