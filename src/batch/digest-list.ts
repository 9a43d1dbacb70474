import { quote, TreeringError } from '../errors.js';
import { Utf8Transcoder } from '../formats/json/text.js';
import { HASH_SIZE } from '../formats/merkle/hash.js';
import type { Digests } from './batch.js';

const NEWLINE = 0x0a;
const MAX_LINE_BYTES = 8192;
/** Each hex digit's value, and -1 for any other byte. */
const NIBBLES = new Int8Array(256).map((_, byte) =>
  /[0-9a-f]/i.test(String.fromCharCode(byte)) ? Number.parseInt(String.fromCharCode(byte), 16) : -1,
);

/** Reads digests in hex, one a line. Blank lines are skipped, and so is a name after a digest, as sha256sum writes it. */
export async function readDigestList(
  chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  digests: Digests,
): Promise<void> {
  const transcoder = new Utf8Transcoder();
  const digest = new Uint8Array(HASH_SIZE);
  let partialLine: Uint8Array = new Uint8Array(0);
  let line = 1;

  function takeLine(bytes: Uint8Array, from: number, end: number): void {
    let start = from;
    while (start < end && bytes[start] <= 0x20) start++;
    if (start === end) return;
    const after = start + 2 * HASH_SIZE;
    // `value` is the byte that was decoded last. It turns negative once the line is known not to be a digest.
    let value = after > end || (after < end && bytes[after] > 0x20) ? -1 : 0;
    for (let i = 0; i < HASH_SIZE && value >= 0; i++) {
      value = (NIBBLES[bytes[start + 2 * i]] << 4) | NIBBLES[bytes[start + 2 * i + 1]];
      digest[i] = value;
    }
    // A second digest on the line is not taken for a file name. It is a mistake, such as lines that end in a lone CR.
    const rest = end - after > 2 * HASH_SIZE ? new TextDecoder().decode(bytes.subarray(after, end)) : '';
    if (value < 0 || /^\s+[0-9a-f]{64}(\s|$)|\r./is.test(rest)) throw refusal(bytes.subarray(start, end));
    digests.add(digest);
  }

  function refusal(bytes: Uint8Array): TreeringError {
    const got = quote(new TextDecoder().decode(bytes.subarray(0, 200)).trimEnd());
    return new TreeringError(
      'invalid_argument',
      `line ${line}: expected one SHA-256 digest of 64 hex digits, got ${got}`,
    );
  }

  function take(chunk: Uint8Array, isLast: boolean): void {
    const bytes = Buffer.concat([partialLine, transcoder.push(chunk, isLast)]);
    let start = 0;
    for (let end = bytes.indexOf(NEWLINE); end >= 0; start = end + 1, end = bytes.indexOf(NEWLINE, start), line++)
      takeLine(bytes, start, end);
    partialLine = bytes.subarray(start);
    if (partialLine.length > MAX_LINE_BYTES) throw refusal(partialLine);
    if (isLast) takeLine(partialLine, 0, partialLine.length);
  }

  for await (const chunk of chunks) take(chunk, false);
  take(new Uint8Array(0), true);
}
