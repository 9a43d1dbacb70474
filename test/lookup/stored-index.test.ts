import { expect, test } from 'vitest';
import { hashLeaf } from '../../src/formats/merkle/hash.js';
import { readIndexes } from '../../src/formats/rules/indexes.js';
import { IndexFile, openIndexDatabase } from '../../src/log/lookup/index-file.js';
import { StoredIndex } from '../../src/log/lookup/stored-index.js';
import { Trie } from '../../src/log/lookup/trie.js';
import { pack } from '../../src/store/store.js';
import { RULES, releases } from '../support/lookups.js';
import { plainCanonical, plainChain, plainIndex, plainKey, plainTrie } from '../support/plain-index.js';

const base64 = (bytes) => Buffer.from(bytes).toString('base64');
const bytesOf = (entry) => Buffer.from(plainCanonical(entry));
const EVERYTHING = { after: 0, count: Number.POSITIVE_INFINITY, limit: 10_000 };

function add(index, entries, start) {
  const bytes = entries.map(bytesOf);
  const run = { start, entries: pack(bytes), leafHashes: pack(bytes.map(hashLeaf)).bytes };
  index.add(readIndexes(RULES.indexes, ''), run);
}

function round(index, entries, start) {
  add(index, entries, start);
  while (index.merge() < 1);
  return base64(index.root());
}

test('rounds of any size, kept or discarded, give the root, the paths and the entries of the plain implementation', () => {
  const database = openIndexDatabase(':memory:');
  // One name has more entries than a partition's buffer holds.
  const entries = releases(2400, 300).map((entry, i) => (i % 2 ? entry : { name: 'busy', i }));
  let size = 0;
  for (const next of [0, 1, 2, 40, 41, 2300, 2400]) {
    const index = new StoredIndex(database);
    index.resume();
    round(index, releases(50, 7, 9000), size);
    index.discard();
    expect(round(index, entries.slice(size, next), size)).toBe(plainIndex(RULES.indexes, entries.slice(0, next)).root);
    index.keep(next);
    size = next;
  }
  const index = new StoredIndex(database);
  expect(index.resume()).toBe(2400);
  const plain = plainIndex(RULES.indexes, entries);
  for (const name of ['busy', 'pkg-1', 'pkg-2', 'pkg-299']) {
    const key = plainKey({ '/name': name });
    const { leaf, path, entries: found } = index.find(Buffer.from(key, 'hex'), EVERYTHING);
    expect({ leaf: { ...leaf, count: String(leaf.count) }, path }).toEqual(plain.prove(key));
    expect(found?.leafIndexes).toEqual(plain.histories.get(key)?.map(({ leafIndex }) => leafIndex));
  }
});

test('keys that share all but their last bits make a trie of the greatest depth', () => {
  const file = new IndexFile(openIndexDatabase(':memory:'));
  const keys = Array.from({ length: 257 }, (_, bit) =>
    ((1n << 256n) - (1n << BigInt(bit))).toString(16).padStart(64, '0'),
  );
  let top = new Trie(file, undefined).save();
  for (const half of [0, 1]) {
    const trie = new Trie(file, top);
    for (const [i, key] of keys.entries())
      if (i % 2 === half) trie.add(Buffer.from(key, 'hex'), i, hashLeaf(bytesOf({})));
    top = trie.save();
  }
  const chainOf = (leafIndex) => base64(plainChain([{ leafIndex, entry: {} }]));
  expect(base64(top.subarray(0, 32))).toBe(
    plainTrie(keys.map((key, i) => ({ key, count: '1', chain: chainOf(i) }))).root,
  );
});

test('a flipped bit anywhere in the trie is noticed, and never gives a wrong root', () => {
  const database = openIndexDatabase(':memory:');
  const index = new StoredIndex(database);
  round(index, releases(60, 2), 0);
  index.keep(60);
  const fingerprint = index.fingerprint();
  const right = round(index, releases(20, 2, 60), 60);
  index.discard();
  const outcome = (work) => {
    try {
      return work();
    } catch {
      return 'noticed';
    } finally {
      index.discard();
    }
  };
  const { id, bytes } = database.prepare('SELECT * FROM pages').get();
  const put = database.prepare('UPDATE pages SET bytes = ? WHERE id = ?');
  const roots = new Set();
  for (let at = 0; at < bytes.length; at += 11) {
    put.run(
      bytes.map((byte, i) => (i === at ? byte ^ (1 << (at % 8)) : byte)),
      id,
    );
    expect(
      outcome(() => index.fingerprint()),
      `byte ${at}`,
    ).not.toBe(fingerprint);
    roots.add(outcome(() => round(index, releases(20, 2, 60), 60)));
  }
  expect(roots).toEqual(new Set(['noticed', right]));
});

test('postings that change while they wait in the file are noticed', () => {
  const database = openIndexDatabase(':memory:');
  const index = new StoredIndex(database);
  add(
    index,
    Array.from({ length: 1100 }, (_, i) => ({ name: 'busy', i })),
    0,
  );
  expect(database.prepare('UPDATE postings SET bytes = zeroblob(length(bytes))').run().changes).toBe(1);
  expect(() => index.merge()).toThrow(/postings has changed/);
});
