// Downloads a whole log and rebuilds its tree, holding one page and the tree's right edge.
import { z } from 'zod';
import type { ClientOptions } from '../client/client.js';
import { fetchPage } from '../client/page.js';
import { PinnedKeys } from '../client/pinned-keys.js';
import { Transport } from '../client/transport.js';
import { TreeringError, VerificationError } from '../errors.js';
import { fromBase64, toBase64 } from '../formats/hcs27/encoding.js';
import { Fields } from '../formats/hcs27/fields.js';
import { type Head, headOf, readHead, type TreeClaim } from '../formats/hcs27/proofs.js';
import { isCanonical } from '../formats/json/entry.js';
import { Frontier } from '../formats/merkle/frontier.js';
import { hashLeaf, sameHash } from '../formats/merkle/hash.js';
import type { StateFolder } from '../io/state-folder.js';
import { StoredHash, StoredHead } from './schemas.js';

const STATE_FILE = 'audit.json';
const SAVE_MS = 2000;
const PAGE = 10_000;

/** A place to resume from. It is always at a signed head, so nothing unchecked is ever saved. */
const State = z.object({ version: z.literal(1), head: StoredHead, frontier: z.array(StoredHash) });

export interface AuditReport {
  head: Head;
  /** Where this run began. */
  from: number;
  /** How many signed heads this run checked. */
  heads: number;
}

export function auditLog(
  options: ClientOptions,
  folder?: StateFolder,
  progress?: (done: number, total: number) => void,
): Promise<AuditReport> {
  return new Audit(options, folder).run(progress);
}

class Audit {
  readonly #transport: Transport;
  readonly #keys: PinnedKeys;
  readonly #folder: StateFolder | undefined;
  #frontier = new Frontier();
  #reached: z.infer<typeof State> | undefined;
  #timestamp = 0;
  #heads = 0;

  constructor(options: ClientOptions, folder: StateFolder | undefined) {
    this.#transport = new Transport(options);
    this.#keys = new PinnedKeys(this.#transport, options.keys, options.origin);
    this.#folder = folder;
  }

  async run(progress?: (done: number, total: number) => void): Promise<AuditReport> {
    await this.#resume();
    const from = this.#frontier.size;
    const latest = readHead(await this.#transport.json('v1/head'));
    await this.#keys.check(latest);
    const size = Number(latest.treeSize);
    if (size < from)
      throw new VerificationError('consistency', `the log shows size ${size}, but was audited up to ${from} before`);

    let savedAt = performance.now();
    try {
      for (let next = this.#download(from, size); next; ) {
        const { entries, heads } = await next;
        // The next page comes in while this one is hashed.
        next = this.#download(this.#frontier.size + entries.length, size);
        await this.#take(entries, heads);
        progress?.(this.#frontier.size, size);
        if (performance.now() - savedAt < SAVE_MS) continue;
        this.#save();
        savedAt = performance.now();
      }
      this.#reach(latest);
    } finally {
      this.#save();
    }
    return { head: headOf(latest), from, heads: this.#heads };
  }

  async #resume(): Promise<void> {
    const state = this.#folder?.read(STATE_FILE, State);
    if (!state) return;
    const head = readHead(state.head);
    await this.#keys.check(head);
    this.#frontier = Frontier.of(
      Number(head.treeSize),
      state.frontier.map((hash) => fromBase64(hash) as Uint8Array),
    );
    if (!sameHash(this.#frontier.root(), head.root))
      throw new TreeringError('cannot_open', `${STATE_FILE} is damaged; delete it to start over`);
  }

  #download(start: number, size: number): Promise<{ entries: Uint8Array[]; heads: TreeClaim[] }> | undefined {
    if (start === size) return;
    const downloading = fetchPage(this.#transport, start, Math.min(PAGE, size - start)).then(async (entries) => ({
      entries,
      heads: await this.#headsBetween(start, start + entries.length),
    }));
    // If the page before it fails, nobody waits for this one.
    downloading.catch(() => {});
    return downloading;
  }

  /** The heads of sizes above `low` and up to `high`, oldest first. */
  async #headsBetween(low: number, high: number): Promise<TreeClaim[]> {
    const heads: TreeClaim[] = [];
    for (let before = BigInt(high) + 1n, limit = 6; before > low + 1; limit = 100) {
      const page = new Fields(
        await this.#transport.json(`v1/heads?before=${before}&limit=${limit}`),
        'the answer',
      ).list('heads', limit);
      if (page.length === 0) break;
      for (const head of page.map(readHead)) {
        if (head.treeSize >= before) throw new VerificationError('format', 'the list of heads is out of order');
        before = head.treeSize;
        if (before > low) heads.push(head);
      }
    }
    return heads.reverse();
  }

  async #take(entries: Uint8Array[], heads: TreeClaim[]): Promise<void> {
    const signatures = await Promise.all(heads.map((head) => this.#keys.check(head)));
    let next = 0;
    for (const entry of entries) {
      if (!isCanonical(entry))
        throw new VerificationError('entry', `entry ${this.#frontier.size} is not a JSON object in canonical form`);
      this.#frontier.append(hashLeaf(entry));
      if (next === heads.length || heads[next].treeSize > this.#frontier.size) continue;
      if (signatures[next].timestamp < this.#timestamp)
        throw new VerificationError('head', `the head of size ${this.#frontier.size} goes back in time`);
      this.#timestamp = signatures[next].timestamp;
      this.#reach(heads[next++]);
      this.#heads++;
    }
  }

  #reach(head: TreeClaim): void {
    if (!sameHash(this.#frontier.root(), head.root)) {
      const agreed = this.#reached ? `; they did at size ${this.#reached.head.treeSize}` : '';
      throw new VerificationError(
        'root',
        `the entries do not give the root that was signed at size ${head.treeSize}${agreed}`,
      );
    }
    this.#reached = { version: 1, head: headOf(head), frontier: this.#frontier.hashes().map((hash) => toBase64(hash)) };
  }

  #save(): void {
    if (this.#reached) this.#folder?.write(STATE_FILE, this.#reached);
  }
}
