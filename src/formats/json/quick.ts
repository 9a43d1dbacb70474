// The fast path of canonicalization: one pass from bytes to bytes, with no strings or objects in between. It handles
// only common, valid input. Invalid input and rare syntax (\u escapes, keys beyond ASCII, huge integers) fall back to
// the plain path in entry.ts. A property test checks that both paths give the same bytes.
import { LIMITS } from './limits.js';

const QUOTE = 0x22;
const BACKSLASH = 0x5c;
const COMMA = 0x2c;
const COLON = 0x3a;
const MINUS = 0x2d;
const ZERO = 0x30;
const OPEN_OBJECT = 0x7b;
const CLOSE_OBJECT = 0x7d;
const OPEN_ARRAY = 0x5b;
const CLOSE_ARRAY = 0x5d;

const bytesOf = (text: string): number[] => Array.from(text, (character) => character.charCodeAt(0));
const KEYWORDS = ['true', 'false', 'null'].map(bytesOf);
/** The escapes that RFC 8785 §3.2.2.2 leaves as they are. */
const CANONICAL_ESCAPES = new Set(bytesOf('"\\bfnrt'));
const NUMBER_SIGNS = new Set(bytesOf('+-.eE'));
const DECIMAL = /^-?(?:0|[1-9]\d*)(?:\.\d+(?:[eE][+-]?\d+)?|[eE][+-]?\d+)$/;
/** Integers of up to 15 digits are exact in a double. */
const SAFE_DIGITS = 15;
/** An object with more members falls back, because the insertion sort used here is quick only for few. */
const MAX_MEMBERS = 256;
/** Results are slices of a shared buffer of this size, because allocating each one costs more than computing it. */
const SLAB_BYTES = 1024 * 1024;

const strictUtf8 = new TextDecoder('utf-8', { fatal: true });

class Canonicalizer {
  #input: Uint8Array = new Uint8Array(0);
  #at = 0;
  #output = new Uint8Array(0);
  #begin = 0;
  #end = 0;
  #isAscii = true;
  /** Two stacks that hold where each member of each open object starts and ends in the output, sorted by key. */
  readonly #starts = new Int32Array(MAX_MEMBERS * LIMITS.nesting);
  readonly #ends = new Int32Array(MAX_MEMBERS * LIMITS.nesting);

  run(input: Uint8Array): Uint8Array | undefined {
    // The buffer needs room for the largest entry, and for a copy of it while its members are reordered.
    if (this.#output.length - this.#begin < 2 * LIMITS.entryBytes) {
      this.#output = new Uint8Array(SLAB_BYTES);
      this.#begin = 0;
    }
    this.#input = input;
    this.#at = 0;
    this.#end = this.#begin;
    this.#isAscii = true;
    if (this.#next() !== OPEN_OBJECT || !this.#object(1, 0) || this.#next() !== -1 || this.#isTooLarge()) return;
    const result = this.#output.subarray(this.#begin, this.#end);
    if (!this.#isAscii && !isUtf8(result)) return;
    this.#begin = this.#end;
    return result;
  }

  /** Copies one value, or returns false to fall back. `top` is the first free slot in the stacks of members. */
  #value(depth: number, top: number): boolean {
    const first = this.#next();
    if (first === QUOTE) return this.#string(false);
    if (first === MINUS || isDigit(first)) return this.#number();
    if (first === OPEN_OBJECT) return depth < LIMITS.nesting && this.#object(depth + 1, top);
    if (first === OPEN_ARRAY) return depth < LIMITS.nesting && this.#array(depth + 1, top);
    for (const word of KEYWORDS) {
      if (word[0] !== first) continue;
      for (const byte of word) {
        if (this.#input[this.#at++] !== byte) return false;
        this.#output[this.#end++] = byte;
      }
      return true;
    }
    return false;
  }

  #array(depth: number, top: number): boolean {
    this.#copy(OPEN_ARRAY);
    if (this.#copy(CLOSE_ARRAY)) return true;
    do {
      if (!this.#value(depth, top) || this.#isTooLarge()) return false;
    } while (this.#copy(COMMA));
    return this.#copy(CLOSE_ARRAY);
  }

  #object(depth: number, base: number): boolean {
    this.#copy(OPEN_OBJECT);
    if (this.#copy(CLOSE_OBJECT)) return true;
    const first = this.#end;
    const starts = this.#starts;
    const ends = this.#ends;
    let top = base;
    let isSorted = true;
    do {
      const start = this.#end;
      if (top - base === MAX_MEMBERS || this.#next() !== QUOTE || !this.#string(true)) return false;
      if (!this.#copy(COLON) || !this.#value(depth, top) || this.#isTooLarge()) return false;
      let slot = top++;
      for (; slot > base; slot--) {
        const order = this.#compareKeys(starts[slot - 1], start);
        if (order === 0) return false;
        if (order < 0) break;
        starts[slot] = starts[slot - 1];
        ends[slot] = ends[slot - 1];
        isSorted = false;
      }
      starts[slot] = start;
      ends[slot] = this.#end;
    } while (this.#copy(COMMA));
    if (!isSorted) this.#reorder(first, base, top);
    return this.#copy(CLOSE_OBJECT);
  }

  /** Moves the members, which lie from `first` to the end of the output, into the order that the stack gives. */
  #reorder(first: number, base: number, top: number): void {
    const output = this.#output;
    const shift = this.#end - first;
    output.copyWithin(this.#end, first, this.#end);
    let to = first;
    for (let slot = base; slot < top; slot++) {
      if (slot > base) output[to++] = COMMA;
      output.copyWithin(to, this.#starts[slot] + shift, this.#ends[slot] + shift);
      to += this.#ends[slot] - this.#starts[slot];
    }
  }

  /** For ASCII without escapes, byte order is the UTF-16 order of RFC 8785 §3.2.3. */
  #compareKeys(a: number, b: number): number {
    const output = this.#output;
    for (let i = 1; ; i++) {
      const left = output[a + i];
      const right = output[b + i];
      if (left === QUOTE) return right === QUOTE ? 0 : -1;
      if (left !== right) return right === QUOTE ? 1 : left - right;
    }
  }

  #string(isKey: boolean): boolean {
    const input = this.#input;
    const output = this.#output;
    let at = this.#at + 1;
    let end = this.#end;
    output[end++] = QUOTE;
    for (const stop = Math.min(input.length, at + LIMITS.entryBytes); at < stop; ) {
      const byte = input[at++];
      output[end++] = byte;
      if (byte === QUOTE) {
        this.#at = at;
        this.#end = end;
        return true;
      }
      if (byte >= 0x20 && byte < 0x80 && byte !== BACKSLASH) continue;
      if (byte < 0x20 || isKey) return false;
      if (byte !== BACKSLASH) this.#isAscii = false;
      else if (CANONICAL_ESCAPES.has(input[at])) output[end++] = input[at++];
      else return false;
    }
    return false;
  }

  #number(): boolean {
    const input = this.#input;
    const start = this.#at;
    const firstDigit = input[start] === MINUS ? start + 1 : start;
    let at = firstDigit;
    while (at < input.length && isDigit(input[at])) at++;

    if (!NUMBER_SIGNS.has(input[at])) {
      const isCanonical = input[firstDigit] !== ZERO || at === start + 1;
      if (at === firstDigit || at - firstDigit > SAFE_DIGITS || !isCanonical) return false;
      while (this.#at < at) this.#output[this.#end++] = input[this.#at++];
      return true;
    }
    let literal = '';
    for (at = start; isDigit(input[at]) || NUMBER_SIGNS.has(input[at]); at++) literal += String.fromCharCode(input[at]);
    const value = Number(literal);
    if (!DECIMAL.test(literal) || !Number.isFinite(value)) return false;
    const canonical = String(value);
    for (let i = 0; i < canonical.length; i++) this.#output[this.#end++] = canonical.charCodeAt(i);
    this.#at = at;
    return true;
  }

  /** Skips white space, and returns the byte after it, or -1 at the end. */
  #next(): number {
    for (const input = this.#input; this.#at < input.length; this.#at++) {
      const byte = input[this.#at];
      if (byte !== 0x20 && byte !== 0x0a && byte !== 0x0d && byte !== 0x09) return byte;
    }
    return -1;
  }

  /** Copies `byte` to the output if it comes next in the input, and returns whether it did. */
  #copy(byte: number): boolean {
    if (this.#next() !== byte) return false;
    this.#at++;
    this.#output[this.#end++] = byte;
    return true;
  }

  #isTooLarge(): boolean {
    return this.#end - this.#begin > LIMITS.entryBytes;
  }
}

function isDigit(byte: number): boolean {
  return byte >= ZERO && byte <= ZERO + 9;
}

function isUtf8(bytes: Uint8Array): boolean {
  try {
    strictUtf8.decode(bytes);
    return true;
  } catch {
    return false;
  }
}

const canonicalizer = new Canonicalizer();

/** Returns the canonical form of an entry in UTF-8, or undefined if the entry must take the plain path. */
export function canonicalizeQuickly(utf8: Uint8Array): Uint8Array | undefined {
  return canonicalizer.run(utf8);
}
