// The record that says where a log's latest notices are. It is stored by the same commit as each notice, and it can be
// derived again from the entries.
import { z } from 'zod';
import { parseEntry } from '../../formats/rules/indexes.js';
import { NOTICE } from '../../formats/rules/notice.js';
import { damaged } from '../../store/damage.js';
import type { Keyring } from '../keys/keyring.js';

/** A server may see a commit's record some seconds before it may show that commit, so it needs older notices too. */
const LISTED = 16;
const MARK = Buffer.from(NOTICE);

const LeafIndexes = z.array(z.int().nonnegative());
/** The leaf indexes of the latest notices of each kind, oldest first. */
const NoticeList = z.object({ rules: LeafIndexes.min(1), index: LeafIndexes });

export type NoticeKind = 'rules' | 'index';

/** `record` is undefined for a log without rules. */
export function readNoticeList(record: string | undefined): Record<NoticeKind, number[]> {
  try {
    return record === undefined ? { rules: [], index: [] } : NoticeList.parse(JSON.parse(record));
  } catch {
    throw damaged('the record "notices" is unreadable');
  }
}

/** Returns the record as it is after one more notice. */
export function withNotice(record: string | undefined, kind: NoticeKind, leafIndex: number): string {
  const list = readNoticeList(record);
  return JSON.stringify({ ...list, [kind]: [...list[kind], leafIndex].slice(-LISTED) });
}

/** Finds the log's own notices among consecutive entries. */
export async function noticesAmong(
  entries: readonly Uint8Array[],
  start: number,
  keyring: Keyring,
): Promise<{ kind: NoticeKind; leafIndex: number }[]> {
  const found: { kind: NoticeKind; leafIndex: number }[] = [];
  for (let i = 0; i < entries.length; i++) {
    // An entry is canonical, so it cannot spell a notice's type in any other way.
    if (Buffer.prototype.indexOf.call(entries[i], MARK) < 0) continue;
    const entry = parseEntry(entries[i]) as object;
    if (await keyring.noticeKid(entry, start + i))
      found.push({ kind: 'rules' in entry ? 'rules' : 'index', leafIndex: start + i });
  }
  return found;
}

/** Returns the record as it is after consecutive entries. */
export async function withNoticesAmong(
  record: string | undefined,
  entries: readonly Uint8Array[],
  start: number,
  keyring: Keyring,
): Promise<string | undefined> {
  const notices = await noticesAmong(entries, start, keyring);
  return notices.reduce<string | undefined>((text, { kind, leafIndex }) => withNotice(text, kind, leafIndex), record);
}
