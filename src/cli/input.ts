// The files that commands are given. "-" is standard input.
import { createReadStream } from 'node:fs';
import { about, messageOf, naming, TreeringError } from '../errors.js';
import { LIMITS } from '../formats/json/limits.js';
import { parseJson, readJson } from '../formats/json/parse.js';
import { canonicalRecord, type JsonRecord, RecordSplitter } from '../formats/json/records.js';
import { decodeUtf8, toUtf8 } from '../formats/json/text.js';

const REASONS: Record<string, string> = {
  ENOENT: 'there is no such file',
  EISDIR: 'it is a folder',
  EACCES: 'permission denied',
};

let isStdinTaken = false;

export function nameOf(file: string): string {
  return file === '-' ? 'standard input' : file;
}

export async function* chunksOf(file: string): AsyncGenerator<Uint8Array> {
  if (file === '-') {
    if (isStdinTaken) throw new TreeringError('invalid_argument', '"-" can be given only once');
    isStdinTaken = true;
  }
  try {
    yield* file === '-' ? process.stdin : createReadStream(file, { highWaterMark: 256 * 1024 });
  } catch (error) {
    const reason = REASONS[(error as NodeJS.ErrnoException).code ?? ''] ?? messageOf(error);
    throw new TreeringError('invalid_argument', `cannot read ${nameOf(file)}: ${reason}`);
  }
}

/** A small file, whole: keys, a policy, one entry. */
export async function readSmallFile(
  file: string,
  limit: number = LIMITS.entryTextBytes,
  source: AsyncIterable<Uint8Array> = chunksOf(file),
): Promise<Uint8Array> {
  const chunks: Uint8Array[] = [];
  let total = 0;
  for await (const chunk of source) {
    total += chunk.length;
    if (total > limit)
      throw new TreeringError('invalid_argument', `${nameOf(file)} passes the limit of ${limit} bytes`);
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

export async function readTextFile(file: string): Promise<string> {
  const bytes = await readSmallFile(file);
  return naming(nameOf(file), () => decodeUtf8(toUtf8(bytes)));
}

export async function readJsonFile(file: string): Promise<unknown> {
  const bytes = await readSmallFile(file);
  return naming(nameOf(file), () => readJson(bytes));
}

/** Streams the JSON objects of a file of any size. Yields what `read` makes of those in each chunk. */
export async function* recordsOf<T>(
  file: string,
  read: (record: JsonRecord) => T,
  chunks: AsyncIterable<Uint8Array> = chunksOf(file),
): AsyncGenerator<T[]> {
  const splitter = new RecordSplitter();
  let total = 0;
  const take = (chunk: Uint8Array, isLast: boolean): T[] => {
    const items = naming(nameOf(file), () => Array.from(splitter.push(chunk, isLast), read));
    total += items.length;
    return items;
  };
  for await (const chunk of chunks) yield take(chunk, false);
  yield take(new Uint8Array(0), true);
  if (total === 0) throw about(nameOf(file), new TreeringError('empty_batch', 'it holds no JSON object'));
}

/** The canonical bytes of each entry in some files. */
export async function* entriesOf(...files: string[]): AsyncGenerator<Uint8Array> {
  for (const file of files) for await (const items of recordsOf(file, canonicalRecord)) yield* items;
}

/** A record's text as it was written, once it is known to be sound JSON. Some spellings need more than its canonical form. */
export function recordText(record: JsonRecord): string {
  const text = decodeUtf8(record.utf8, record);
  parseJson(text, { start: record, readNumber: Number });
  return text;
}

export async function* recordTextsOf(file: string): AsyncGenerator<string> {
  for await (const texts of recordsOf(file, recordText)) yield* texts;
}
