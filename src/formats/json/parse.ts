// A JSON reader (RFC 8259) that refuses what JSON.parse would silently change, as RFC 8785 §3.1 requires.
import { type ErrorCode, quote, TreeringError } from '../../errors.js';
import { LIMITS } from './limits.js';
import {
  decodeUtf8,
  describePosition,
  LONE_SURROGATE,
  positionAfter,
  START,
  type TextPosition,
  toUtf8,
} from './text.js';

export type JsonObject = Record<string, unknown>;

/** The offsets of a member in the text. `start` is at the key, or at the value for an array's member. */
export interface MemberSpan {
  start: number;
  valueStart: number;
  end: number;
}

export interface ParseOptions {
  /** Where the text begins in its file, for messages. */
  start?: TextPosition;
  /** The limit on the depth of nested objects and arrays. By default it is that of an entry. */
  nesting?: number;
  /** Converts the text of each number. By default a number becomes a double, as RFC 8785 requires. */
  readNumber?(literal: string): unknown;
  /** Called after each member of an object or an array has been read. */
  onMember?(container: JsonObject | unknown[], key: string | number, value: unknown, span: MemberSpan): void;
}

export function isJsonObject(value: unknown): value is JsonObject {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

export function parseJson(text: string, options: ParseOptions = {}): unknown {
  return new Parser(text, options).document();
}

/** Parses a whole file or body, in any encoding that `toUtf8` accepts. */
export function readJson(input: Uint8Array | string): unknown {
  return parseJson(decodeUtf8(toUtf8(input)));
}

const NUMBER = /-?(?:0|[1-9]\d*)(\.\d+)?([eE][+-]?\d+)?/y;
const ESCAPE = /\\(?:["\\/bfnrt]|u[0-9a-fA-F]{4})/y;
const KEYWORDS: [string, unknown][] = [
  ['true', true],
  ['false', false],
  ['null', null],
];

class Parser {
  readonly #text: string;
  readonly #options: ParseOptions;
  #at = 0;

  constructor(text: string, options: ParseOptions) {
    this.#text = text;
    this.#options = options;
  }

  document(): unknown {
    const value = this.#value(1);
    if (this.#next() !== undefined) throw this.#unexpected('the end of the text');
    return value;
  }

  #value(depth: number): unknown {
    const first = this.#next();
    if (first === '"') return this.#string();
    if (first === '{' || first === '[') {
      const { nesting = LIMITS.nesting } = this.#options;
      if (depth > nesting) throw this.#error('too_deep', `nesting passes the limit of ${nesting} levels`);
      this.#at++;
      return first === '{' ? this.#object(depth) : this.#array(depth);
    }
    const word = KEYWORDS.find(([keyword]) => this.#text.startsWith(keyword, this.#at));
    if (!word) return this.#number();
    this.#at += word[0].length;
    return word[1];
  }

  #object(depth: number): JsonObject {
    // Without a prototype, "__proto__" is a key like any other.
    const object: JsonObject = Object.create(null);
    if (this.#take('}')) return object;
    do {
      if (this.#next() !== '"') throw this.#unexpected('a key in double quotes');
      const keyAt = this.#at;
      const key = this.#string();
      if (key in object) throw this.#error('duplicate_key', `the key ${quote(key)} appears twice in one object`, keyAt);
      if (!this.#take(':')) throw this.#unexpected('":"');
      object[key] = this.#member(object, key, depth, keyAt);
    } while (this.#take(','));
    if (!this.#take('}')) throw this.#unexpected('"," or "}"');
    return object;
  }

  #array(depth: number): unknown[] {
    const array: unknown[] = [];
    if (this.#take(']')) return array;
    do array.push(this.#member(array, array.length, depth));
    while (this.#take(','));
    if (!this.#take(']')) throw this.#unexpected('"," or "]"');
    return array;
  }

  #member(container: JsonObject | unknown[], key: string | number, depth: number, keyAt?: number): unknown {
    this.#next();
    const valueStart = this.#at;
    const value = this.#value(depth + 1);
    this.#options.onMember?.(container, key, value, { start: keyAt ?? valueStart, valueStart, end: this.#at });
    return value;
  }

  #string(): string {
    const start = this.#at++;
    let isEscaped = false;
    for (let character = this.#text[this.#at]; character !== '"'; character = this.#text[this.#at]) {
      if (character === undefined || character < ' ') throw this.#unexpected('a closing quote or an escape');
      if (character === '\\') {
        if (!this.#match(ESCAPE)) throw this.#error('invalid_json', 'a backslash starts no valid escape');
        isEscaped = true;
      } else {
        this.#at++;
      }
    }
    const literal = this.#text.slice(start, ++this.#at);
    const value: string = isEscaped ? JSON.parse(literal) : literal.slice(1, -1);
    const lone = LONE_SURROGATE.exec(value);
    if (lone) throw this.#error('lone_surrogate', `the lone surrogate ${quote(lone[0])} is in the string`, start);
    return value;
  }

  #number(): unknown {
    const start = this.#at;
    const match = this.#match(NUMBER);
    if (!match) throw this.#unexpected('a JSON value');
    const [literal, fraction, exponent] = match;
    const value = Number(literal);
    if (!Number.isFinite(value)) {
      const problem = `the number ${quote(literal)} is too large for a double`;
      throw this.#error('number_out_of_range', problem, start, 'send it as a string');
    }
    if (this.#options.readNumber) return this.#options.readNumber(literal);
    if (fraction !== undefined || exponent !== undefined) return value;
    if (!Number.isSafeInteger(value) && canonicalInteger(value) !== BigInt(literal)) {
      const problem = `the integer ${literal} would change to ${value}`;
      throw this.#error('unsafe_integer', problem, start, 'send it as a string');
    }
    return value;
  }

  /** Skips white space, and returns the character after it. */
  #next(): string | undefined {
    for (; ; this.#at++) {
      const character = this.#text[this.#at];
      if (character !== ' ' && character !== '\n' && character !== '\r' && character !== '\t') return character;
    }
  }

  #take(character: string): boolean {
    if (this.#next() !== character) return false;
    this.#at++;
    return true;
  }

  #match(pattern: RegExp): RegExpExecArray | null {
    pattern.lastIndex = this.#at;
    const match = pattern.exec(this.#text);
    if (match) this.#at = pattern.lastIndex;
    return match;
  }

  #unexpected(expected: string): TreeringError {
    const found = this.#text.codePointAt(this.#at);
    const got = found === undefined ? 'the end of the text' : quote(String.fromCodePoint(found));
    return this.#error('invalid_json', `not JSON: expected ${expected}, got ${got}`);
  }

  #error(code: ErrorCode, problem: string, at = this.#at, advice?: string): TreeringError {
    const position = describePosition(positionAfter(this.#text.slice(0, at), this.#options.start ?? START));
    return new TreeringError(code, `${problem} at ${position}${advice ? `; ${advice}` : ''}`);
  }
}

/** The integer that a large double's canonical text denotes, such as 1500000000000000000000 for "1.5e+21". */
function canonicalInteger(value: number): bigint {
  const [mantissa, exponent = '0'] = String(value).split('e');
  const [whole, fraction = ''] = mantissa.split('.');
  return BigInt(whole + fraction.padEnd(Number(exponent), '0'));
}
