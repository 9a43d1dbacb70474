import { messageOf, TreeringError } from '../../errors.js';
import { signTree, type TreeSignature, writeReceipt } from '../../formats/cose/receipt.js';
import { fromBase64 } from '../../formats/hcs27/encoding.js';
import { type Clock, within } from '../../io/clock.js';
import type { Logger } from '../../logger.js';
import type { History } from '../history.js';
import type { Identity, RecordCache } from '../records/records.js';
import { stoppedSigning } from '../safety/halt.js';
import type { Safety } from '../safety/safety.js';
import type { Sequencer } from '../sequencer.js';
import type { Snapshot } from '../tree/snapshot.js';
import type { Tree } from '../tree/tree.js';
import type { Upkeep } from '../upkeep.js';
import type { Keyring } from './keyring.js';

/** A signer that takes longer than this has failed. */
const WAIT_MS = 10_000;
/** After a failure, the signer is left alone for this long, however many readers ask. */
const RETRY_MS = 1000;

interface Parts {
  identity: Identity;
  history: History;
  records: RecordCache;
  keyring: Keyring;
  sequencer: Sequencer;
  upkeep: Upkeep;
  /** `safety` is undefined when the log is read-only. */
  safety: Safety | undefined;
  clock: Clock;
  logger: Logger;
}

interface SignedTree {
  tree: Tree;
  signature: TreeSignature;
}

/**
 * The log's COSE receipts. They repeat what the latest head says, under the same key and with the same time, so they
 * commit the log to nothing new. A head is signed in this form once, and only when a reader asks, so writes pay nothing.
 */
export class Receipts {
  readonly #parts: Parts;
  /** The attempt to sign the head whose JWS is `head`. Only one that has failed has a `retryAt`. */
  #attempt: { head: string; signed: Promise<SignedTree>; retryAt?: number } | undefined;
  #lastFailure: string | undefined;

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  /** Makes the receipt of a leaf that the log has. */
  async inclusion(leafIndex: number): Promise<Uint8Array> {
    const { tree, signature } = await this.#signedTree();
    const path = decoded((await tree.inclusion(leafIndex)).path);
    return writeReceipt(signature, { treeSize: BigInt(tree.size), leafIndex: BigInt(leafIndex), path });
  }

  /** Makes the receipt from a size that the log has reached. */
  async consistency(oldSize: number): Promise<Uint8Array> {
    // A verifier computes the signed root from the old root and the path, and there is no path from the empty tree.
    if (oldSize === 0)
      throw new TreeringError('invalid_argument', 'the old size of a receipt must be at least 1, got 0');
    const { tree, signature } = await this.#signedTree();
    const path = decoded(await tree.consistency(oldSize));
    return writeReceipt(signature, { oldSize: BigInt(oldSize), newSize: BigInt(tree.size), path });
  }

  /** Returns a tree that is at least as large as the log was when this was called, with its signature. */
  async #signedTree(): Promise<SignedTree> {
    const { history, clock } = this.#parts;
    await this.#expectAbleToSign();
    const snapshot = history.current;
    const head = snapshot.head.wire.rootSignature;
    if (this.#attempt?.head !== head || clock.monotonic() >= (this.#attempt.retryAt ?? Number.POSITIVE_INFINITY)) {
      this.#attempt = { head, signed: this.#sign(snapshot) };
      const attempt = this.#attempt;
      attempt.signed.catch(() => {
        attempt.retryAt = clock.monotonic() + RETRY_MS;
      });
    }
    const signed = await this.#attempt.signed;
    // The log may have stopped while a slow signer worked.
    await this.#expectAbleToSign();
    return signed;
  }

  /** A frozen log passes: its last head stays true, and its entries are still to be proved. */
  async #expectAbleToSign(): Promise<void> {
    const { safety, sequencer, upkeep, records } = this.#parts;
    if (!safety) {
      throw new TreeringError(
        'read_only',
        'this server is read-only, so it cannot sign a receipt; ask a server that has the key, or for an HCS-27 proof',
      );
    }
    for (const problem of [sequencer.problem, upkeep.problem])
      if (problem?.code === 'halted' || problem?.code === 'closed') throw problem;
    const { halted, retired } = await records.current().catch((error) => Promise.reject(this.#failure(error)));
    const stop = halted ?? retired;
    if (stop) throw stoppedSigning(stop.reason);
  }

  async #sign({ tree, head }: Snapshot): Promise<SignedTree> {
    const { keyring, identity, clock } = this.#parts;
    const { kid, sign } = await keyring.signingKey().catch((error) => Promise.reject(this.#failure(error)));
    if (kid !== head.kid) return this.#signAfterRotation(kid);
    const claims = { ...identity, kid, timestamp: head.timestamp, treeSize: tree.size, root: tree.root };
    const signature = await within(clock, WAIT_MS, signTree(claims, sign)).catch((error) =>
      Promise.reject(this.#failure(error)),
    );
    if (!signature) throw this.#failure(`the signer gave no answer in ${WAIT_MS} ms`);
    this.#lastFailure = undefined;
    return { tree, signature };
  }

  /**
   * The old key is retired, and the new one may not be shown before it has signed a head, since a failover could still
   * take the rotation back. The upkeep signs that head, so it is run now and not up to a second later.
   */
  async #signAfterRotation(kid: string): Promise<SignedTree> {
    const { history, upkeep, records } = this.#parts;
    if ((await records.current()).isFrozen) {
      throw new TreeringError(
        'read_only',
        'this log was frozen before its newest key had signed a head, so it cannot sign a receipt; ask for an HCS-27 proof',
      );
    }
    if (history.current.head.kid !== kid) await upkeep.run();
    if (history.current.head.kid === kid) return this.#signedTree();
    throw new TreeringError('unavailable', 'the new key has not signed a head yet; try again shortly');
  }

  /** Anyone may ask for a receipt, so the cause goes only to the operator: it may name a key's place or a file. */
  #failure(cause: unknown): TreeringError {
    const reason = messageOf(cause);
    if (reason !== this.#lastFailure) this.#parts.logger.error({ reason }, 'cannot sign a receipt');
    this.#lastFailure = reason;
    return new TreeringError('unavailable', 'the log cannot sign a receipt now; try again shortly', { cause });
  }
}

function decoded(path: string[]): Uint8Array[] {
  return path.map((hash) => fromBase64(hash) as Uint8Array);
}
