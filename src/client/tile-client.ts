import { TreeringError } from '../errors.js';
import { writeTlogProof } from '../formats/c2sp/messages.js';
import { checkCheckpoint, type Policy, readPolicy } from '../formats/c2sp/policy.js';
import { WIDTH } from '../formats/c2sp/tiles.js';
import { readSize, type Size, toBase64 } from '../formats/hcs27/encoding.js';
import { type ConsistencyProof, consistencyProofOf } from '../formats/hcs27/proofs.js';
import { signedTree } from './compare.js';
import { type ReadFile, readFileFrom } from './tile-files.js';
import { fetchCheckpoint, type TiledLog, type TreeOpener, tileProver, treeOpener } from './tiled-log.js';
import { Timeline } from './timeline.js';
import { Transport, type TransportOptions } from './transport.js';

export interface TileClientOptions extends TransportOptions {
  /** The text of a C2SP tlog-policy, or just the log's verifier key. */
  policy: string;
  /** The origin that checkpoints must name. */
  origin?: string | undefined;
}

/**
 * Reads any C2SP tlog-tiles log, even from static files, and builds proofs from its tiles alone. Every checkpoint
 * must meet the policy, and be consistent with the others that this client has seen.
 *
 * @example
 * const proof = await new TileClient({ url: 'https://cdn.example.com/log', policy: verifierKey }).tlogProof(42);
 */
export class TileClient {
  readonly #read: ReadFile;
  readonly #policy: Policy;
  readonly #open: TreeOpener;
  readonly #timeline: Timeline;
  #latest: TiledLog | undefined;
  #queue: Promise<unknown> = Promise.resolve();

  constructor(options: TileClientOptions) {
    this.#read = readFileFrom(new Transport(options));
    this.#policy = readPolicy(options.policy, options.origin);
    this.#open = treeOpener(this.#read);
    this.#timeline = new Timeline(tileProver(this.#open));
  }

  /** The largest checkpoint so far, after fetching the log's. `note` is its signed text. */
  async checkpoint(): Promise<{ origin: string; treeSize: string; rootHash: string; note: string }> {
    const { origin, treeSize, root, note } = (await this.#refresh()).checkpoint;
    return { origin, treeSize: String(treeSize), rootHash: toBase64(root), note };
  }

  async entry(index: Size): Promise<Uint8Array> {
    const { tree } = await this.#reaching(readSize(index, 'the index') + 1n);
    return (await tree.entries(Math.floor(Number(index) / WIDTH)))[Number(index) % WIDTH];
  }

  /** An inclusion proof in the C2SP tlog-proof format, which carries its checkpoint. */
  async tlogProof(index: Size): Promise<string> {
    const { tree, checkpoint } = await this.#reaching(readSize(index, 'the index') + 1n);
    const path = await tree.inclusionPath(Number(index));
    return writeTlogProof(
      Number(index),
      path.map((hash) => toBase64(hash)),
      checkpoint.note,
    );
  }

  /** Proves that the latest checkpoint extends the tree of `oldSize`. The proof carries that `checkpoint`. */
  async consistencyProof(oldSize: Size): Promise<ConsistencyProof & { checkpoint: string }> {
    const old = readSize(oldSize, 'the old size');
    const { tree, checkpoint } = await this.#reaching(old);
    const { oldRoot, path } = await tree.prefix(Number(old));
    const proof = { oldSize: old, newSize: checkpoint.treeSize, oldRoot, newRoot: checkpoint.root, path };
    return { ...consistencyProofOf(proof), checkpoint: checkpoint.note };
  }

  async #reaching(size: bigint): Promise<TiledLog> {
    const log = await this.#refresh();
    if (log.checkpoint.treeSize >= size) return log;
    throw new TreeringError('pending', `the log's checkpoint covers only ${log.tree.size} entries so far`);
  }

  #refresh(): Promise<TiledLog> {
    const refreshed = this.#queue.then(async () => {
      const { note } = await fetchCheckpoint(this.#read, this.#policy, this.#timeline.origin);
      await this.#timeline.add(signedTree(note));
      const checkpoint = checkCheckpoint(note, this.#policy);
      if (!this.#latest || checkpoint.treeSize >= this.#latest.checkpoint.treeSize)
        this.#latest = { checkpoint, tree: await this.#open(checkpoint) };
      return this.#latest;
    });
    this.#queue = refreshed.catch(() => {});
    return refreshed;
  }
}
