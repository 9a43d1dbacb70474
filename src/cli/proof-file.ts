import { naming } from '../errors.js';
import { parseJson } from '../formats/json/parse.js';
import { decodeUtf8, Utf8Transcoder } from '../formats/json/text.js';
import { isOts } from '../formats/opentimestamps/codec.js';
import { isC2sp, readProof } from '../verify/recognise.js';
import { chunksOf, nameOf, readSmallFile, recordsOf } from './input.js';

/** Enough to tell JSON from the first two lines of a checkpoint. */
const PEEK_BYTES = 1024;

/** The proofs in a file: any number in JSON, or one in a C2SP format. */
export async function* proofsOf(file: string): AsyncGenerator<unknown[]> {
  const source = chunksOf(file);
  let start = Buffer.alloc(0);
  while (start.length < PEEK_BYTES) {
    const { done, value } = await source.next();
    if (done) break;
    start = Buffer.concat([start, value]);
  }
  async function* whole(): AsyncGenerator<Uint8Array> {
    yield start;
    yield* source;
  }
  if (isOts(start)) return yield [await readSmallFile(file, undefined, whole())];
  const peeked = naming(nameOf(file), () => new Utf8Transcoder().push(start.subarray(0, PEEK_BYTES), false));
  if (isC2sp(Buffer.from(peeked).toString())) {
    const bytes = await readSmallFile(file, undefined, whole());
    return yield [naming(nameOf(file), () => readProof(bytes))];
  }
  yield* recordsOf(file, (record) => parseJson(decodeUtf8(record.utf8, record), { start: record }), whole());
}
