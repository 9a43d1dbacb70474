// Builds batches from files of records or digests, and finds the proofs of records in a batch.
import { about, TreeringError } from '../errors.js';
import { toHex } from '../formats/hcs27/encoding.js';
import { canonicalRecord, type JsonRecord } from '../formats/json/records.js';
import { sha256 } from '../formats/merkle/hash.js';
import { hashRecord, type MerkleProof, type Spelling } from '../formats/trackforge/proof.js';
import { type Input, recordsOf, recordText, unpacked } from '../io/input.js';
import { Batch, Digests } from './batch.js';
import { readDigestList } from './digest-list.js';

function digestOf(record: JsonRecord, canonical: Spelling): Uint8Array {
  return canonical === 'python' ? hashRecord(recordText(record), canonical) : sha256(canonicalRecord(record));
}

/** Hashes the records of the inputs in the `canonical` form. If that is undefined, the inputs are lists of digests. */
export async function buildBatch(
  inputs: Input[],
  canonical: Spelling | undefined,
  progress?: (records: number) => void,
): Promise<Batch> {
  const digests = new Digests();
  const starts: number[] = [];
  for (const input of inputs) {
    starts.push(digests.count);
    if (canonical === undefined) {
      await readDigestList((await unpacked(input)).chunks, digests).catch((error) =>
        Promise.reject(about(input.name, error)),
      );
      continue;
    }
    for await (const some of recordsOf(input, (record) => digestOf(record, canonical))) {
      for (const digest of some) digests.add(digest);
      progress?.(digests.count);
    }
  }
  return Batch.of(digests, canonical, (position) => {
    const input = starts.findLastIndex((start) => start <= position);
    return `${canonical ? 'record' : 'digest'} ${position - starts[input] + 1} of ${inputs[input].name}`;
  });
}

/** Yields the proof of each record of the input. Throws `not_found` for a record that the batch does not hold. */
export async function* proveRecords(batch: Batch, input: Input): AsyncGenerator<MerkleProof> {
  // A batch that was built from digests does not know in which form its records were hashed.
  const forms: Spelling[] = batch.canonical ? [batch.canonical] : ['python', 'rfc8785'];
  function prove(record: JsonRecord): MerkleProof {
    for (const form of forms) {
      try {
        return batch.prove(toHex(digestOf(record, form)));
      } catch (error) {
        if (!(error instanceof TreeringError) || error.code !== 'not_found') throw error;
      }
    }
    throw new TreeringError('not_found', `record ${record.position + 1} is not in the batch`);
  }
  for await (const proofs of recordsOf(input, prove)) yield* proofs;
}
