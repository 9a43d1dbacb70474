// Verifies the answer to a lookup. The numbered checks are those of "Writing a verifier" in docs/lookup.md.
import { naming, TreeringError, VerificationError } from '../errors.js';
import { toBase64, toHex } from '../formats/hcs27/encoding.js';
import { Fields } from '../formats/hcs27/fields.js';
import type { CheckedSignature } from '../formats/hcs27/head.js';
import { inclusionProofOf } from '../formats/hcs27/proofs.js';
import type { JsonObject } from '../formats/json/parse.js';
import { checkInclusion } from '../formats/merkle/check.js';
import { hashLeaf, sameHash } from '../formats/merkle/hash.js';
import { type Index, keysOf, parseEntry } from '../formats/rules/indexes.js';
import { LOOKUP, LOOKUP_PAGE, type LookupAnswer, type LookupEntry } from '../formats/rules/lookup.js';
import { type IndexClaim, type IndexNotice, isNotice, readIndexClaim } from '../formats/rules/notice.js';
import { checkIndexed, type Question } from '../formats/rules/question.js';
import {
  bitOf,
  EMPTY_CHAIN,
  EMPTY_TRIE,
  extendChain,
  hashTrieLeaf,
  hashTrieNode,
  KEY_BITS,
} from '../formats/rules/trie.js';
import type { Following } from './lists.js';
import { type CheckSigner, canonicalIfEntry, checkProvedNotice, type ProvedNotice } from './notice.js';

export interface VerifiedLookup {
  kind: 'lookup';
  /** The conditions that were given */
  where: Record<string, string>;
  /** False if the answer proves that no entry meets the conditions */
  found: boolean;
  /** How many entries meet the conditions, shown or not */
  count: string;
  /** Newest first. If they are fewer than `count`, they are the newest. `signedBy` is as for an inclusion proof. */
  entries: { leafIndex: string; entry: Record<string, unknown>; signedBy?: string }[];
  /** The answer holds for the log's first `treeSize` entries, which were all that it had at `timestamp`. */
  asOf: { treeSize: string; timestamp: number };
  /** The size and the root of the signed head that holds the notice and the entries */
  treeSize: string;
  rootHash: string;
  signature: CheckedSignature;
}

const lie = (problem: string): VerificationError => new VerificationError('index', problem);

/** What a log's index says of one key, proved up to the notice. The key's entries are taken in a page at a time. */
export class KeyHistory {
  readonly key: Uint8Array;
  readonly proved: ProvedNotice;
  readonly claim: IndexClaim;
  /** The number of the key's entries, and their chain. An absent key has 0 and the empty chain. */
  readonly count: bigint;
  readonly chain: Uint8Array;
  readonly #indexes: readonly Index[];
  readonly #trieProof: Pick<LookupAnswer, 'leaf' | 'path'>;
  #remaining: bigint;
  #earlier: Uint8Array;
  #shownFrom: bigint;

  /** Checks all of an answer but its entries. Evidence gives only a key, which may be of any index. */
  constructor(answer: unknown, proved: ProvedNotice, { key, index }: { key: Uint8Array; index?: Index }) {
    const fields = new Fields(answer, 'the answer');
    fields.constant('type', LOOKUP);
    this.proved = proved;
    this.claim = readIndexClaim(proved.notice, proved.proof.leafIndex);
    // 2. Without an index of exactly these fields, absence would mean nothing.
    try {
      if (index) checkIndexed({ index }, this.claim.indexes);
    } catch (error) {
      throw error instanceof TreeringError ? lie(error.message) : error;
    }
    this.key = key;
    this.#indexes = index ? [index] : this.claim.indexes;
    this.#checkKeyOf(fields);
    // 3. The path.
    const { leaf, path } = checkTriePath(fields, key, this.claim.root);
    const own = leaf && sameHash(leaf.key, key) ? leaf : undefined;
    if (own && (own.count === 0n || own.count > this.claim.treeSize || sameHash(own.chain, EMPTY_CHAIN)))
      throw lie(`the index gives the key ${own.count} of ${this.claim.treeSize} entries, or an empty chain`);
    this.count = this.#remaining = own?.count ?? 0n;
    this.chain = this.#earlier = own?.chain ?? EMPTY_CHAIN;
    this.#shownFrom = this.claim.treeSize;
    this.#trieProof = {
      leaf: leaf && { key: toHex(leaf.key), count: String(leaf.count), chain: toBase64(leaf.chain) },
      path: path.map(({ bit, hash }) => ({ bit, hash: toBase64(hash) })),
    };
  }

  /** How many of the key's entries are older than all that have been shown. */
  get remaining(): bigint {
    return this.#remaining;
  }

  /** The chain of the `remaining` entries. */
  get earlier(): Uint8Array {
    return this.#earlier;
  }

  /** Every entry of the key from this leaf index on has been shown, if the index is true. */
  get shownFrom(): bigint {
    return this.#remaining === 0n ? 0n : this.#shownFrom;
  }

  /** Whether the index covers all of the head's tree but the notice itself. */
  get isCurrent(): boolean {
    const { leafIndex, treeSize } = this.proved.proof;
    return this.claim.treeSize === leafIndex && leafIndex + 1n === treeSize;
  }

  /** 5. How recent the answer is. A current index is as recent as its head. */
  get asOf(): { treeSize: bigint; timestamp: number } {
    const { proof, signature } = this.proved;
    if (this.isCurrent) return { treeSize: proof.treeSize, timestamp: signature.timestamp };
    return { treeSize: this.claim.treeSize, timestamp: Math.min(this.claim.timestamp, signature.timestamp) };
  }

  /**
   * Checks the entries of the answer, and then those of each older page in turn. Returns them, newest first. Only the
   * answer to "what is new after so many entries" may show none while some remain, and it says so with `mayBeEmpty`.
   */
  async addPage(page: unknown, { mayBeEmpty = false } = {}): Promise<LookupEntry[]> {
    const fields = new Fields(page, 'a page');
    this.#checkKeyOf(fields);
    const items = fields.list('entries', Number.MAX_SAFE_INTEGER);
    const earlier = fields.base64Hash('earlier');
    if (items.length > this.#remaining)
      throw lie(`the page has ${items.length} entries, and the index leaves room for ${this.#remaining}`);
    if (items.length === 0 && this.#remaining > 0n && !mayBeEmpty)
      throw lie(`the page shows none of the key's ${this.#remaining} entries`);

    const entries = items.map((item, i) => readEntry(item, `entries[${i}]`));
    // 3. The chain and the count.
    const chain = entries.reduceRight(
      (older, { leafIndex, leafHash }) => extendChain(older, leafIndex, leafHash),
      earlier,
    );
    if (!sameHash(chain, this.#earlier)) throw lie("the entries and `earlier` do not give the key's chain");
    const remaining = this.#remaining - BigInt(entries.length);
    if ((remaining === 0n) !== sameHash(earlier, EMPTY_CHAIN))
      throw lie("the length of the key's chain is not its count");
    // 4. Each entry is in the log, and has the key.
    let before = this.#shownFrom;
    for (const { leafIndex, leafHash, path, entry } of entries) {
      if (leafIndex >= before) throw lie(`entry ${leafIndex} is out of order, or beyond what the index covers`);
      before = leafIndex;
      naming(`entry ${leafIndex}`, () => checkInclusion({ ...this.proved.proof, leafIndex, leafHash, path }));
      if (!this.isKeyOf(entry)) throw lie(`entry ${leafIndex} does not meet the conditions`);
      if (await isNotice(entry, leafIndex, this.proved.log)) throw lie(`entry ${leafIndex} is a notice`);
    }
    [this.#remaining, this.#earlier, this.#shownFrom] = [remaining, earlier, before];
    return entries.map(({ leafIndex, entry, path }) => ({
      leafIndex: String(leafIndex),
      entry,
      path: path.map((hash) => toBase64(hash)),
    }));
  }

  /** Takes in the answer's own page, and any older pages that follow it in its file. */
  async addPages(answer: unknown, following: Following): Promise<LookupEntry[]> {
    const pages: LookupEntry[][] = [];
    for (let page = answer; page !== undefined; page = this.#remaining > 0n ? await following(LOOKUP_PAGE) : undefined)
      pages.push(await this.addPage(page));
    return pages.flat();
  }

  isKeyOf(entry: unknown): boolean {
    return keysOf(this.#indexes, entry).some((key) => sameHash(key, this.key));
  }

  /** Rebuilds the answer from what was checked, with all the `entries` that have been taken in as its one page. */
  answerWith(entries: LookupEntry[]): LookupAnswer {
    return {
      type: LOOKUP,
      key: toHex(this.key),
      notice: this.proved.notice as unknown as IndexNotice,
      noticeProof: inclusionProofOf(this.proved.proof),
      ...this.#trieProof,
      entries,
      earlier: toBase64(this.#earlier),
    };
  }

  verdictOn({ where }: Question, entries: LookupEntry[]): VerifiedLookup {
    const { proof, signature } = this.proved;
    return {
      kind: 'lookup',
      where,
      found: this.count > 0n,
      count: String(this.count),
      entries: entries.map(({ leafIndex, entry }) => ({ leafIndex, entry })),
      asOf: { ...this.asOf, treeSize: String(this.asOf.treeSize) },
      treeSize: String(proof.treeSize),
      rootHash: toBase64(proof.root),
      signature,
    };
  }

  #checkKeyOf(fields: Fields): void {
    const key = fields.hexHash('key');
    if (!sameHash(key, this.key))
      throw lie(`the answer is for the key ${toHex(key)}, and the conditions give ${toHex(this.key)}`);
  }
}

interface TriePath {
  leaf: { key: Uint8Array; count: bigint; chain: Uint8Array } | null;
  path: { bit: number; hash: Uint8Array }[];
}

/** Each side is taken from the bits of the verifier's own key, so the leaf is the only place where that key can be. */
function checkTriePath(answer: Fields, key: Uint8Array, root: Uint8Array): TriePath {
  const leaf = answer.read('leaf', 'an object or null', (value) => {
    if (value === null || value === undefined) return value;
    const fields = new Fields(value, 'leaf', 'leaf.');
    return { key: fields.hexHash('key'), count: fields.size('count'), chain: fields.base64Hash('chain') };
  });
  const path = answer.list('path', leaf ? KEY_BITS : 0).map((step, i) => {
    const fields = new Fields(step, `path[${i}]`, `path[${i}].`);
    return { bit: fields.integer('bit'), hash: fields.base64Hash('hash') };
  });
  let hash = leaf ? hashTrieLeaf(leaf.key, leaf.count, leaf.chain) : EMPTY_TRIE;
  let below = KEY_BITS;
  for (const { bit, hash: sibling } of path) {
    if (bit >= below) throw lie(`the bits of the path must fall, from ${KEY_BITS - 1} at most`);
    if (leaf && bitOf(leaf.key, bit) !== bitOf(key, bit)) throw lie("the key's bits do not lead to the leaf");
    hash = bitOf(key, bit) === 0 ? hashTrieNode(bit, hash, sibling) : hashTrieNode(bit, sibling, hash);
    below = bit;
  }
  if (!sameHash(hash, root)) throw lie("the leaf and the path do not lead to the notice's root");
  return { leaf, path };
}

function readEntry(
  item: unknown,
  place: string,
): { leafIndex: bigint; leafHash: Uint8Array; path: Uint8Array[]; entry: JsonObject } {
  const fields = new Fields(item, place, `${place}.`);
  const canonical = fields.read('entry', 'an entry', canonicalIfEntry);
  const entry = parseEntry(canonical) as JsonObject;
  return { leafIndex: fields.size('leafIndex'), leafHash: hashLeaf(canonical), path: fields.path('path'), entry };
}

export async function verifyLookup(
  answer: unknown,
  question: Question,
  checkSigner: CheckSigner,
  following: Following,
): Promise<VerifiedLookup> {
  // 1. The notice, and its inclusion under a trusted head.
  const history = new KeyHistory(answer, await checkProvedNotice(answer, checkSigner), question);
  return history.verdictOn(question, await history.addPages(answer, following));
}
