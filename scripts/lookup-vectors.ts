// Makes the vectors of lookups: one honest log with an index, and the lies that a verifier must refuse.
import { toBase64, toHex } from '../src/formats/hcs27/encoding.js';
import { signHead } from '../src/formats/hcs27/head.js';
import type { Sign } from '../src/formats/hcs27/jws.js';
import type { Jwks } from '../src/formats/hcs27/keys.js';
import { type InclusionProof, inclusionProofUnder } from '../src/formats/hcs27/proofs.js';
import { canonicalEntry } from '../src/formats/json/entry.js';
import { decodeUtf8 } from '../src/formats/json/text.js';
import { hashLeaf } from '../src/formats/merkle/hash.js';
import { keysOf, parseEntry, readIndexes } from '../src/formats/rules/indexes.js';
import { LOOKUP, LOOKUP_PAGE, type LookupAnswer, type LookupEntry } from '../src/formats/rules/lookup.js';
import { type IndexNotice, type IndexStatement, signNotice } from '../src/formats/rules/notice.js';
import { readQuestion, type Where } from '../src/formats/rules/question.js';
import { bitOf, EMPTY_CHAIN, EMPTY_TRIE, extendChain, hashTrieLeaf, hashTrieNode } from '../src/formats/rules/trie.js';
import { type TileSource, Tree } from '../src/log/tree/tree.js';
import { ENTRY_RUN, INDEX_EVIDENCE, OMISSION_EVIDENCE } from '../src/verify/false-index.js';

interface Issuer {
  kid: string;
  raid: string;
  origin: string;
  timestamp: number;
  sign: Sign;
}

/** Each key in hex, with the indexes of its entries, oldest first. */
type Histories = Map<string, number[]>;

const FIELDS = [['/name'], ['/name', '/version'], ['/subject/*/digest/sha256'], ['/type']];
const RULES_AT = 2;
const LEFT_PAD = { '/name': 'left-pad' };
const ABSENT = { '/name': 'right-pad' };
const keyOf = (where: Where): string => toHex(readQuestion(where).key);
const bytesOf = (hex: string): Uint8Array => Buffer.from(hex, 'hex');

async function entriesOf(issuer: Issuer): Promise<Uint8Array[]> {
  const digests = ['aa', 'bb', 'aa'].map((sha256) => ({ digest: { sha256 } }));
  const rules = await signNotice({ rules: { indexes: FIELDS } }, RULES_AT, issuer);
  return [
    { name: 'left-pad', version: '1.0.0' },
    { name: 'is-odd', version: 1 },
    rules,
    { name: 'left-pad', version: '1.3.0' },
    { subject: digests },
    { name: ['left-pad'], version: null },
    // A lookalike: the signature is a real one, but of the notice at another index.
    { ...(parseEntry(rules) as object), leafIndex: '6' },
    { name: 'é😀', version: true },
    { name: 'left-pad', version: '2.0.0' },
  ].map(canonicalEntry);
}

function historiesOf(entries: Uint8Array[]): Histories {
  const histories: Histories = new Map();
  for (const [i, entry] of entries.entries()) {
    if (i === RULES_AT) continue;
    for (const key of keysOf(readIndexes(FIELDS, ''), parseEntry(entry)).map((bytes) => toHex(bytes)))
      histories.set(key, [...(histories.get(key) ?? []), i]);
  }
  return histories;
}

interface Lie {
  /** Replaces the history of `LEFT_PAD`. */
  history?: number[];
  /** Is added to each leaf's count. */
  surplus?: number;
  statement?: Partial<IndexStatement>;
  notice?: Partial<Issuer> & { leafIndex?: number };
}

/** A log of `entries` and one index notice, which is true unless `lie` says otherwise. */
async function logOf(entries: Uint8Array[], issuer: Issuer, lie: Lie = {}) {
  const histories = historiesOf(entries);
  if (lie.history) histories.set(keyOf(LEFT_PAD), lie.history);
  const chainOf = (history: number[]): Uint8Array =>
    history.reduce((chain, i) => extendChain(chain, i, hashLeaf(entries[i])), EMPTY_CHAIN);

  /** The hash of the trie of `keys`, and the leaf and the path that `wanted` leads to. */
  function walk(keys: string[], wanted: string, bit = 0): Pick<LookupAnswer, 'leaf' | 'path'> & { hash: Uint8Array } {
    if (keys.length === 0) return { hash: EMPTY_TRIE, leaf: null, path: [] };
    if (keys.length === 1) {
      const history = histories.get(keys[0]) as number[];
      const [count, chain] = [history.length + (lie.surplus ?? 0), chainOf(history)];
      const leaf = { key: keys[0], count: String(count), chain: toBase64(chain) };
      return { hash: hashTrieLeaf(bytesOf(keys[0]), count, chain), leaf, path: [] };
    }
    const sides = [0, 1].map((side) => keys.filter((key) => bitOf(bytesOf(key), bit) === side));
    if (sides.some(({ length }) => length === 0)) return walk(keys, wanted, bit + 1);
    const [left, right] = sides.map((side) => walk(side, wanted, bit + 1));
    const [{ leaf, path }, sibling] = bitOf(bytesOf(wanted), bit) === 0 ? [left, right] : [right, left];
    const hash = hashTrieNode(bit, left.hash, right.hash);
    return { hash, leaf, path: [...path, { bit, hash: toBase64(sibling.hash) }] };
  }

  const at = entries.length;
  const root = toBase64(walk([...histories.keys()], keyOf(ABSENT)).hash);
  const index = { fields: FIELDS, treeSize: String(at), root, timestamp: issuer.timestamp, ...lie.statement };
  const all = [...entries, await signNotice({ index }, lie.notice?.leafIndex ?? at, { ...issuer, ...lie.notice })];
  const { tree } = (await Tree.load({} as TileSource, 0)).extend(all.map(hashLeaf));
  const rootHash = toBase64(tree.root);
  const rootSignature = await signHead({ ...issuer, treeSize: all.length, rootHash }, issuer.sign);
  const head = { treeSize: String(all.length), rootHash, rootSignature, treeVersion: 1 };
  const proofs: InclusionProof[] = [];
  for (const [i, entry] of all.entries())
    proofs.push(inclusionProofUnder(head, toHex(hashLeaf(entry)), String(i), (await tree.inclusion(i)).path));
  const parsed = all.map(parseEntry) as LookupEntry['entry'][];
  const proved = { notice: parsed[at] as unknown as IndexNotice, noticeProof: proofs[at] };

  const page = (key: string, from: number, to?: number) => ({
    entries: (histories.get(key) ?? [])
      .slice(from, to)
      .map((i) => ({ leafIndex: String(i), entry: parsed[i], path: proofs[i].path }))
      .reverse(),
    earlier: toBase64(chainOf(histories.get(key)?.slice(0, from) ?? [])),
  });
  const lookup = (where: Where, from = 0): LookupAnswer => {
    const key = keyOf(where);
    const { leaf, path } = walk([...histories.keys()], key);
    return { type: LOOKUP, key, ...proved, leaf, path, ...page(key, from) };
  };
  return {
    parsed,
    proofs,
    head,
    lookup,
    leaves: [...histories].map(([key, leafIndexes]) => ({
      ...walk([key], key).leaf,
      hash: toBase64(walk([key], key).hash),
      leafIndexes,
    })),
    olderPage: (to: number) => ({ type: LOOKUP_PAGE, key: keyOf(LEFT_PAD), ...page(keyOf(LEFT_PAD), 0, to) }),
    omission: (i: number) => ({
      type: OMISSION_EVIDENCE,
      lookup: lookup(LEFT_PAD),
      entry: parsed[i],
      proof: proofs[i],
    }),
    accusation: { type: INDEX_EVIDENCE, ...proved },
    run: { type: ENTRY_RUN, entries: entries.map((entry) => decodeUtf8(entry)) },
  };
}

/** Returns the contents of lookup.json and of lookup-must-fail.json. */
export async function lookupVectors(issuer: Issuer, keys: Jwks): Promise<[object, object]> {
  const entries = await entriesOf(issuer);
  const lying = (lie: Lie) => logOf(entries, issuer, lie);
  const lieIn = async (lie: Lie): Promise<LookupAnswer> => (await lying(lie)).lookup(LEFT_PAD);
  const [honest, empty, omitting] = [await lying({}), await logOf([], issuer), await lying({ history: [0, 8] })];
  const late = await lying({ statement: { timestamp: issuer.timestamp + 60 } });
  const [found, absent] = [honest.lookup(LEFT_PAD), honest.lookup(ABSENT)];
  const questions: Where[] = [
    LEFT_PAD,
    { '/name': 'is-odd', '/version': '1' },
    { '/name': 'é😀', '/version': 'true' },
    { '/subject/*/digest/sha256': 'aa' },
    { '/type': 'treering-notice/v1' },
    ABSENT,
  ];
  const valid = {
    keys,
    entries: honest.parsed,
    leaves: honest.leaves,
    lookups: questions.map((where) => ({ where, answer: honest.lookup(where) })),
    paged: { where: LEFT_PAD, answer: honest.lookup(LEFT_PAD, 2), olderPage: honest.olderPage(2) },
    emptyTrie: { where: ABSENT, answer: empty.lookup(ABSENT) },
    evidence: [
      { fault: 'omission', proof: omitting.omission(3) },
      { fault: 'root', proof: [omitting.accusation, omitting.run] },
      { fault: 'timestamp', proof: { ...late.accusation, largerHead: late.head } },
      { fault: 'format', proof: (await lying({ statement: { treeSize: '99' } })).accusation },
    ],
  };

  const [newest, middle, oldest] = found.entries;
  const forged = { ...found.notice, index: { ...found.notice.index, root: toBase64(EMPTY_TRIE) } };
  const cases: [name: string, step: string, proof: object, where?: Where][] = [
    ['The answer to another question', 'index', found, ABSENT],
    ['Absence of another key', 'index', { ...absent, key: found.key }, LEFT_PAD],
    ['Absence under fields that no index has', 'index', honest.lookup({ '/version': '1' }), { '/version': '1' }],
    ['An empty trie that is not', 'index', { ...found, leaf: null, path: [], entries: [] }, LEFT_PAD],
    ['A notice that is not in the log', 'entry', { ...found, notice: forged }, LEFT_PAD],
    ['A notice signed for another index', 'format', await lieIn({ notice: { leafIndex: 8 } }), LEFT_PAD],
    ['A notice of another log', 'origin', await lieIn({ notice: { raid: 'another' } }), LEFT_PAD],
    ['A notice under an unknown key', 'key', await lieIn({ notice: { kid: 'another' } }), LEFT_PAD],
    [
      'A notice with a false signature',
      'signature',
      await lieIn({ notice: { sign: async () => new Uint8Array(64).fill(1) } }),
      LEFT_PAD,
    ],
    ['A notice that covers entries after it', 'format', await lieIn({ statement: { treeSize: '10' } }), LEFT_PAD],
    ['A path in reverse', 'index', { ...found, path: found.path.toReversed() }, LEFT_PAD],
    ['A path cut short', 'index', { ...found, path: found.path.slice(1) }, LEFT_PAD],
    ['A lower count', 'index', { ...found, leaf: { ...found.leaf, count: '2' } }, LEFT_PAD],
    ['The newest entry left out', 'index', { ...found, entries: [middle, oldest] }, LEFT_PAD],
    ['The oldest entry left out', 'index', { ...found, entries: [newest, middle] }, LEFT_PAD],
    ['No entry shown', 'index', honest.lookup(LEFT_PAD, 3), LEFT_PAD],
    ['Entries beside a proof of absence', 'index', { ...absent, entries: [newest] }, ABSENT],
    [
      'An entry with a wrong path',
      'inclusion',
      { ...found, entries: [newest, { ...middle, path: oldest.path }, oldest] },
      LEFT_PAD,
    ],
    ['An older page that overlaps', 'index', [honest.lookup(LEFT_PAD, 2), honest.olderPage(3)], LEFT_PAD],
    ['A signed count above the chain', 'index', await lieIn({ surplus: 1 }), LEFT_PAD],
    ['A signed chain out of order', 'index', await lieIn({ history: [0, 8, 3] }), LEFT_PAD],
    ['A signed chain with an entry twice', 'index', await lieIn({ history: [0, 3, 8, 8] }), LEFT_PAD],
    ['A signed chain with an entry of another key', 'index', await lieIn({ history: [0, 1, 3, 8] }), LEFT_PAD],
    ['A signed chain beyond the size covered', 'index', await lieIn({ statement: { treeSize: '8' } }), LEFT_PAD],
    ['Evidence of omitting an entry that is shown', 'index', honest.omission(3)],
    ['Evidence of omitting an entry of another key', 'index', honest.omission(1)],
    ['Evidence against a true root', 'index', [honest.accusation, honest.run]],
    [
      'Evidence with a changed entry',
      'inclusion',
      [honest.accusation, { ...honest.run, entries: honest.run.entries.with(3, '{}') }],
    ],
    ['Evidence against a true timestamp', 'index', { ...honest.accusation, largerHead: honest.head }],
  ];
  return [valid, cases.map(([name, step, proof, where]) => ({ name, step, proof, given: { keys, where } }))];
}
