// What a log says of itself at /v1/info. None of it is signed, so the page shows it only as the log's word.
import { isJsonObject } from '../formats/json/parse.js';

/** A server holds up to 100 named logs, and lists fewer of everything else. */
const MAX_LISTED = 100;

export interface Info {
  /** The origin of the log's checkpoints. Unlike that of its heads, it ends in /logs/NAME for a named log. */
  name: string | undefined;
  /** The keys that sign checkpoints */
  noteKeys: string[];
  /** The names of the logs that are served under logs/ */
  logs: string[];
  /** The indexes of the latest entries that set the rules, oldest first */
  rulesNotices: bigint[];
}

/** Leaves out whatever is missing or malformed. */
export function readInfo(answer: unknown): Info {
  const listed = (member: string, pattern: RegExp): string[] => {
    const list = isJsonObject(answer) ? answer[member] : undefined;
    const items = Array.isArray(list) ? list.slice(-MAX_LISTED) : [];
    return items.filter((item) => typeof item === 'string' && pattern.test(item)) as string[];
  };
  const noteKeys = listed('noteKeys', /^\S{1,1000}$/);
  return {
    name: noteKeys.at(0)?.split('+')[0],
    noteKeys,
    logs: listed('logs', /^[a-z\d-]{1,40}$/),
    rulesNotices: [...new Set(listed('rulesNotices', /^\d{1,16}$/).map(BigInt))].sort((a, b) => Number(a - b)),
  };
}
