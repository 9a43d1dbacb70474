import { createPublicKey } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { keysOf, readIndexes } from '../../src/formats/rules/indexes.js';
import { MemoryIndex } from '../../src/formats/rules/memory-index.js';
import { verify } from '../../src/verify/index.js';
import { failure, tempFolder } from '../support/logs.js';
import { plainChain, plainIndex, plainKey, plainTrie } from '../support/plain-index.js';
import { PlainLog, plainSigner, without } from '../support/plain-log.js';
import { treering } from '../support/process.js';
import { base64, leafOf } from '../support/reference.js';

const where = { '/name': 'a' };
const releases = (...names) => names.map((name, version) => ({ name, version }));
const registry = (options?) => new PlainLog([['/name'], ['/type']], options).append(...releases('a', 'b', 'a', 'a'));

test('the index in memory has the root of the plain one as it grows, and after it is restored', () => {
  const fields = [['/name'], ['/ids/*']];
  const entries = Array.from({ length: 40 }, (_, i) => ({
    name: i % 7,
    ids: Array.from({ length: i }, (_, n) => n * i),
  }));
  const index = new MemoryIndex();
  for (const [i, entry] of entries.entries()) {
    if (i % 13 < 3) expect(base64(index.root())).toBe(plainIndex(fields, entries.slice(0, i)).root);
    for (const key of keysOf(readIndexes(fields, ''), entry)) index.add(key, i, leafOf(entry));
  }
  // These keys fill more than one block of memory.
  for (let i = 0; i < 5000; i++) index.add(leafOf({ i }), 50, leafOf({}));
  const restored = new MemoryIndex();
  for (const leaves of index.leaves()) restored.restore(leaves);
  expect(restored.root()).toEqual(index.root());
});

describe('the answer to a lookup', () => {
  test('says as of when: the time of its head if it is current, and otherwise that of its notice', async () => {
    const log = registry({ time: 1000 }).notice();
    log.time = 2000;
    expect(await verify(log.lookup(where), { keys: log.keys, where })).toMatchObject({
      kind: 'lookup',
      found: true,
      count: '3',
      entries: [{ leafIndex: '3' }, { leafIndex: '2' }, { leafIndex: '0', entry: { name: 'a', version: 0 } }],
      asOf: { treeSize: '5', timestamp: 2000 },
    });
    log.append({ name: 'a' });
    const verdict = await verify(log.lookup(where), { keys: log.keys, where });
    expect(verdict).toMatchObject({ count: '3', treeSize: '6', asOf: { treeSize: '4', timestamp: 1000 } });
  });

  test('needs the conditions and keys, and conditions fit no other proof', async () => {
    const log = registry().setRules().notice();
    const { keys } = log;
    for (const [proof, options, message] of [
      [log.lookup(where), { keys }, /--where/],
      [log.lookup(where), { root: log.head().rootHash, where }, /--keys/],
      [log.lookup(where), { keys, where, entry: {} }, /takes no entry/],
      [log.proof(0), { keys, where }, /only against the answer to a lookup/],
      [log.page(plainKey(where), 0, 1), { keys, where }, /proves nothing without/],
      [{ ...log.lookup(where), type: undefined }, { keys }, /not a proof/],
    ])
      await expect(verify(proof, options)).rejects.toMatchObject(failure('invalid_argument', message));
    const rules = await verify(log.provedNotice(log.rulesAt), { keys });
    expect(rules).toMatchObject({ kind: 'rules', leafIndex: '4', rules: { indexes: log.fields } });
  });

  test('verifies with a PEM key, which does not stand in for a notice with a false kid', async () => {
    const log = registry().notice();
    const keys = createPublicKey({ key: log.keys.keys[0], format: 'jwk' }).export({ type: 'spki', format: 'pem' });
    expect(await verify(log.lookup(where), { keys, where })).toMatchObject({ found: true });
    log.notice({ header: { kid: 'unseen by auditors' } });
    await expect(verify(log.lookup(where), { keys, where })).rejects.toMatchObject({ step: 'key' });
  });

  test('never counts a notice among the entries', async () => {
    const log = registry().setRules();
    log.notice({ index: plainIndex(log.fields, log.entries) });
    const asked = { '/type': 'treering-notice/v1' };
    await expect(verify(log.lookup(asked), { keys: log.keys, where: asked })).rejects.toThrow('entry 4 is a notice');
  });

  test('is checked by `treering verify`, with its older pages, however deep its entries are', async () => {
    const deep = { name: 'a', deep: JSON.parse(`${'['.repeat(99)}${']'.repeat(99)}`), big: 1e20 };
    const log = registry().append(deep).notice();
    const keys = join(tempFolder(), 'keys.json');
    writeFileSync(keys, JSON.stringify(log.keys));
    const check = (records, condition) =>
      treering(['verify', '-', '--keys', keys, '--where', condition], {
        input: records.map((record) => JSON.stringify(record)).join('\n'),
      });
    const records = [log.lookup(where, { limit: 1 }), log.page(plainKey(where), 1, 3), log.page(plainKey(where), 0, 1)];
    expect(await check(records, '/name=a')).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(/^Verified: found: 4 entries have \/name="a", as of size 6 at \S+\. The index/),
    });
    expect((await check(records.slice(0, 2), '/name=a')).stdout).toContain('Only the newest 3 are shown');
    expect((await check([log.lookup({ '/name': 'z' })], '/name=z')).stdout).toContain('absent: no entry has');
    expect(await check(records, '/name=b')).toMatchObject({ code: 1, stdout: '' });
    expect((await check(records, '/version=1')).stderr).toContain('its indexes are ["/name"], ["/type"]');
  });
});

describe('evidence of a false index', () => {
  const leavesOf = (history) => [{ key: plainKey(where), count: history.length, chain: base64(plainChain(history)) }];

  test.each([
    ['leaves an entry out', { seen: without(2) }],
    ['leaves a key out', { seen: without(1) }],
    ['changes an entry', { seen: (entries) => entries.with(0, { name: 'a', version: 9 }) }],
    ['invents an entry', { seen: (entries) => [...entries, { name: 'c' }] }],
    ['has a root of nothing at all', { claims: { root: base64(Buffer.alloc(32, 7)) } }],
    ['has a chain that cannot be opened', { index: plainTrie(leavesOf([{ leafIndex: 0, entry: {} }])) }],
    ['names other fields', { claims: { fields: [['/version']] } }],
    ['names another size', { claims: { treeSize: '3' } }],
  ])('convicts a log whose index %s', async (_, lie) => {
    const log = registry().notice(lie);
    const verdict = await verify(log.replayEvidence(), { keys: log.keys });
    expect(verdict).toMatchObject({ kind: 'false-index', fault: 'root', leafIndex: '4' });
  });

  test('needs only the first key, if it carries the endorsed ones', async () => {
    const log = registry();
    const first = log.keys;
    log.rotate().notice({ seen: without(0, 2, 3) });
    const evidence = log.omissionEvidence(where, 2);
    await expect(verify(evidence, { keys: first })).rejects.toMatchObject({ step: 'key' });
    expect(await verify({ ...evidence, keys: log.keys }, { keys: first })).toMatchObject({ fault: 'omission' });
    const stranger = registry().notice({ seen: without(2) });
    const framed = { ...stranger.omissionEvidence(where, 2), keys: stranger.keys };
    await expect(verify(framed, { keys: first })).rejects.toMatchObject({ step: 'key' });
  });

  test('never convicts an honest log, whichever entry, page or keys the accuser picks', async () => {
    const log = registry().setRules().rotate();
    log.append(log.signed({ rules: {} }, { signer: plainSigner() }), { name: 'a', type: 'treering-notice/v1' });
    log.notice({ treeSize: 7 }).append({ name: 'a' });
    const newest = { keys: log.keys.keys.slice(1) };
    for (const keys of [log.keys, newest]) {
      const accusations = [log.replayEvidence(), log.replayEvidence().slice(0, 2)];
      for (const asked of [where, { '/type': 'treering-notice/v1' }, { '/version': '1' }]) {
        for (const i of log.entries.keys()) accusations.push(log.omissionEvidence(asked, i, { limit: 1 }));
      }
      for (const evidence of accusations)
        await expect(verify(evidence, { keys })).rejects.toMatchObject({ code: 'verification_failed' });
    }
    const other = new PlainLog(log.fields, { raid: 'other', signer: log.signer }).append({}, { name: 'a', n: 1 });
    const mixed = { ...log.omissionEvidence(where, 0), entry: other.entries[1], proof: other.proof(1) };
    await expect(verify(mixed, { keys: log.keys })).rejects.toMatchObject({ step: 'origin' });
  });

  test('holds for an entry that poses as a notice to escape its name', async () => {
    const log = registry();
    log.append(log.signed({ rules: {}, name: 'a' }, { signer: plainSigner() })).notice({ seen: without(4) });
    for (const evidence of [log.omissionEvidence(where, 4), log.replayEvidence()])
      expect(await verify(evidence, { keys: log.keys })).toMatchObject({ kind: 'false-index' });
  });
});
