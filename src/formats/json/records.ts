// Splits a stream into its JSON objects, called records, without parsing them. The stream is one array of objects, or
// objects one after another: a single one, JSON Lines, or what `jq` prints.
import { quote, TreeringError } from '../../errors.js';
import { canonicalText, notAnObject, textTooLarge } from './entry.js';
import { LIMITS } from './limits.js';
import { concatenate, describePosition, type TextPosition, Utf8Transcoder } from './text.js';

export interface JsonRecord extends TextPosition {
  /** The number of records before this one. */
  position: number;
  utf8: Uint8Array;
}

const NEWLINE = 0x0a;
const QUOTE = 0x22;
const BACKSLASH = 0x5c;

const IS_PLAIN = new Uint8Array(256).map((_, byte) =>
  Number(byte >= 0x20 && byte < 0x80 && byte !== QUOTE && byte !== BACKSLASH),
);

/** What may come next, outside a record. */
type Expecting = 'anything' | 'object' | 'first item' | 'item' | 'comma' | 'nothing';

const EXPECTED: Record<Expecting, string> = {
  anything: 'an object or an array of objects',
  object: 'an object',
  'first item': 'an object or "]"',
  item: 'an object',
  comma: '"," or "]"',
  nothing: 'the end of the text',
};

export class RecordSplitter {
  readonly #transcoder = new Utf8Transcoder();
  readonly #maxBytes: number;
  #expecting: Expecting = 'anything';
  #count = 0;
  #line = 1;
  #column = 1;
  // The fields below describe the record being read, while `#depth` is above 0.
  #start: TextPosition = { line: 1, column: 1 };
  #parts: Uint8Array[] = [];
  #heldBytes = 0;
  #depth = 0;
  #isInString = false;
  #isEscaped = false;

  /** `maxBytes` limits the text of each record. */
  constructor(maxBytes: number = LIMITS.entryTextBytes) {
    this.#maxBytes = maxBytes;
  }

  /**
   * Yields each record that this chunk completes. A record may be invalid JSON, which `canonicalRecord` then reports.
   */
  *push(chunk: Uint8Array, isLast: boolean): Generator<JsonRecord> {
    const bytes = this.#transcoder.push(chunk, isLast);
    for (let at = 0; at < bytes.length; ) {
      if (this.#depth === 0 && !this.#startsRecord(bytes, at)) {
        at++;
        continue;
      }
      const end = this.#scanRecord(bytes, at);
      this.#parts.push(bytes.subarray(at, end));
      this.#heldBytes += end - at;
      at = end;
      if (this.#heldBytes > this.#maxBytes) throw this.#tooLarge();
      if (this.#depth === 0) yield this.#takeRecord();
    }
    if (!isLast) return;
    if (this.#depth > 0) yield this.#takeRecord();
    if (['first item', 'item', 'comma'].includes(this.#expecting)) throw this.#unexpected('the end of the text');
  }

  /**
   * Returns true if the byte opens a record. Otherwise consumes it as white space or as punctuation between records.
   */
  #startsRecord(bytes: Uint8Array, at: number): boolean {
    const character = String.fromCharCode(bytes[at]);
    const expecting = this.#expecting;
    const wantsValue = expecting !== 'comma' && expecting !== 'nothing';
    if (character === '{' && wantsValue) {
      this.#expecting = expecting === 'anything' || expecting === 'object' ? 'object' : 'comma';
      this.#start = this.#textPosition();
      return true;
    }
    if (character === '[' && expecting === 'anything') this.#expecting = 'first item';
    else if (character === ',' && expecting === 'comma') this.#expecting = 'item';
    else if (character === ']' && (expecting === 'comma' || expecting === 'first item')) this.#expecting = 'nothing';
    else if (!' \n\r\t'.includes(character)) {
      const text = new TextDecoder('utf-8', { ignoreBOM: true }).decode(bytes.subarray(at, at + 4));
      const found = quote(String.fromCodePoint(text.codePointAt(0) as number));
      if (!wantsValue || !/^(["[\d-]|true|fals|null)/.test(text)) throw this.#unexpected(found);
      throw inRecord(notAnObject(`a value that starts with ${found}`), {
        position: this.#count,
        ...this.#textPosition(),
      });
    }
    if (character === '\n') this.#line++;
    this.#column = character === '\n' ? 1 : this.#column + 1;
    return false;
  }

  /** Follows brackets and strings to the end of the record or of the chunk, and returns that offset. */
  #scanRecord(bytes: Uint8Array, from: number): number {
    let depth = this.#depth;
    let isInString = this.#isInString;
    let isEscaped = this.#isEscaped;
    let column = this.#column;
    let at = from;
    const last = bytes.length - 1;
    do {
      if (isInString && !isEscaped) {
        // Most bytes are plain text within strings.
        const start = at;
        while (at < last && IS_PLAIN[bytes[at]]) at++;
        column += at - start;
      }
      const byte = bytes[at++];
      if ((byte & 0xc0) !== 0x80) column++;
      if (byte === NEWLINE) {
        this.#line++;
        column = 1;
        // A JSON string cannot span lines. Ending the record here keeps a missing quote from swallowing the rest of the
        // file.
        if (isInString) depth = 0;
        isInString = isEscaped = false;
      } else if (isEscaped) isEscaped = false;
      else if (byte === QUOTE) isInString = !isInString;
      else if (isInString) isEscaped = byte === BACKSLASH;
      else if (byte === 0x7b || byte === 0x5b) depth++;
      else if (byte === 0x7d || byte === 0x5d) depth--;
    } while (depth > 0 && at < bytes.length);
    this.#depth = depth;
    this.#isInString = isInString;
    this.#isEscaped = isEscaped;
    this.#column = column;
    return at;
  }

  #takeRecord(): JsonRecord {
    const utf8 = this.#parts.length === 1 ? this.#parts[0] : concatenate(this.#parts);
    this.#parts = [];
    this.#heldBytes = 0;
    return { position: this.#count++, line: this.#start.line, column: this.#start.column, utf8 };
  }

  #tooLarge(): TreeringError {
    const { code, message } = textTooLarge(this.#maxBytes);
    const error = new TreeringError(code, this.#depth > 0 ? `${message}, or it lacks a closing bracket` : message);
    return inRecord(error, this.#takeRecord());
  }

  #textPosition(): TextPosition {
    return { line: this.#line, column: this.#column };
  }

  #unexpected(got: string): TreeringError {
    const message = `not JSON: expected ${EXPECTED[this.#expecting]}, got ${got} at ${describePosition(this.#textPosition())}`;
    return new TreeringError('invalid_json', message);
  }
}

/** Returns a record's canonical bytes. An error says which record was refused. */
export function canonicalRecord(record: JsonRecord): Uint8Array {
  try {
    return canonicalText(record.utf8, record);
  } catch (error) {
    throw error instanceof TreeringError ? inRecord(error, record) : error;
  }
}

function inRecord(error: TreeringError, record: TextPosition & { position: number }): TreeringError {
  return new TreeringError(
    error.code,
    `entry ${record.position + 1} (from ${describePosition(record)}): ${error.message}`,
  );
}
