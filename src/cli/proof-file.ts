import { naming } from '../errors.js';
import { parseJson } from '../formats/json/parse.js';
import { decodeUtf8, Utf8Transcoder } from '../formats/json/text.js';
import { bytesOf, type Input, peek, recordsOf, unpacked } from '../io/input.js';
import { isBinaryProof, isC2sp, PROOF_NESTING, readProof } from '../verify/recognise.js';

/** This many bytes are enough to tell JSON from the first two lines of a checkpoint. */
const PEEK_BYTES = 1024;
/** The largest proof in JSON is the answer to a batch, with up to 10,000 paths. */
const MAX_PROOF_BYTES = 32 * 1024 * 1024;

/** Yields the proofs of an input, a few at a time: any number in JSON, or one in a C2SP or binary format. */
export async function* proofsOf(given: Input): AsyncGenerator<unknown[]> {
  const { start, input } = await peek(await unpacked(given), PEEK_BYTES);
  const { name } = input;
  if (isBinaryProof(start)) return yield [await bytesOf(input)];
  const peeked = naming(name, () => new Utf8Transcoder().push(start.subarray(0, PEEK_BYTES), false));
  if (isC2sp(Buffer.from(peeked).toString())) {
    const bytes = await bytesOf(input);
    return yield [naming(name, () => readProof(bytes))];
  }
  yield* recordsOf(
    input,
    (record) => parseJson(decodeUtf8(record.utf8, record), { start: record, nesting: PROOF_NESTING }),
    MAX_PROOF_BYTES,
  );
}
