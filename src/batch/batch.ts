import type { Client } from '../client/client.js';
import { count, naming, quote, TreeringError } from '../errors.js';
import { fromHex, toHex } from '../formats/hcs27/encoding.js';
import type { Entry } from '../formats/json/entry.js';
import { HASH_SIZE, sameHash } from '../formats/merkle/hash.js';
import { buildLayers, pathSteps, sortedOrder, sortLeaves } from '../formats/merkle/paired.js';
import { HEX_PAIRING, hashRecord, type MerkleProof, type Spelling } from '../formats/trackforge/proof.js';
import { SEAL, type Seal } from '../verify/seal.js';
import { batchEntry } from '../verify/trackforge.js';

/** Building takes about 110 bytes of memory a leaf. */
export const MAX_LEAVES = 2 ** 24;

/** @internal Collects digests in one growing buffer. */
export class Digests {
  #bytes = new Uint8Array(1024 * HASH_SIZE);
  count = 0;

  /** Adds one digest, or several that are concatenated. */
  add(digests: Uint8Array): void {
    const end = this.count * HASH_SIZE + digests.length;
    if (end > MAX_LEAVES * HASH_SIZE)
      throw new TreeringError('batch_too_large', `a batch holds at most ${MAX_LEAVES} records`);
    while (end > this.#bytes.length) {
      const larger = new Uint8Array(2 * this.#bytes.length);
      larger.set(this.#bytes);
      this.#bytes = larger;
    }
    this.#bytes.set(digests, this.count * HASH_SIZE);
    this.count = end / HASH_SIZE;
  }

  get bytes(): Uint8Array {
    return this.#bytes.subarray(0, this.count * HASH_SIZE);
  }
}

/**
 * A finished set of records under one root, with a TrackForge proof for each.
 *
 * @example
 * const batch = Batch.ofRecords(tracks);
 * const proof = batch.prove(batch.hashOf(tracks[0]));
 */
export class Batch {
  /** The root, in hex. */
  readonly rootHash: string;
  readonly totalLeaves: number;
  /** @internal The form in which the records were hashed. It is undefined for a batch that was built from digests. */
  readonly canonical: Spelling | undefined;
  /** @internal */
  readonly layers: Uint8Array[];

  /** @internal */
  constructor(layers: Uint8Array[], canonical: Spelling | undefined) {
    this.layers = layers;
    this.canonical = canonical;
    this.rootHash = toHex(layers[layers.length - 1]);
    this.totalLeaves = layers[0].length / HASH_SIZE;
  }

  /** With `canonical: 'python'`, give records as JSON text: a JavaScript value cannot tell 10.0 from 10. */
  static ofRecords(
    records: Iterable<Entry>,
    { canonical = 'rfc8785' }: { canonical?: Spelling | undefined } = {},
  ): Batch {
    if (canonical !== 'rfc8785' && canonical !== 'python') {
      throw new TreeringError('invalid_argument', `canonical must be "rfc8785" or "python", got ${quote(canonical)}`);
    }
    const digests = new Digests();
    for (const record of records)
      digests.add(naming(`record ${digests.count + 1}`, () => hashRecord(record, canonical)));
    return Batch.of(digests, canonical, (position) => `record ${position + 1}`);
  }

  /** Builds a batch from SHA-256 digests in upper-case or lower-case hex. */
  static ofHashes(hashes: Iterable<string>): Batch {
    const digests = new Digests();
    for (const hash of hashes) digests.add(readDigest(hash));
    return Batch.of(digests, undefined, (position) => `hash ${position + 1}`);
  }

  /**
   * @internal `nameOf` says where a digest came from. Equal digests are refused, unless `onRepeats` is given: then they
   * share one leaf, and it gets a sentence about them.
   */
  static of(
    { bytes }: Digests,
    canonical: Spelling | undefined,
    nameOf: (position: number) => string,
    onRepeats?: (note: string) => void,
  ): Batch {
    if (bytes.length === 0) throw new TreeringError('empty_batch', 'the batch is empty, and so has no root');
    const { leaves, repeats } = sortLeaves(bytes, HASH_SIZE, sortedOrder(bytes, HASH_SIZE));
    if (repeats.length === 0) return new Batch(buildLayers(leaves, HEX_PAIRING), canonical);
    const named = repeats
      .map(([first, second]) => `${nameOf(second)} repeats ${nameOf(first)} (${toHex(bytes, first * HASH_SIZE)})`)
      .join('; ');
    if (!onRepeats) throw new TreeringError('invalid_argument', `a batch cannot hold equal records: ${named}`);
    const distinct = withoutRepeats(leaves);
    const dropped = (leaves.length - distinct.length) / HASH_SIZE;
    const more = dropped > repeats.length ? `; and ${(dropped - repeats.length).toLocaleString('en-US')} more` : '';
    onRepeats(`${count(dropped, 'repeat shares', 'repeats share')} the leaf of an equal file: ${named}${more}.`);
    return new Batch(buildLayers(distinct, HEX_PAIRING), canonical);
  }

  /** Returns a record's leaf hash, in the canonical form that this batch was built with. */
  hashOf(record: Entry): string {
    return toHex(hashRecord(record, this.canonical ?? 'rfc8785'));
  }

  /** Throws `not_found` if the batch has no such leaf. */
  prove(leafHash: string): MerkleProof {
    const wanted = toHex(readDigest(leafHash));
    const proof = this.find(wanted);
    if (proof) return proof;
    throw new TreeringError('not_found', `the batch has no leaf ${wanted}`);
  }

  /** @internal The proof of a leaf hash in lower-case hex, if the batch has that leaf. */
  find(wanted: string): MerkleProof | undefined {
    let [low, high] = [0, this.totalLeaves - 1];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.#hashAt(0, middle) < wanted) low = middle + 1;
      else high = middle;
    }
    return this.#hashAt(0, low) === wanted ? this.#proofAt(low) : undefined;
  }

  /** Yields the proof of every leaf, in the order of the leaf hashes. */
  *proofs(): Generator<MerkleProof> {
    for (let index = 0; index < this.totalLeaves; index++) yield this.#proofAt(index);
  }

  /** Appends the root to a log, which gives it a signature and a place in a history. Doing it again is safe. */
  async seal(client: Pick<Client, 'append'>): Promise<Seal> {
    const entry = batchEntry(this.rootHash, this.totalLeaves);
    return { type: SEAL, entry, proof: (await client.append(entry)).proof };
  }

  #proofAt(index: number): MerkleProof {
    const steps = pathSteps(index, this.totalLeaves);
    return {
      leaf_hash: this.#hashAt(0, index),
      proof_hashes: steps.map(({ sibling }, layer) => this.#hashAt(layer, sibling)),
      proof_directions: steps.map(({ side }) => side),
      root_hash: this.rootHash,
      leaf_index: index,
      total_leaves: this.totalLeaves,
    };
  }

  #hashAt(layer: number, index: number): string {
    return toHex(this.layers[layer], index * HASH_SIZE);
  }
}

/** Keeps one of each run of equal hashes, by moving the sorted `leaves` together in place. */
function withoutRepeats(leaves: Uint8Array): Uint8Array {
  let end = HASH_SIZE;
  for (let at = HASH_SIZE; at < leaves.length; at += HASH_SIZE) {
    if (sameHash(leaves.subarray(end - HASH_SIZE, end), leaves.subarray(at, at + HASH_SIZE))) continue;
    leaves.copyWithin(end, at, at + HASH_SIZE);
    end += HASH_SIZE;
  }
  return leaves.subarray(0, end);
}

function readDigest(text: string): Uint8Array {
  const digest = fromHex(String(text).toLowerCase());
  if (digest) return digest;
  throw new TreeringError('invalid_argument', `expected a SHA-256 digest of 64 hex digits, got ${quote(text)}`);
}
