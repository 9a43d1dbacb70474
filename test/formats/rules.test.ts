import { createHash } from 'node:crypto';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { importKeys } from '../../src/formats/hcs27/keys.js';
import { canonicalEntry } from '../../src/formats/json/entry.js';
import { checkKeyLimit, keysOf, parseEntry, readIndexes } from '../../src/formats/rules/indexes.js';
import { isNotice, keysOfEntries, signNotice } from '../../src/formats/rules/notice.js';
import { checkIndexed, readQuestion } from '../../src/formats/rules/question.js';
import { MAX_RULES_BYTES, readRules } from '../../src/formats/rules/rules.js';
import {
  EMPTY_CHAIN,
  extendChain,
  firstDifferingBit,
  hashTrieLeaf,
  hashTrieNode,
} from '../../src/formats/rules/trie.js';
import { logKeyOf } from '../../src/log/keys/keyring.js';
import { generateKey, signerOf } from '../../src/log/keys/signer.js';
import { plainCanonical, plainChain, plainIsNotice, plainKey, plainKeys, plainTrie } from '../support/plain-index.js';

const hex = (bytes) => Buffer.from(bytes).toString('hex');
const base64 = (bytes) => Buffer.from(bytes).toString('base64');
const indexesOf = (fields) => readIndexes(fields, '/indexes');

async function newKey(raid) {
  const { publicKey, sign } = signerOf(generateKey());
  const jwk = await logKeyOf(publicKey);
  return { jwk, kid: jwk.kid, raid, sign };
}

describe('rules', () => {
  test.each([
    ['[]', /must be a JSON object/],
    ['{"indexes": [], "indexes": []}', /line 1/],
    ['{"index": []}', /"index" is unknown/],
    ['{"owners": {}}', /at \/owners: expected a list/],
    ['{"schema": []}', /at \/schema: expected a JSON Schema/],
    ['{"indexes": null}', /at \/indexes: expected a list/],
    ['{"indexes": ["/name"]}', /at \/indexes\/0: an index is a list/],
    ['{"indexes": [["/a"], []]}', /at \/indexes\/1: .* 1 to 4 fields, got 0/],
    ['{"indexes": [["/a", "/b", "/c", "/d", "/e"]]}', /got 5/],
    ['{"indexes": [["/a", "name"]]}', /at \/indexes\/0\/1: .* JSON Pointer/],
    ['{"indexes": [["/a", 1]]}', /at \/indexes\/0\/1: .* JSON Pointer/],
    ['{"indexes": [["/a", "/a"]]}', /at \/indexes\/0\/1: .* twice/],
    ['{"indexes": [["/a/*", "/b/*"]]}', /at most one field/],
    ['{"indexes": [["/a", "/b"], ["/b", "/a"]]}', /at \/indexes\/1: .* same fields as \/indexes\/0/],
    [{ indexes: Array.from({ length: 17 }, (_, i) => [`/${i}`]) }, /17 indexes, and the limit is 16/],
    [{ indexes: [[`/${'x'.repeat(70_000)}`]] }, /limit of 64,000/],
  ])('bad rules are refused: case %#', (rules, message) => {
    expect(() => readRules(rules)).toThrow(message);
  });

  test('the largest rules fit in both kinds of notice', async () => {
    const { json, canonical } = readRules({ indexes: [['/'.padEnd(MAX_RULES_BYTES - 18, 'x')]] });
    expect(canonical.length).toBe(MAX_RULES_BYTES);
    const key = await newKey(crypto.randomUUID());
    const index = { fields: json.indexes, treeSize: String(2 ** 53), root: base64(EMPTY_CHAIN), timestamp: 2 ** 40 };
    for (const content of [{ rules: json }, { index }])
      expect((await signNotice(content, 2 ** 53, key)).length).toBeLessThanOrEqual(65_535);
  });
});

describe('keys', () => {
  test('are those of the plain implementation', () => {
    const fields = [
      ['/a'],
      ['/b', '/a'],
      ['/a/*'],
      ['/b/*/a', '/*~1'],
      ['/*/*'],
      ['/a/0'],
      ['/a/length'],
      ['/__proto__'],
    ];
    const name = fc.constantFrom('a', 'b', '*', '*/', '0', 'length', '__proto__');
    const scalar = fc.oneof(
      fc.constantFrom(1, '1', 1e21, 0.5, true, null, ''),
      fc.constantFrom('é', '😀', '"\n', '\u2028'),
    );
    const { object } = fc.letrec((tie) => ({
      value: fc.oneof({ maxDepth: 4 }, scalar, fc.array(tie('value'), { maxLength: 4 }), tie('object')),
      object: fc.dictionary(name, tie('value')),
    }));
    fc.assert(
      fc.property(object, (value) => {
        const entry = JSON.parse(JSON.stringify(value));
        expect(keysOf(indexesOf(fields), entry).map(hex).sort()).toEqual(plainKeys(fields, entry).sort());
      }),
      { numRuns: 150 },
    );
  });

  test('a question has one key however it is written', () => {
    const expected = createHash('sha256').update('{"/name":"a=b","/version":"1"}').digest('hex');
    expect(hex(readQuestion(['/version=1', '/name=a=b']).key)).toBe(expected);
    expect(hex(readQuestion({ '/version': 1, '/name': 'a=b' }).key)).toBe(expected);
    for (const where of [[], {}, ['/a=1', '/a=2'], { '/a': null }, { name: 'x' }, 7])
      expect(() => readQuestion(where)).toThrow(expect.objectContaining({ code: 'invalid_argument' }));
  });

  test('a question that no index fits gets the list of indexes', () => {
    const indexes = indexesOf([['/name', '/version']]);
    expect(() => checkIndexed(readQuestion('/name=a'), indexes)).toThrow('its indexes are ["/name", "/version"]');
  });

  test('the limit refuses a new entry, and never drops a key of an old one', () => {
    const indexes = indexesOf([['/ids/*']]);
    const withIds = (length) => ({ ids: Array.from({ length }, (_, i) => i) });
    checkKeyLimit(indexes, canonicalEntry(withIds(4096)));
    expect(() => checkKeyLimit(indexes, canonicalEntry(withIds(4097)))).toThrow(/4,097 keys/);
    expect(keysOf(indexes, withIds(12_000))).toHaveLength(12_000);
  });
});

test.each([0, 7, 127, 128, 255])('two keys that part at bit %i hash as in the plain implementation', (bit) => {
  const history = [{ leafIndex: 2 ** 40 + 5, entry: {} }];
  const chain = extendChain(EMPTY_CHAIN, 2 ** 40 + 5, createHash('sha256').update('\0{}').digest());
  expect(hex(chain)).toBe(hex(plainChain(history)));
  const keys = [0n, 1n << BigInt(255 - bit)].map((n) => Buffer.from(n.toString(16).padStart(64, '0'), 'hex'));
  expect(firstDifferingBit(keys[0], keys[1])).toBe(bit);
  const root = hashTrieNode(bit, hashTrieLeaf(keys[0], 1, chain), hashTrieLeaf(keys[1], 1n, chain));
  expect(base64(root)).toBe(plainTrie(keys.map((key) => ({ key: hex(key), count: 1, chain: base64(chain) }))).root);
});

test('a notice is one only in its own log and place, under any key that the log has had', async () => {
  const [retired, current, stranger] = await Promise.all([newKey('ours'), newKey('ours'), newKey('ours')]);
  const jwks = { keys: [retired.jwk, current.jwk] };
  const log = { raid: 'ours', keys: await importKeys(jwks) };
  const sign = async (key, at = 5) => parseEntry(await signNotice({ rules: {} }, at, key));
  const genuine = await sign(current);
  const cases = [
    [genuine, true],
    [await sign(retired), true],
    [await sign(current, 4), false],
    [await sign(stranger), false],
    [await sign({ ...stranger, kid: current.kid }), false],
    [await sign({ ...current, kid: 'other' }), false],
    [await sign({ ...current, raid: 'theirs' }), false],
    [{ ...genuine, name: 'added' }, false],
    [{ ...genuine, signature: 5 }, false],
    [{ ...genuine, signature: 'a..b' }, false],
  ];
  for (const [entry, expected] of cases) {
    expect(await isNotice(entry, 5, log)).toBe(expected);
    expect(plainIsNotice(entry, 5, { raid: 'ours', ...jwks })).toBe(expected);
    const [keys] = await keysOfEntries(indexesOf([['/type']]), [Buffer.from(plainCanonical(entry))], 5, log);
    expect(keys.map(hex)).toEqual(expected ? [] : [plainKey({ '/type': 'treering-notice/v1' })]);
  }
});
