// When an entry was logged. An entry holds no time, so this is the timestamp of the first head that covers it.
import type { PinnedKeys } from '../client/pinned-keys.js';
import type { Transport } from '../client/transport.js';
import { VerificationError } from '../errors.js';
import { readHead, readSignedHead } from '../formats/hcs27/proofs.js';

const REMEMBERED = 1000;

/** A head's size, and the time at which the log says that it reached that size. */
export interface Growth {
  size: number;
  timestamp: number;
}

/** Each head's signature is checked. That the head is the first, and that the log's clock was right, is the log's word. */
export class LoggedTimes {
  readonly #transport: Transport;
  readonly #keys: PinnedKeys;
  /** Each head is the first to cover the entries from `from` up to its size. */
  #known: (Growth & { from: number })[] = [];

  constructor(transport: Transport, keys: PinnedKeys) {
    this.#transport = transport;
    this.#keys = keys;
  }

  /** The first head that covers each entry. The oldest is fetched first, since its commit often holds the others too. */
  of(indexes: number[]): Promise<Growth>[] {
    if (indexes.length === 0) return [];
    const oldest = this.#firstHeadOver(Math.min(...indexes)).catch(() => {});
    return indexes.map((index) => oldest.then(() => this.#firstHeadOver(index)));
  }

  async #firstHeadOver(index: number): Promise<Growth> {
    const known = this.#known.find(({ from, size }) => from <= index && index < size);
    if (known) return known;
    // A proof in a tree of a given size comes with the first head that the log signed at that size or above.
    const proof = await this.#transport.json(`v1/proofs/inclusion/${index}/${index + 1}`);
    const head = readSignedHead(proof)?.head ?? readHead(proof);
    if (head.treeSize <= index) throw new VerificationError('head', `the head does not cover entry ${index}`);
    const { timestamp } = await this.#keys.checkPast(head);
    const growth = { from: index, size: Number(head.treeSize), timestamp };
    this.#known = [...this.#known.slice(-REMEMBERED), growth];
    return growth;
  }
}
