// Finds a log's notices among its entries.
import { decodeHead } from '../formats/hcs27/head.js';
import type { JsonObject } from '../formats/json/parse.js';
import { parseEntry } from '../formats/rules/indexes.js';
import { NOTICE } from '../formats/rules/notice.js';
import { kindOfEntry } from '../verify/index-replay.js';
import type { Follower } from './follower.js';

const NOTICE_TYPE = Buffer.from(NOTICE);

/** `kindOfEntry` says when an entry is doubtful. */
export interface FoundNotice {
  kind: 'notice' | 'doubtful';
  leafIndex: number;
  entry: JsonObject;
}

/** A canonical entry spells its `type` in one way only, so this spares the parsing of nearly all entries. */
export function mayBeNotice(entry: Uint8Array): boolean {
  return Buffer.from(entry.buffer, entry.byteOffset, entry.length).includes(NOTICE_TYPE);
}

/** `entries` are consecutive from `start`, in the tree that `follower` has proved. */
export async function noticesIn(follower: Follower, start: number, entries: Uint8Array[]): Promise<FoundNotice[]> {
  const found: FoundNotice[] = [];
  for (const [i, bytes] of entries.entries()) {
    if (!mayBeNotice(bytes)) continue;
    const entry = parseEntry(bytes) as JsonObject;
    const log = {
      raid: follower.head && decodeHead(follower.head.rootSignature).raid,
      keys: await follower.keys.keySet(),
    };
    const kind = await kindOfEntry(entry, start + i, log);
    if (kind !== 'ordinary') found.push({ kind, leafIndex: start + i, entry });
  }
  return found;
}
