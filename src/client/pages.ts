// Reads a log's entries and heads a page at a time. What selects a page is in its path, since some caches ignore queries.
import { isTransient, TreeringError, VerificationError } from '../errors.js';
import { readBundle, tileInTree, WIDTH } from '../formats/c2sp/tiles.js';
import { Fields } from '../formats/hcs27/fields.js';
import { readHead, readInclusionProof, type TreeClaim } from '../formats/hcs27/proofs.js';
import { splitLines } from '../formats/json/lines.js';
import { checkInclusion } from '../formats/merkle/check.js';
import { Frontier } from '../formats/merkle/frontier.js';
import { hashLeaf } from '../formats/merkle/hash.js';
import type { SizedRoot } from './compare.js';
import { checkExtends } from './prover.js';
import { readFileFrom, readTile } from './tile-files.js';
import type { Transport } from './transport.js';

const PAGE_ENTRIES = 10_000;
/** A log ends a page with the entry that reaches 1 MiB. */
const MAX_PAGE_BYTES = 2 * 1024 * 1024;
/** A page that ends early must have this much, or a log could keep a reader busy for ever with a trickle. */
const MIN_PAGE_BYTES = 256 * 1024;
const BUNDLES_AT_ONCE = 4;
/** Reading more entries than this would take months, so no tool starts on it. */
const MAX_ENTRIES_TO_READ = 2 ** 40;

/** The size of a tree whose entries are all to be read. */
export function readableSize({ treeSize }: SizedRoot): number {
  if (treeSize <= MAX_ENTRIES_TO_READ) return Number(treeSize);
  throw new TreeringError(
    'pending',
    `the log claims ${treeSize} entries, which passes the limit of 2^40 for reading it`,
  );
}

export class Pages {
  readonly #transport: Transport;
  /** Whether the server lacks the routes that select a page by its path, as Treering 0.1.0 does. */
  #lacksPaths = false;
  #hasTiles: boolean | undefined;
  #ignoresQueries: boolean | undefined;

  constructor(transport: Transport) {
    this.#transport = transport;
  }

  /** Between 1 and `limit` entries of a signed tree, from an index within it. Each is proved to be in that tree. */
  async verifiedEntries(tree: SizedRoot, start: bigint, limit: bigint): Promise<Uint8Array[]> {
    if (tree.treeSize > Number.MAX_SAFE_INTEGER)
      throw new VerificationError('format', 'the tree is larger than 2^53 - 1');
    const entries = await this.entries(Number(tree.treeSize), Number(start), Number(limit));
    const { leafHash, path } = readInclusionProof(
      await this.#transport.json(`v1/proofs/inclusion/${start}/${tree.treeSize}`, { mustExist: true }),
    );
    checkInclusion({ ...tree, leafIndex: start, leafHash, path });
    // The first entry's path covers all that comes before the page. With the page, that makes a prefix of the tree.
    const frontier = Frontier.before(Number(start), Number(tree.treeSize), path);
    for (const entry of entries) frontier.append(hashLeaf(entry));
    await checkExtends(this.#transport, { treeSize: BigInt(frontier.size), root: frontier.root() }, tree);
    return entries;
  }

  /** Like `verifiedEntries`, but the caller must verify them. */
  async entries(treeSize: number, start: number, limit = PAGE_ENTRIES): Promise<Uint8Array[]> {
    if (limit < 1) throw new TreeringError('invalid_argument', 'the limit must be at least 1');
    const count = Math.min(limit, PAGE_ENTRIES, treeSize - start);
    return this.#byPath(
      (mustExist) => this.#lines(`v1/entries/from/${start}/${count}`, count, mustExist),
      async () => {
        // A proxy in front of the log may let only /v1 through.
        this.#hasTiles ??= await this.#serves('checkpoint');
        if (this.#hasTiles) return this.#fromBundles(treeSize, start, count);
        if (await this.#isBehindCacheThatIgnoresQueries())
          throw new TreeringError(
            'pending',
            'the log serves no tiles, and a cache ignores the query that selects a page',
          );
        return this.#lines(`v1/entries?start=${start}&limit=${count}`, count, true);
      },
    );
  }

  /**
   * Up to `limit` heads of sizes from `least` and below `before`, largest first. The log must have signed a tree of
   * size `before` − 1 or more. The caller checks the signatures.
   */
  async heads(least: number, before: number, limit: number): Promise<TreeClaim[]> {
    const heads = await this.#byPath(
      (mustExist) => this.#list(`v1/heads/before/${before}/${limit}`, limit, mustExist),
      async () =>
        (await this.#isBehindCacheThatIgnoresQueries())
          ? this.#oneByOne(least, before, limit)
          : this.#list(`v1/heads?before=${before}&limit=${limit}`, limit, true),
    );
    if (heads.some(({ treeSize }, i) => treeSize >= (heads[i - 1]?.treeSize ?? before)))
      throw new VerificationError('format', 'the list of heads is out of order');
    return heads.filter(({ treeSize }) => treeSize >= least);
  }

  /** A 404 comes from an older server or from a replica that lags. Asking for the head of size 0 tells which. */
  async #byPath<T>(read: (mustExist: boolean) => Promise<T>, fallback: () => Promise<T>): Promise<T> {
    if (this.#lacksPaths) return fallback();
    try {
      return await read(false);
    } catch (error) {
      if (!(error instanceof TreeringError) || error.code !== 'not_found') throw error;
    }
    this.#lacksPaths = !(await this.#serves('v1/heads/before/1/1'));
    return this.#lacksPaths ? fallback() : read(true);
  }

  async #serves(path: string): Promise<boolean> {
    try {
      await this.#transport.request(path, { maxBytes: MAX_PAGE_BYTES });
      return true;
    } catch (error) {
      if (!(error instanceof TreeringError) || isTransient(error)) throw error;
      return false;
    }
  }

  async #lines(path: string, count: number, mustExist: boolean): Promise<Uint8Array[]> {
    const { body, headers } = await this.#transport.request(path, { maxBytes: MAX_PAGE_BYTES, mustExist });
    const entries = splitLines(body, count + 1);
    const refusal = (step: 'format' | 'entry', got: string): VerificationError =>
      new VerificationError(step, `asked for a page of ${count} entries, and got ${got}`);
    if (body.at(-1) !== 0x0a || headers.get('content-type')?.startsWith('text/html'))
      throw refusal('format', 'no whole JSON Lines');
    if (entries.length > count) throw refusal('format', 'more');
    if (entries.length === count || body.length >= MIN_PAGE_BYTES) return entries;
    // A replica that lags answers a query with the entries that it has, and a path with 404.
    throw refusal(path.includes('?') ? 'format' : 'entry', `only ${entries.length}`);
  }

  async #fromBundles(treeSize: number, start: number, count: number): Promise<Uint8Array[]> {
    const first = Math.floor(start / WIDTH);
    const length = Math.min(BUNDLES_AT_ONCE, Math.ceil((start + count) / WIDTH) - first);
    const bundles = Array.from({ length }, async (_, i) => {
      const id = tileInTree(treeSize, 'entries', first + i);
      const entries = readBundle(await readTile(readFileFrom(this.#transport), id));
      if (entries.length >= id.width) return entries;
      throw new VerificationError('entry', `asked for a bundle of ${id.width} entries, and got ${entries.length}`);
    });
    return (await Promise.all(bundles)).flat().slice(start % WIDTH, (start % WIDTH) + count);
  }

  async #list(path: string, limit: number, mustExist: boolean): Promise<TreeClaim[]> {
    return new Fields(await this.#transport.json(path, { mustExist }), 'the answer').list('heads', limit).map(readHead);
  }

  /** The log refuses a limit of 0, so only a cache can answer that query with a list. */
  async #isBehindCacheThatIgnoresQueries(): Promise<boolean> {
    this.#ignoresQueries ??= (await this.#serves('v1/heads?limit=1')) && (await this.#serves('v1/heads?limit=0'));
    return this.#ignoresQueries;
  }

  async #oneByOne(least: number, before: number, limit: number): Promise<TreeClaim[]> {
    const heads: TreeClaim[] = [];
    for (let size = before - 1; size >= least && heads.length < limit; size--) {
      try {
        heads.push(readHead(await this.#transport.json(`v1/heads/${size}`)));
      } catch (error) {
        if (!(error instanceof TreeringError) || error.code !== 'not_found') throw error;
      }
    }
    return heads;
  }
}
