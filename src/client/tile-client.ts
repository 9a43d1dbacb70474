import { quote, TreeringError, VerificationError } from '../errors.js';
import { writeTlogProof } from '../formats/c2sp/messages.js';
import { checkCheckpoint, type Policy, readPolicy, type TrustedCheckpoint } from '../formats/c2sp/policy.js';
import { WIDTH } from '../formats/c2sp/tiles.js';
import { readSize, type Size, toBase64 } from '../formats/hcs27/encoding.js';
import { type ConsistencyProof, consistencyProofOf } from '../formats/hcs27/proofs.js';
import { decodeUtf8 } from '../formats/json/text.js';
import { sameHash } from '../formats/merkle/hash.js';
import { type ReadFile, TileTree } from './tile-tree.js';
import { Transport, type TransportOptions } from './transport.js';

export interface TileClientOptions extends TransportOptions {
  /** The text of a C2SP tlog-policy, or just the log's verifier key. */
  policy: string;
  /** The origin that checkpoints must name. */
  origin?: string;
}

export interface TiledLog {
  checkpoint: TrustedCheckpoint;
  tree: TileTree;
}

export function readFileFrom(transport: Transport): ReadFile {
  return async (path) => (await transport.request(path)).body;
}

/** Reads a log's checkpoint, and opens the tree behind it. */
export async function openTiledLog(read: ReadFile, policy: Policy): Promise<TiledLog> {
  const checkpoint = checkCheckpoint(decodeUtf8(await read('checkpoint')), policy);
  return { checkpoint, tree: await TileTree.open(checkpoint, read) };
}

/** The larger of two views of a log. Throws unless they are of one history. */
export async function largerOf(a: TiledLog, b: TiledLog): Promise<TiledLog> {
  if (a.checkpoint.origin !== b.checkpoint.origin) {
    throw new VerificationError(
      'origin',
      `the log was ${quote(a.checkpoint.origin)}, and is now ${quote(b.checkpoint.origin)}`,
    );
  }
  const [smaller, larger] = a.tree.size <= b.tree.size ? [a, b] : [b, a];
  if (sameHash(await larger.tree.rootAt(smaller.tree.size), smaller.checkpoint.root)) return larger;
  throw new VerificationError(
    'consistency',
    `the log has forked: its checkpoints of sizes ${a.tree.size} and ${b.tree.size} conflict`,
  );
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
  #latest: TiledLog | undefined;
  #queue: Promise<unknown> = Promise.resolve();

  constructor(options: TileClientOptions) {
    this.#read = readFileFrom(new Transport(options));
    this.#policy = readPolicy(options.policy, options.origin);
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
    const [oldRoot, path] = await Promise.all([tree.rootAt(Number(old)), tree.consistencyPath(Number(old))]);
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
      const fetched = await openTiledLog(this.#read, this.#policy);
      this.#latest = await largerOf(this.#latest ?? fetched, fetched);
      return this.#latest;
    });
    this.#queue = refreshed.catch(() => {});
    return refreshed;
  }
}
