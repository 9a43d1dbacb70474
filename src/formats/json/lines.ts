// JSON Lines of canonical entries. Canonical JSON has no raw line break, so splitting at each one is safe.
import { concatenate } from './text.js';

const NEWLINE = Uint8Array.of(0x0a);

export function joinLines(entries: readonly Uint8Array[]): Uint8Array {
  return concatenate(entries.flatMap((entry) => [entry, NEWLINE]));
}

/** Gives at most the first `limit` lines, since a line takes far more memory than its one byte. */
export function splitLines(bytes: Uint8Array, limit: number): Uint8Array[] {
  const lines: Uint8Array[] = [];
  for (let start = 0; start < bytes.length && lines.length < limit; ) {
    const found = bytes.indexOf(NEWLINE[0], start);
    const end = found < 0 ? bytes.length : found;
    lines.push(bytes.subarray(start, end));
    start = end + 1;
  }
  return lines;
}
