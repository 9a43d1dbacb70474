// Decodes the text encodings that Treering accepts: UTF-8, with or without a byte-order mark, and UTF-16 with one.
import { TreeringError } from '../../errors.js';

/** A position in a text, for error messages. Lines and columns count from 1, and columns count characters. */
export interface TextPosition {
  line: number;
  column: number;
}

export const START: TextPosition = { line: 1, column: 1 };

const encoder = new TextEncoder();
const strictUtf8 = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });
const NOTHING: Uint8Array = new Uint8Array(0);

export function encodeUtf8(text: string): Uint8Array {
  return encoder.encode(text);
}

export function describePosition({ line, column }: TextPosition): string {
  return `line ${line}, column ${column}`;
}

/** The position just after `text`, if `text` begins at `start`. */
export function positionAfter(text: string, start: TextPosition): TextPosition {
  let { line, column } = start;
  for (const character of text) {
    if (character === '\n') [line, column] = [line + 1, 1];
    else column++;
  }
  return { line, column };
}

/** Decodes UTF-8. The error for invalid input gives the position of the first bad byte. */
export function decodeUtf8(bytes: Uint8Array, start: TextPosition = START): string {
  try {
    return strictUtf8.decode(bytes);
  } catch {
    // A lenient decoder replaces each bad sequence with U+FFFD, so a round trip first differs inside the first one.
    const lenient = new TextDecoder('utf-8', { ignoreBOM: true });
    const roundTrip = encodeUtf8(lenient.decode(bytes));
    let offset = roundTrip.findIndex((byte, i) => byte !== bytes[i]);
    while ((roundTrip[offset] & 0xc0) === 0x80) offset--;
    const position = describePosition(positionAfter(lenient.decode(bytes.subarray(0, offset)), start));
    throw new TreeringError(
      'invalid_encoding',
      `byte 0x${bytes[offset].toString(16)} at ${position} is not UTF-8; save the text as UTF-8`,
    );
  }
}

/** Turns a stream in any accepted encoding into UTF-8 without a byte-order mark. UTF-8 passes through unchecked. */
export class Utf8Transcoder {
  #encoding: 'utf-8' | 'utf-16le' | 'utf-16be' | undefined;
  #held = NOTHING;
  #position = START;

  push(chunk: Uint8Array, isLast: boolean): Uint8Array {
    let bytes = this.#held.length === 0 ? chunk : concatenate([this.#held, chunk]);
    this.#held = NOTHING;
    if (this.#encoding === undefined) {
      if (bytes.length < 4 && !isLast) {
        this.#held = bytes;
        return NOTHING;
      }
      bytes = bytes.subarray(this.#detect(bytes));
    }
    return this.#encoding === 'utf-8' ? bytes : this.#fromUtf16(bytes, isLast);
  }

  /** Detects the encoding from the first four bytes, and returns the length of the byte-order mark. */
  #detect([a, b, c, d]: Uint8Array): number {
    const isMarked = (a === 0xff && b === 0xfe) || (a === 0xfe && b === 0xff);
    if (isMarked ? c === 0 && d === 0 : a === 0 || b === 0) {
      throw new TreeringError(
        'invalid_encoding',
        'the text looks like UTF-32, or UTF-16 without a byte-order mark; save it as UTF-8',
      );
    }
    this.#encoding = !isMarked ? 'utf-8' : a === 0xff ? 'utf-16le' : 'utf-16be';
    return isMarked ? 2 : a === 0xef && b === 0xbb && c === 0xbf ? 3 : 0;
  }

  #fromUtf16(bytes: Uint8Array, isLast: boolean): Uint8Array {
    // TextDecoder is of no use here: it either replaces a lone surrogate, or throws without saying where it is.
    const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    const isLittleEndian = this.#encoding === 'utf-16le';
    let text = '';
    for (let at = 0; at + 1 < bytes.length; at += 2) text += String.fromCharCode(view.getUint16(at, isLittleEndian));
    if (!isLast && /[\ud800-\udbff]$/.test(text)) text = text.slice(0, -1);
    this.#held = bytes.subarray(2 * text.length);

    refuseLoneSurrogate(text, this.#position);
    this.#position = positionAfter(text, this.#position);
    if (isLast && this.#held.length > 0) {
      const position = describePosition(this.#position);
      throw new TreeringError('invalid_encoding', `the UTF-16 text ends in half a character at ${position}`);
    }
    return encodeUtf8(text);
  }
}

/** Converts a whole text to UTF-8 without a byte-order mark. */
export function toUtf8(input: Uint8Array | string): Uint8Array {
  if (typeof input !== 'string') return new Utf8Transcoder().push(input, true);
  refuseLoneSurrogate(input, START);
  return encodeUtf8(input.replace(/^\ufeff/, ''));
}

/** Matches a surrogate without its partner: under the `u` flag, a pair is one character of another category. */
export const LONE_SURROGATE = /\p{Cs}/u;

function refuseLoneSurrogate(text: string, start: TextPosition): void {
  const offset = text.search(LONE_SURROGATE);
  if (offset < 0) return;
  const position = describePosition(positionAfter(text.slice(0, offset), start));
  throw new TreeringError('lone_surrogate', `a lone surrogate at ${position} is not a Unicode character`);
}

export function concatenate(parts: readonly Uint8Array[]): Uint8Array {
  const whole = new Uint8Array(parts.reduce((length, part) => length + part.length, 0));
  let offset = 0;
  for (const part of parts) {
    whole.set(part, offset);
    offset += part.length;
  }
  return whole;
}
