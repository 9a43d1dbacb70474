import { expect } from 'vitest';
import { TreeringError } from '../../src/errors.js';
import { isLong, randomFrom, SEED } from './scale.js';

const PIECES = [
  ...'{}[]",:\\/ \n\r\t-+.eE019=_x\0\x7f',
  ...[
    '\\u0000',
    '\\ud800',
    '\\udc00',
    '\\"',
    '\ufeff',
    'é',
    '😀',
    '—',
    '\n\n',
    '"__proto__"',
    '"toJSON"',
    'null',
    'true',
    '[]',
    '{}',
    '""',
  ],
  ...['-0', '1e999', '1e21', '4294967296', '9007199254740993', '18446744073709551615', '18446744073709551616'],
].map((piece) => Buffer.from(piece));
const MAX_CORPUS = 2000;

function mutated(input, corpus, random) {
  const at = random(input.length + 1);
  const span = Math.min(input.length - at, 1 + random(random(4) === 0 ? 80 : 4));
  const [before, middle, after] = [input.subarray(0, at), input.subarray(at, at + span), input.subarray(at + span)];
  const other = corpus[random(corpus.length)];
  const from = random(other.length + 1);
  // A whole string or number, which lets a value change its type.
  const token = /^("[^"]*"|\d+|\[[^\]]*\])/.exec(input.toString('latin1', at))?.[0].length ?? 0;
  const choices = [
    () => [before, middle.map((byte, i) => (i === 0 ? byte ^ (1 << random(8)) : byte)), after],
    () => [before, Buffer.of(random(256)), middle, after],
    () => [before, PIECES[random(PIECES.length)], middle, after],
    () => [before, PIECES[random(PIECES.length)], input.subarray(at + token)],
    () => [before, after],
    () => [before],
    () => [before, ...Array(2 + random(random(8) === 0 ? 120 : 2)).fill(middle), after],
    () => [before, other.subarray(from, from + 1 + random(60)), after],
  ];
  return Buffer.concat(choices[random(choices.length)]()).subarray(0, 20_000);
}

/**
 * Mutates the seeds and feeds them to `parse`, which may refuse only with a TreeringError. An input that gets a new
 * kind of refusal joins the corpus, as do some that are accepted, so that the search goes deeper.
 */
export async function fuzz(seeds, parse, runs) {
  const random = randomFrom(SEED);
  const corpus = seeds.map((seed) => Buffer.from(seed));
  for (const seed of corpus) await parse(seed, random);
  const refusals = new Set();
  for (let run = 0; run < runs * (isLong ? 30 : 1); run++) {
    let input = corpus[random(random(2) === 0 ? seeds.length : corpus.length)];
    for (let i = random(3); i >= 0; i--) input = mutated(input, corpus, random);
    let isNew = random(20) === 0;
    try {
      await parse(input, random);
    } catch (error) {
      if (!(error instanceof TreeringError))
        throw new Error(`${error.message}\nfor the input ${input.toString('base64')}`, { cause: error });
      const kind = error.code + error.message.replace(/".*"|[\d]+/gs, '').slice(0, 50);
      isNew = !refusals.has(kind);
      refusals.add(kind);
    }
    if (isNew && corpus.length < MAX_CORPUS) corpus.push(input);
  }
  expect(refusals.size).toBeGreaterThan(0);
}
