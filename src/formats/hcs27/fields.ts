import { quote, VerificationError } from '../../errors.js';
import { isJsonObject, type JsonObject } from '../json/parse.js';
import { fromBase64, fromDecimal, fromHex, MAX_PATH } from './encoding.js';

/** Reads the fields of an untrusted JSON object. A wrong field throws an error of the `format` step that names it. */
export class Fields {
  readonly #object: JsonObject;
  readonly #prefix: string;

  /** In error messages, `what` names the object, and `prefix` goes before each field's name. */
  constructor(value: unknown, what: string, prefix = '') {
    if (!isJsonObject(value)) throw new VerificationError('format', `${what} must be an object, got ${quote(value)}`);
    this.#object = value;
    this.#prefix = prefix;
  }

  /** Reads a field with `parse`, which returns undefined for a wrong value. `expected` describes a right one. */
  read<T>(name: string, expected: string, parse: (value: unknown) => T | undefined): T {
    const value = this.#object[name];
    const result = parse(value);
    if (result !== undefined) return result;
    const lookalike = Object.keys(this.#object).find((key) => key !== name && key.toLowerCase() === name.toLowerCase());
    const hint = value === undefined && lookalike ? ` (${quote(lookalike)} is not its HCS-27 spelling)` : '';
    const got = typeof value === 'number' ? `the number ${value}` : quote(value);
    throw new VerificationError('format', `${this.#prefix}${name} must be ${expected}, got ${got}${hint}`);
  }

  text(name: string): string {
    return this.read(name, 'a string', ifText(String));
  }

  optionalText(name: string): string | undefined {
    return this.#object[name] === undefined ? undefined : this.text(name);
  }

  object(name: string): Fields {
    const value = this.read(name, 'an object', (given) => (isJsonObject(given) ? given : undefined));
    return new Fields(value, name, `${this.#prefix}${name}.`);
  }

  optionalObject(name: string): Fields | undefined {
    return this.#object[name] === undefined ? undefined : this.object(name);
  }

  integer(name: string): number {
    return this.read(name, 'a JSON integer from 0', (value) =>
      Number.isSafeInteger(value) && (value as number) >= 0 ? (value as number) : undefined,
    );
  }

  side(name: string): 'left' | 'right' {
    return this.read(name, '"left" or "right"', (value) => (value === 'left' || value === 'right' ? value : undefined));
  }

  constant(name: string, wanted: string | number): void {
    this.read(name, quote(wanted), (value) => (value === wanted ? value : undefined));
  }

  size(name: string): bigint {
    return this.read(name, 'a canonical decimal string below 2^64', ifText(fromDecimal));
  }

  hexHash(name: string): Uint8Array {
    return this.read(name, '32 bytes in lower-case hex', ifText(fromHex));
  }

  base64Hash(name: string): Uint8Array {
    return this.read(name, '32 bytes in padded standard base64', ifText(fromBase64));
  }

  list(name: string, limit: number): unknown[] {
    const expected = `an array of at most ${limit} items`;
    return this.read(name, expected, (value) => (Array.isArray(value) && value.length <= limit ? value : undefined));
  }

  path(name: string): Uint8Array[] {
    return this.list(name, MAX_PATH).map((item, step) => {
      const hash = ifText(fromBase64)(item);
      if (hash) return hash;
      const problem = `must be 32 bytes in padded standard base64, got ${quote(item)}`;
      throw new VerificationError('format', `${this.#prefix}${name}[${step}] ${problem}`);
    });
  }
}

function ifText<T>(parse: (text: string) => T | undefined): (value: unknown) => T | undefined {
  return (value) => (typeof value === 'string' ? parse(value) : undefined);
}
