// How one SHA-256 digest is written in a list, and how lists name their algorithm.
import { quote, TreeringError } from '../errors.js';

/** Matches a label or a column's name that means SHA-256, such as "SHA2-256" or "ChecksumSHA256". */
export const NAMES_SHA256 = /sha[-_ ]?(2[-_ ])?256/i;
/** Matches the name of a column that is likely to hold digests. */
export const NAMES_DIGEST = /sha[-_ ]?\d|\bsha\b|hash|digest|sum\b|checksum|fingerprint/i;
/** Matches the name of another algorithm whose digests can have 64 hex digits too, and so would pass unnoticed. */
export const NAMES_OTHER_ALGORITHM =
  /sha[-_ ]?(3|512)|shake[-_]?\d|blake|keccak|sm3|gost|streebog|ripemd|rmd|skein|snefru/i;
/** Matches what is probably a digest, even a damaged one. Text that holds one is never skipped as a title. */
export const LONG_HEX = /[0-9a-f]{32,}/i;

const HEX = /^(?:(?:\S*@)?sha-?256[:=-]|0x|\\x)?([0-9a-f]{64})$/i;
const HEX_PAIRS = /^[0-9a-f]{2}(?::[0-9a-f]{2}){31}$/i;
const BASE64 = /^(sha-?256[:=-])?([a-z0-9+/]{43}=)$/i;
/** Spreadsheets keep a cell as text by ="…" or by a leading apostrophe, and Markdown puts code in backticks. */
const WRAPPED = /^=?["'`](.*?)["'`]?$/;

/**
 * Returns the digest in hex that a word or a cell consists of, if any. Many things are 32 bytes in base64, so that
 * counts only with a prefix, or if `isLabelled` says that the list calls this value a SHA-256.
 */
export function digestIn(text: string, isLabelled = false): string | undefined {
  const value = text.trim().replace(WRAPPED, '$1');
  const hex = HEX.exec(value)?.[1];
  if (hex) return hex;
  if (HEX_PAIRS.test(value)) return value.replaceAll(':', '');
  const [, prefix, base64] = BASE64.exec(value) ?? [];
  return base64 && (prefix || isLabelled) ? Buffer.from(base64, 'base64').toString('hex') : undefined;
}

/** Whether a line or a row holds nothing, or only the rule below a table's header. */
export function isBlank(text: string): boolean {
  return /^[\s\p{Cc}"|:+=-]*$/u.test(text);
}

export function badLine(line: number, problem: string): TreeringError {
  return new TreeringError('invalid_argument', `line ${line}: ${problem}`);
}

/** Says what was found in place of a digest. */
export function describeNonDigest(text: string): string {
  const digits = LONG_HEX.exec(text)?.[0].length ?? 64;
  return `expected a SHA-256 digest of 64 hex digits, got ${digits === 64 ? '' : `${digits} hex digits in `}${quote(text)}`;
}
