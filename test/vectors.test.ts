import { readFileSync } from 'node:fs';
import canonicalize from 'canonicalize';
import { compactVerify, createLocalJWKSet } from 'jose';
import { expect, test } from 'vitest';
import { canonicalEntry } from '../src/formats/json/entry.js';
import { verify } from '../src/verify/index.js';
import { text } from './support/logs.js';
import { plainIndex, plainKey, plainLeaves, plainTrie } from './support/plain-index.js';
import { ROOT } from './support/process.js';
import { hex, leaf, node, treeOf } from './support/reference.js';

const vectors = (name) => JSON.parse(readFileSync(`${ROOT}vectors/${name}.json`, 'utf8'));
const { accepted, refused } = vectors('entries');
const tree = treeOf(accepted.map(({ input }) => JSON.parse(input)));

test('the published entries, roots and proofs are those of the reference', () => {
  for (const { input, canonical, canonicalHex, leafHash } of accepted) {
    const expected = canonicalize(JSON.parse(input));
    expect([canonical, canonicalHex, leafHash]).toEqual([expected, hex(expected), hex(leaf(expected))]);
    expect(text(canonicalEntry(input))).toBe(expected);
  }
  for (const { input, code } of refused) expect(() => canonicalEntry(input)).toThrow(expect.objectContaining({ code }));
  for (const { treeSize, ...spellings } of vectors('roots')) {
    for (const [encoding, root] of Object.entries(spellings)) expect(root).toBe(tree.root(treeSize).toString(encoding));
  }
  const [{ all }, consistency] = [vectors('inclusion'), vectors('consistency')];
  expect([all.length, consistency.length]).toEqual([28, 36]);
  for (const proof of all) expect(proof).toEqual(tree.inclusionProof(proof.leafIndex, proof.treeSize));
  for (const proof of consistency) expect(proof).toEqual(tree.consistencyProof(proof.oldTreeSize, proof.newTreeSize));
});

test('the worked proof leads step by step from its entry to the root', () => {
  const { entry, steps, proof } = vectors('inclusion').worked;
  let hash = leaf(entry);
  for (const [i, step] of steps.entries()) {
    const sibling = Buffer.from(proof.path[i], 'base64');
    const [left, right] = step.siblingIs === 'left' ? [sibling, hash] : [hash, sibling];
    hash = node(left, right);
    expect(step).toMatchObject({ left: hex(left), right: hex(right), parent: hex(hash) });
  }
  expect(hash).toEqual(tree.root(7));
});

test('the signed head verifies, with jose and with our verifier', async () => {
  const { keys, header, payload, head, proof } = vectors('signed-head');
  const opened = await compactVerify(head.rootSignature, createLocalJWKSet(keys));
  expect([opened.protectedHeader, JSON.parse(text(opened.payload))]).toEqual([header, payload]);
  expect(await verify(proof, { keys, root: tree.root(7) })).toMatchObject({ leafIndex: '4' });
});

test('the published lookups are those of the plain implementation, and they verify', async () => {
  const { keys, entries, leaves, lookups, paged, emptyTrie, evidence } = vectors('lookup');
  const { fields, root } = entries.at(-1).index;
  const index = plainIndex(fields, entries.slice(0, -1), { raid: 'test-vectors', ...keys });
  expect(root).toBe(index.root);
  expect(leaves).toMatchObject(plainLeaves(index.histories));
  for (const { hash, ...leaf } of leaves) expect(hash).toBe(plainTrie([leaf]).root);
  for (const { where, answer } of lookups) {
    expect(answer).toMatchObject(index.prove(plainKey(where)));
    const history = (index.histories.get(plainKey(where)) ?? []).toReversed();
    const expected = history.map(({ leafIndex, entry }) => ({ leafIndex: String(leafIndex), entry }));
    expect((await verify(answer, { keys, where })).entries).toEqual(expected);
  }
  expect((await verify([paged.answer, paged.olderPage], { keys, where: paged.where })).entries).toHaveLength(3);
  expect(await verify(emptyTrie.answer, { keys, where: emptyTrie.where })).toMatchObject({ found: false });
  for (const { fault, proof } of evidence) expect(await verify(proof, { keys })).toMatchObject({ fault });
});

test.each([...vectors('must-fail'), ...vectors('lookup-must-fail')])(
  '$name fails at $step',
  async ({ proof, given, step }) => {
    await expect(verify(proof, given)).rejects.toMatchObject({ step });
  },
);
