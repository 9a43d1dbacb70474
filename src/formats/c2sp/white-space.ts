// Repairs the white space of a checkpoint or a tlog-proof that went through an editor, a terminal or a mail program.
import { TLOG_PROOF_HEADER } from './messages.js';

/** The lines of a text that are not blank, without the white space or byte-order mark at their ends. */
export function trimmedLines(text: string): string[] {
  return text
    .split(/[\r\n]/)
    .map((line) => line.trim())
    .filter(Boolean);
}

/** Trims every line, and leaves blank lines only where the formats have them. The result is not yet verified. */
export function restoreWhiteSpace(text: string): string {
  const lines = trimmedLines(text);
  const signaturesStart = lines.findLastIndex((line) => !line.startsWith('— ')) + 1;
  // In a tlog-proof, the first line of only digits is the checkpoint's size, and the line before it is the origin.
  const checkpointStart = lines[0] === TLOG_PROOF_HEADER ? lines.findIndex((line) => /^\d+$/.test(line)) - 1 : -1;
  return lines.map((line, i) => `${i === checkpointStart || i === signaturesStart ? '\n' : ''}${line}\n`).join('');
}
