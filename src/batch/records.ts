// Builds batches from files of records, and finds the proofs of records in a batch.
import { TreeringError } from '../errors.js';
import { toHex } from '../formats/hcs27/encoding.js';
import { canonicalRecord, type JsonRecord } from '../formats/json/records.js';
import { sha256 } from '../formats/merkle/hash.js';
import { hashRecord, type MerkleProof, type Spelling } from '../formats/trackforge/proof.js';
import { type Input, recordsOf, recordText } from '../io/input.js';
import { Batch, Digests } from './batch.js';

function digestOf(record: JsonRecord, canonical: Spelling): Uint8Array {
  return canonical === 'python' ? hashRecord(recordText(record), canonical) : sha256(canonicalRecord(record));
}

/** Hashes the records of the inputs in the `canonical` form. Equal records are refused. */
export async function batchOfRecords(
  inputs: Input[],
  canonical: Spelling,
  progress?: (records: number) => void,
): Promise<Batch> {
  const digests = new Digests();
  const starts: number[] = [];
  for (const input of inputs) {
    starts.push(digests.count);
    for await (const some of recordsOf(input, (record) => digestOf(record, canonical))) {
      for (const digest of some) digests.add(digest);
      progress?.(digests.count);
    }
  }
  return Batch.of(digests, canonical, (position) => {
    const input = starts.findLastIndex((start) => start <= position);
    return `record ${position - starts[input] + 1} of ${inputs[input].name}`;
  });
}

/** Yields the proof of each record of the input. Throws `not_found` for a record that the batch does not hold. */
export async function* proveRecords(batch: Batch, input: Input): AsyncGenerator<MerkleProof> {
  // A batch that was built from digests does not know in which form its records were hashed.
  const forms: Spelling[] = batch.canonical ? [batch.canonical] : ['python', 'rfc8785'];
  function prove(record: JsonRecord): MerkleProof {
    for (const form of forms) {
      const proof = batch.find(toHex(digestOf(record, form)));
      if (proof) return proof;
    }
    throw new TreeringError('not_found', `record ${record.position + 1} is not in the batch`);
  }
  for await (const proofs of recordsOf(input, prove)) yield* proofs;
}
