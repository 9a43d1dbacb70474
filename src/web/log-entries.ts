// Entries that are proved to be in the log, read for display.
import type { SizedRoot } from '../client/compare.js';
import { decodeHead } from '../formats/hcs27/head.js';
import { readHead } from '../formats/hcs27/proofs.js';
import { isCanonical } from '../formats/json/entry.js';
import type { JsonObject } from '../formats/json/parse.js';
import { hasNoticeShape, isNotice, type NoticeIssuer } from '../formats/rules/notice.js';
import type { Session } from './session.js';

export interface LogEntry {
  leafIndex: bigint;
  /** The text that was hashed */
  text: string;
  /** Undefined unless the text is canonical JSON. Any other text could mean different things to different parsers. */
  entry: JsonObject | undefined;
}

export function logEntryOf(leafIndex: bigint, bytes: Uint8Array): LogEntry {
  const text = new TextDecoder('utf-8', { ignoreBOM: true }).decode(bytes);
  return { leafIndex, text, entry: isCanonical(bytes) ? JSON.parse(text) : undefined };
}

/** The entries from `start` and below `end`, newest first. Each is proved to be in `tree`. */
export async function entriesFrom(
  { pages }: Session,
  tree: SizedRoot,
  start: bigint,
  end: bigint,
): Promise<LogEntry[]> {
  const entries: LogEntry[] = [];
  // A page of large entries ends early.
  for (let next = start; next < end; ) {
    for (const bytes of await pages.verifiedEntries(tree, next, end - next)) entries.push(logEntryOf(next++, bytes));
  }
  return entries.reverse();
}

/** The log that signed a verified head, or the head in a verified proof. */
export async function issuerOf({ keys }: Session, signed: unknown): Promise<NoticeIssuer> {
  return { raid: decodeHead(readHead(signed).signature as string).raid, keys: await keys.keySet() };
}

/** Says what a notice holds. An entry that only looks like one, which any writer could send, gives undefined. */
export async function describeNotice(
  { leafIndex, entry }: LogEntry,
  issuer: NoticeIssuer,
): Promise<string | undefined> {
  if (!entry || !hasNoticeShape(entry) || !(await isNotice(entry, leafIndex, issuer))) return;
  return entry.index ? 'The log recorded the root of its index.' : 'The log set its rules.';
}
