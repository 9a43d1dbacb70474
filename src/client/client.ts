import { LRUCache } from 'lru-cache';
import { isTransient, TreeringError, VerificationError } from '../errors.js';
import { readLeaf, readSize, type Size, toBase64, toHex } from '../formats/hcs27/encoding.js';
import { Fields } from '../formats/hcs27/fields.js';
import type { Jwks } from '../formats/hcs27/keys.js';
import {
  type ConsistencyProof,
  consistencyProofOf,
  type Head,
  headOf,
  type InclusionProof,
  inclusionProofOf,
  inclusionProofUnder,
  type Receipt,
  readConsistencyProof,
  readHead,
  readInclusionProof,
  type SignedHeadFields,
  type TreeClaim,
} from '../formats/hcs27/proofs.js';
import { RevokedKeyError } from '../formats/hcs27/retirement.js';
import { canonicalBatch } from '../formats/json/batch.js';
import { canonicalEntry, type Entry } from '../formats/json/entry.js';
import { LIMITS } from '../formats/json/limits.js';
import { joinLines } from '../formats/json/lines.js';
import { checkConsistency, checkInclusion, type Inclusion } from '../formats/merkle/check.js';
import { Frontier } from '../formats/merkle/frontier.js';
import { EMPTY_ROOT, sameHash } from '../formats/merkle/hash.js';
import type { LookupEntry, RulesAnswer } from '../formats/rules/lookup.js';
import { type Question, readQuestion, type Where } from '../formats/rules/question.js';
import { EntrySigner, type OwnerSigner } from '../formats/rules/sign-entry.js';
import { withEndorsedKeys } from '../verify/evidence.js';
import { checkEntry } from '../verify/hcs27.js';
import type { KeyHistory } from '../verify/lookup.js';
import { ForkError, type SignedTree, type SizedRoot } from './compare.js';
import { type LookupOptions, type LookupResult, Lookups } from './lookups.js';
import { Pages } from './pages.js';
import { PinnedKeys } from './pinned-keys.js';
import { checkExtends, fetchPrefix } from './prover.js';
import { fetchConsistencyReceipt, fetchInclusionReceipt } from './receipts.js';
import { strayHeadIn } from './stray-head.js';
import { type Prover, Timeline } from './timeline.js';
import { jsonIn, Transport, type TransportOptions } from './transport.js';

/** The answer for one entry of a batch has two hashes and a path of up to 64. */
const BATCH_ITEM_BYTES = 3400;
const HEAD_BYTES = 64 * 1024;
const POLL_MS = 1000;
const MAX_UNCHECKED = 1000;

export interface ClientOptions extends TransportOptions {
  /** The log's public keys. Without them the client pins the keys that the log first shows it. */
  keys?: Jwks | undefined;
  /** A head that names another origin is refused. */
  origin?: string | undefined;
  /** Signs each entry that is appended, as its owner: a private key in PEM text or as a JWK, or `{ publicKey, sign }`. */
  signer?: OwnerSigner | undefined;
}

/**
 * Talks to a log, and returns only what it has verified: that the answer is to the question asked, that it leads to
 * a head signed by the log's keys, and that this head is consistent with every other that this client has seen.
 *
 * @example
 * const client = new Client({ url: 'https://log.example.com', token, keys });
 * const { proof } = await client.append({ name: 'left-pad', version: '1.3.0' });
 */
export class Client {
  /** @internal */
  readonly transport: Transport;
  readonly #keys: PinnedKeys;
  readonly #timeline: Timeline;
  readonly #pages: Pages;
  readonly #lookups: Lookups;
  readonly #ownerSigner: OwnerSigner | undefined;
  #signer: Promise<EntrySigner> | undefined;
  /** The size of the smallest tree that holds all that this client has appended. */
  #appended = 0n;
  /** The answers from one commit share a head, so its signature is checked only once. */
  readonly #recentHeads = new LRUCache<string, Promise<unknown>>({ max: 64 });
  /** Heads that are still to be checked, by their signature: the log has not given the key, or they came inside a proof. */
  readonly #unchecked = new Map<string, Head>();

  constructor(options: ClientOptions) {
    const inspect = (path: string, answer: unknown): void => this.#keep(strayHeadIn(path, answer, this.#timeline));
    this.transport = new Transport({ ...options, inspect });
    this.#keys = new PinnedKeys(this.transport, options.keys, options.origin);
    this.#timeline = new Timeline((smaller, larger) => fetchPrefix(this.transport, smaller, larger));
    this.#pages = new Pages(this.transport);
    this.#ownerSigner = options.signer;
    this.#lookups = new Lookups(this.transport, async (head) => {
      await this.#checkSigned(head);
      return this.#keys.signerOf(head);
    });
  }

  /** Adds an entry. After a retry, `duplicate` may be true of an entry that this very call added. */
  async append(entry: Entry): Promise<Receipt> {
    const canonical = this.#ownerSigner === undefined ? canonicalEntry(entry) : await this.sign(entry);
    const answer = await this.transport.request('v1/entries', { body: canonical, maxBytes: HEAD_BYTES });
    const value = jsonIn(answer);
    const proof = readInclusionProof(value);
    checkEntry(canonical, proof.leafHash);
    checkInclusion(proof);
    await this.#checkSigned(proof, proof);
    this.#noteAppended(proof.leafIndex);
    return { proof: inclusionProofOf(proof), duplicate: answer.status === 200 };
  }

  /** Adds all the entries or none, and gives their receipts in the same order. */
  async appendBatch(entries: readonly Entry[]): Promise<Receipt[]> {
    const canonical = canonicalBatch(entries);
    return this.appendCanonical(
      this.#ownerSigner === undefined ? canonical : await (await this.#entrySigner()).signAll(canonical),
    );
  }

  /**
   * Returns the canonical bytes of an entry with the signature of this client's `signer`, and sends nothing. They are
   * what `append` sends for that entry, and so what its proof is of.
   */
  async sign(entry: Entry): Promise<Uint8Array> {
    const canonical = canonicalEntry(entry);
    return (await this.#entrySigner()).sign(canonical);
  }

  #entrySigner(): Promise<EntrySigner> {
    if (this.#ownerSigner === undefined) throw new TreeringError('invalid_argument', 'this client has no signer');
    this.#signer ??= EntrySigner.from(this.#ownerSigner);
    return this.#signer;
  }

  /** @internal */
  async appendCanonical(entries: Uint8Array[]): Promise<Receipt[]> {
    const body = joinLines(entries);
    const maxBytes = HEAD_BYTES + entries.length * BATCH_ITEM_BYTES;
    const answer = await this.transport.json('v1/entries/batch?proofs=true', {
      body,
      type: 'application/jsonl',
      maxBytes,
    });
    const claim = readHead(answer);
    const items = new Fields(answer, 'the answer').list('entries', entries.length);
    if (items.length < entries.length)
      throw new VerificationError('format', 'the answer leaves out some of the entries');
    const head = headOf(claim);
    let first: Inclusion | undefined;
    const receipts = items.map((item, i) => {
      const fields = new Fields(item, `entries[${i}]`, `entries[${i}].`);
      const proof = {
        ...claim,
        leafHash: fields.hexHash('leafHash'),
        leafIndex: fields.size('leafIndex'),
        path: fields.path('path'),
      };
      checkEntry(entries[i], proof.leafHash);
      checkInclusion(proof);
      first ??= proof;
      const { leafHash, leafIndex, path, duplicate } = item as InclusionProof & { duplicate: unknown };
      return { proof: inclusionProofUnder(head, leafHash, leafIndex, path), duplicate: duplicate === true };
    });
    await this.#checkSigned(claim, first);
    for (const { proof } of receipts) this.#noteAppended(BigInt(proof.leafIndex));
    return receipts;
  }

  /**
   * The latest head or, given a size, the head first signed at that size. If the key of that one is revoked, it is checked
   * against the latest head, and no longer verifies by itself.
   */
  async head(treeSize?: Size): Promise<Head> {
    const size = treeSize === undefined ? undefined : readSize(treeSize, 'the tree size');
    return this.#head(size === undefined ? 'v1/head' : `v1/heads/${size}`, size, 0);
  }

  /** Waits up to `seconds` for a tree larger than `treeSize`, and returns the latest head either way. */
  async waitForHead(treeSize: Size, seconds = 30): Promise<Head> {
    const after = readSize(treeSize, 'the tree size');
    let wait = Number(readSize(seconds, 'the seconds to wait'));
    for (const deadline = performance.now() + wait * 1000; ; ) {
      const head = await this.#head(`v1/head?after=${after}&wait=${wait}`, undefined, wait);
      // A cache that ignores the query answers at once, and then the client does the waiting.
      const left = deadline - performance.now();
      if (BigInt(head.treeSize) > after || left < POLL_MS / 2) return head;
      await this.transport.pause(Math.min(POLL_MS, left));
      wait = Math.max(0, Math.floor((left - POLL_MS) / 1000));
    }
  }

  /** An entry's canonical bytes. */
  async entry(index: Size): Promise<Uint8Array> {
    const leafIndex = readSize(index, 'the index');
    const { body } = await this.transport.request(`v1/entries/${leafIndex}`, {
      ...this.#reaching(leafIndex + 1n),
      maxBytes: LIMITS.entryBytes,
    });
    checkEntry(body, (await this.#inclusion(leafIndex)).proof.leafHash);
    return body;
  }

  /** A page of canonical entries from `start`. It may be shorter than `limit`, and is empty at the end of the log. */
  async entries(start: Size, limit = 1000): Promise<Uint8Array[]> {
    const first = readSize(start, 'the start');
    const count = readSize(limit, 'the limit');
    await (first + count > this.#largest.treeSize ? this.head() : this.#agree(this.#timeline.settle()));
    const tree = this.#largest;
    return first < tree.treeSize ? this.#pages.verifiedEntries(tree, first, count) : [];
  }

  /**
   * Proves a leaf, named by index or by hex hash, in the latest tree or at an earlier size. If the log signed no head
   * at that size, the proof has a `signedHead` in place of a `rootSignature`.
   */
  async inclusionProof(leaf: Size, treeSize?: Size): Promise<InclusionProof> {
    const size = treeSize === undefined ? undefined : readSize(treeSize, 'the tree size');
    const { proof, beside } = await this.#inclusion(readLeaf(leaf), size);
    return { ...inclusionProofOf(proof), ...beside };
  }

  /** Proves that the latest tree, or the one of `newSize`, extends the tree of `oldSize`. The proof has a `signedHead`. */
  async consistencyProof(oldSize: Size, newSize?: Size): Promise<ConsistencyProof> {
    const from = readSize(oldSize, 'the old size');
    if (newSize === undefined) await this.head();
    const to = readSize(newSize ?? this.#largest.treeSize, 'the new size');
    if (newSize === undefined && from > to)
      throw new TreeringError('not_found', `the log has ${to} entries, and has not reached ${from}`);
    const proof = readConsistencyProof(
      await this.transport.json(`v1/proofs/consistency/${from}/${to}`, this.#reaching(to)),
    );
    expectSize(proof.oldSize, from);
    expectSize(proof.newSize, to);
    checkConsistency(proof);
    if (from === 0n && !sameHash(proof.oldRoot, EMPTY_ROOT))
      throw new VerificationError('consistency', 'oldRootHash is not the empty root');
    return { ...consistencyProofOf(proof), ...(await this.#signedHeadFor({ treeSize: to, root: proof.newRoot })) };
  }

  /** A COSE receipt (RFC 9942) that a leaf, named by index or by hex hash, is in the latest tree. */
  async inclusionReceipt(leaf: Size): Promise<Uint8Array> {
    return fetchInclusionReceipt(this, (await this.#inclusion(readLeaf(leaf))).proof);
  }

  /** A COSE receipt that the latest tree extends the tree of `oldSize`, which must be at least 1. */
  async consistencyReceipt(oldSize: Size): Promise<Uint8Array> {
    const { oldSize: treeSize, oldRoot: root } = readConsistencyProof(await this.consistencyProof(oldSize));
    return fetchConsistencyReceipt(this, { treeSize, root });
  }

  /**
   * The entries that meet the conditions, newest first, with the proof that there are no others. The answer covers
   * all that this client has appended. Conditions whose fields are not those of one of the log's indexes are an error.
   *
   * @example
   * const { found, entries, asOf } = await client.lookup({ '/name': 'left-pad' }, { latest: true });
   */
  async lookup(where: Where, options: LookupOptions = {}): Promise<LookupResult> {
    const question = readQuestion(where);
    const { history, pages } = await this.lookupPages(question, options);
    const entries: LookupEntry[] = [];
    for await (const page of pages) entries.push(...page);
    const { found, asOf } = history.verdictOn(question, []);
    return { ...history.answerWith(entries), found, asOf };
  }

  /** @internal Like `lookup`, and holds only a page at a time. */
  async lookupPages(
    question: Question,
    options: LookupOptions,
  ): Promise<{ history: KeyHistory; pages: AsyncGenerator<LookupEntry[]> }> {
    const lookups = this.#lookups;
    const { history, entries } = await lookups.recent(question, options, this.#appended);
    async function* pages(): AsyncGenerator<LookupEntry[]> {
      yield entries;
      while (!options.latest && history.remaining > 0n) yield await lookups.older(history);
    }
    return { history, pages: pages() };
  }

  /** The notice of the log's rules with its proof, or undefined. That there is no later one is the log's word. */
  rules(): Promise<RulesAnswer | undefined> {
    return this.#lookups.rules();
  }

  /** The keys that this client trusts now, with any that they have endorsed. Keep them for the next time. */
  keys(): Promise<Jwks> {
    return this.#keys.jwks();
  }

  async #head(path: string, size: bigint | undefined, wait: number): Promise<Head> {
    const claim = readHead(
      await this.transport.json(path, {
        wait,
        mustExist: size !== undefined && size === this.#timeline.largest?.treeSize,
      }),
    );
    expectSize(claim.treeSize, size);
    if (size !== undefined && (await this.#isRevoked(claim))) await this.#signedHeadFor(claim);
    else await this.#checkSigned(claim);
    return headOf(claim);
  }

  async #inclusion(
    leaf: bigint | Uint8Array,
    size?: bigint,
  ): Promise<{ proof: Inclusion & TreeClaim; beside?: SignedHeadFields }> {
    const name = typeof leaf === 'bigint' ? leaf : toHex(leaf);
    // A log may lack a hash at any size, but it has every index below a size that it has signed.
    const call =
      typeof leaf === 'bigint' && (size === undefined || leaf < size) ? this.#reaching(size ?? leaf + 1n) : {};
    const proof = readInclusionProof(
      await this.transport.json(`v1/proofs/inclusion/${name}${size === undefined ? '' : `/${size}`}`, call),
    );
    if (typeof leaf === 'bigint' ? leaf !== proof.leafIndex : !sameHash(leaf, proof.leafHash)) {
      throw new VerificationError('entry', `asked for a proof of ${name}, and got one of another leaf`);
    }
    expectSize(proof.treeSize, size);
    checkInclusion(proof);
    // A cache may keep a proof at a fixed size for ever, with the signature of a key that has been revoked since.
    if (size !== undefined && (proof.signature === undefined || (await this.#isRevoked(proof))))
      return { proof: { ...proof, signature: undefined }, beside: await this.#signedHeadFor(proof) };
    await this.#checkSigned(proof, proof);
    return { proof };
  }

  #noteAppended(leafIndex: bigint): void {
    if (leafIndex >= this.#appended) this.#appended = leafIndex + 1n;
  }

  get #largest(): SizedRoot {
    return this.#timeline.largest ?? { treeSize: 0n, root: EMPTY_ROOT };
  }

  /** Asks for something that the log has once it has reached `size`. */
  #reaching(size: bigint): { mustExist: boolean } {
    return { mustExist: size <= this.#largest.treeSize };
  }

  #isRevoked(claim: TreeClaim): Promise<boolean> {
    return this.#checkSignature(claim).then(
      () => false,
      (error) => error instanceof RevokedKeyError || Promise.reject(error),
    );
  }

  async #checkSignature(claim: TreeClaim): Promise<void> {
    const key = `${this.#keys.version} ${claim.treeSize} ${toBase64(claim.root)} ${claim.signature}`;
    let checked = this.#recentHeads.get(key);
    if (!checked) {
      checked = this.#keys.check(claim);
      this.#recentHeads.set(key, checked);
      checked.catch(() => this.#recentHeads.delete(key));
    }
    await checked.catch((error) => {
      if (isTransient(error) && claim.signature !== undefined) this.#keep(headOf(claim));
      throw error;
    });
  }

  /** A checked inclusion proof in the same tree may save the request for a consistency proof. */
  async #checkSigned(claim: TreeClaim, proof?: Inclusion): Promise<void> {
    await this.#checkSignature(claim).catch((error) => {
      // A cache or a replica may still show what an honest log signed before the revocation.
      if (error instanceof RevokedKeyError)
        throw new TreeringError('pending', `the log shows only an old head, and ${error.reason}`);
      throw error;
    });
    const prove: Prover = async (smaller, larger) =>
      proof && larger.treeSize === proof.treeSize && isNextLeaf(proof, smaller)
        ? { oldRoot: smaller.root, path: [] }
        : fetchPrefix(this.transport, smaller, larger);
    await this.#agree(this.#timeline.add({ treeSize: claim.treeSize, root: claim.root, signed: headOf(claim) }, prove));
  }

  /** Waits for the timeline, and then gives it the heads that are still to be checked. */
  async #agree(judging: Promise<void>): Promise<void> {
    try {
      await judging;
    } catch (error) {
      throw error instanceof ForkError ? new ForkError(withEndorsedKeys(error.evidence, await this.keys())) : error;
    }
    const [next] = this.#unchecked.values();
    if (!next) return;
    this.#unchecked.delete(next.rootSignature);
    if (!(await this.#isRevoked(readHead(next)))) await this.#checkSigned(readHead(next));
    else await this.#agree(Promise.resolve());
  }

  #keep(head: Head | undefined): void {
    if (head && this.#unchecked.size < MAX_UNCHECKED) this.#unchecked.set(head.rootSignature, head);
  }

  /**
   * Checks an unsigned tree against the largest signed head that this client has seen, and returns that head and the
   * path to it. The server's own `signedHead` is not used: older servers send none, and its key may be a retired one.
   */
  async #signedHeadFor(tree: SizedRoot): Promise<SignedHeadFields> {
    const isCovered = (): boolean => (this.#timeline.largest?.treeSize ?? -1n) >= tree.treeSize;
    await (isCovered() ? this.#agree(this.#timeline.settle()) : this.transport.poll(() => this.head().then(isCovered)));
    if (await this.#isRevoked(readHead(this.#timeline.largest?.signed))) await this.head();
    const head = this.#timeline.largest as SignedTree;
    await this.#checkSigned(readHead(head.signed));
    const path = await checkExtends(this.transport, tree, head);
    return { signedHead: { ...(head.signed as Head) }, signedHeadPath: path.map((hash) => toBase64(hash)) };
  }
}

/** The path of the leaf that follows a tree holds that tree's whole right edge, and so proves it to be a prefix. */
function isNextLeaf({ leafIndex, treeSize, path }: Inclusion, before: SizedRoot): boolean {
  if (leafIndex !== before.treeSize || treeSize > Number.MAX_SAFE_INTEGER) return false;
  return sameHash(Frontier.before(Number(leafIndex), Number(treeSize), path).root(), before.root);
}

function expectSize(got: bigint, wanted: bigint | undefined): void {
  if (wanted !== undefined && got !== wanted)
    throw new VerificationError('format', `asked about size ${wanted}, and got ${got}`);
}
