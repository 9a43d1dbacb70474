import canonicalize from 'canonicalize';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { printable } from '../../src/errors.js';
import { canonicalEntry, canonicalizePlainly } from '../../src/formats/json/entry.js';
import { canonicalizeQuickly } from '../../src/formats/json/quick.js';
import { canonicalRecord, RecordSplitter } from '../../src/formats/json/records.js';
import { ACCEPTED, REFUSED } from '../support/entry-cases.js';
import { failure, text } from '../support/logs.js';

const SEEDED = { seed: 8785, numRuns: 2000 };
const refusal = (code, message) => expect.objectContaining(failure(code, message));

const objectsOf = (string) =>
  fc.letrec((tie) => ({
    value: fc.oneof(
      { maxDepth: 4 },
      fc.oneof(
        string,
        fc.integer(),
        fc.double({ noNaN: true, noDefaultInfinity: true }),
        fc.boolean(),
        fc.constant(null),
      ),
      fc.array(tie('value'), { maxLength: 4 }),
      tie('object'),
    ),
    object: fc.dictionary(string, tie('value'), { maxKeys: 6 }),
  })).object;
const anyObject = objectsOf(
  fc.oneof(fc.string(), fc.string({ unit: 'binary' }), fc.constantFrom('__proto__', 'toJSON')),
);
const indent = fc.constantFrom(0, 2, '\t');

function split(bytes, chunkSize = bytes.length) {
  const splitter = new RecordSplitter();
  const records = [];
  for (let at = 0; at < bytes.length; at += chunkSize)
    records.push(...splitter.push(bytes.subarray(at, at + chunkSize), false));
  return [...records, ...splitter.push(new Uint8Array(0), true)].map((record) => text(canonicalRecord(record)));
}

describe('an entry', () => {
  test.each(ACCEPTED)('may have %s', (_name, input, canonical) => {
    expect(text(canonicalEntry(Buffer.from(input)))).toBe(canonical);
    expect(split(Buffer.from(input), 1)).toEqual([canonical]);
  });

  test.each(REFUSED)('is refused for %s', (_name, input, code, message) => {
    expect(() => canonicalEntry(Buffer.from(input))).toThrow(refusal(code, message));
    expect(() => split(Buffer.from(input), 3)).toThrow(refusal(code, message));
  });

  test('has the bytes that the canonicalize package gives, from its value, its text or its own canonical form', () => {
    fc.assert(
      fc.property(anyObject, indent, (value, space) => {
        const expected = canonicalize(value);
        for (const given of [value, JSON.stringify(value, null, space), expected]) {
          expect(text(canonicalEntry(given))).toBe(expected);
        }
      }),
      SEEDED,
    );
  });

  test.each([
    [{ a: { 'b/c': undefined } }, 'invalid_json', /Undefined, at "\/a\/b~1c"/],
    [{ a: [Number.NaN] }, 'number_out_of_range', /NaN, at "\/a\/0"/],
    [{ a: new Map([[1, 2]]) }, 'invalid_json', /Map/],
    [{ a: 1n }, 'invalid_json', /BigInt/],
    [{ a: new Array(1) }, 'invalid_json', /Undefined/],
    [{ a: new Date(Number.NaN) }, 'invalid_json', /Date/],
    [{ '\ud800': 1 }, 'lone_surrogate', /lone surrogate/],
    [[1], 'not_an_object', /an array/],
    [null, 'not_an_object', /null/],
  ])('given as the value %o is refused, since it would change', (value, code, message) => {
    expect(() => canonicalEntry(value)).toThrow(refusal(code, message));
  });

  test('given as a value may hold a Date, but not itself', () => {
    expect(text(canonicalEntry({ at: new Date(0) }))).toBe('{"at":"1970-01-01T00:00:00.000Z"}');
    const loop = { next: {} };
    loop.next = loop;
    expect(() => canonicalEntry(loop)).toThrow(refusal('too_deep', /100/));
  });
});

describe('the fast path', () => {
  test('takes ordinary entries, and agrees with the package', () => {
    const ordinary = objectsOf(fc.string({ unit: fc.constantFrom(...'ab !#1') }));
    fc.assert(
      fc.property(ordinary, indent, (value, space) => {
        const json = JSON.stringify(value, null, space);
        fc.pre(!/\d{16}/.test(json));
        expect(text(canonicalizeQuickly(Buffer.from(json)))).toBe(canonicalize(value));
      }),
      SEEDED,
    );
  });

  test('never accepts a damaged text that the plain path reads otherwise', () => {
    const byte = fc.oneof(fc.nat(255), fc.constantFrom(...Buffer.from('{}[]",:\\-+.eE01 a')));
    let taken = 0;
    // Making an object costs far more than reading it, so each one is damaged in ten ways.
    const damages = fc.array(fc.tuple(fc.nat(), byte, fc.nat(1)), { minLength: 10, maxLength: 10 });
    fc.assert(
      fc.property(objectsOf(fc.constantFrom('a', 'b', 'ab', '')), damages, (value, tenDamages) => {
        for (const [at, inserted, removed] of tenDamages) {
          const bytes = [...Buffer.from(JSON.stringify(value))];
          bytes.splice(at % bytes.length, removed, inserted);
          const quick = canonicalizeQuickly(Buffer.from(bytes));
          if (!quick) continue;
          taken++;
          expect(text(quick)).toBe(text(canonicalizePlainly(Buffer.from(bytes))));
        }
      }),
      { ...SEEDED, numRuns: 1000 },
    );
    expect(taken).toBeGreaterThan(300);
  });

  test('leaves earlier results alone as it fills one slab after another', () => {
    const values = Array.from({ length: 100 }, (_, i) => ({ z: String(i).repeat(30_000), a: i }));
    const results = values.map((value) => canonicalizeQuickly(Buffer.from(JSON.stringify(value))));
    expect(results.map(text)).toEqual(values.map((value) => canonicalize(value)));
  });
});

describe('a stream of records', () => {
  test('gives the same entries in any layout and encoding, however it is cut', () => {
    const layouts = [
      (values, space) => JSON.stringify(values, null, space),
      (values) => values.map((value) => `${JSON.stringify(value)}\r\n\r\n`).join(''),
      (values, space) => values.map((value) => JSON.stringify(value, null, space)).join('\n'),
    ];
    fc.assert(
      fc.property(
        fc.array(anyObject, { minLength: 1, maxLength: 4 }),
        fc.constantFrom(...layouts),
        indent,
        fc.constantFrom('utf8', 'utf16le'),
        fc.integer({ min: 1, max: 50 }),
        (values, layout, space, encoding, chunkSize) => {
          const bytes = Buffer.from(`\ufeff${layout(values, space)}`, encoding);
          expect(split(bytes, chunkSize)).toEqual(values.map((value) => canonicalize(value)));
        },
      ),
      { ...SEEDED, numRuns: 500 },
    );
  });

  test.each([
    ['{"a":1}\n{"a":"open}\n{"a":3}\n', 'invalid_json', /entry 2 .*line 2, column 12/],
    ['{"a":1}\n{"a":2\n{"a":3}\n', 'invalid_json', /entry 2 \(from line 2.*line 3, column 1/],
    ['[{"é":1}, {"b":1,"b":2}]', 'duplicate_key', /entry 2 .*line 1, column 18/],
    ['[{"a":1},2]', 'not_an_object', /entry 2 .*column 10/],
    ['[{"a":1},]', 'invalid_json', /expected an object, got "]"/],
    ['[{"a":1}', 'invalid_json', /the end of the text/],
    ['[{"a":1}{"a":2}]', 'invalid_json', /expected "," or "]"/],
    ['[{"a":1}] {}', 'invalid_json', /expected the end/],
    [`{}\n{"a":${' '.repeat(1 << 20)}1}`, 'entry_too_large', /entry 2 .*1048576/],
  ])('names the place of mistake %#', (input, code, message) => {
    expect(() => split(Buffer.from(input))).toThrow(refusal(code, message));
  });
});

test('text from outside cannot steer a terminal, and JSON keeps its value', () => {
  const value = '\x1b[2J\x9b\u202e\u{e0001}é';
  expect(printable(value)).toBe('\\u001b[2J\\u009b\\u202e\\udb40\\udc01é');
  expect(JSON.parse(printable(JSON.stringify(value)))).toBe(value);
});
