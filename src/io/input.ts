// Reads what users hand in: small files whole, and JSON records of any number as a stream.
import { createReadStream, statSync } from 'node:fs';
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

/** A file or a stream that can be read once. Error messages call it by `name`. */
export interface Input {
  name: string;
  chunks: AsyncGenerator<Uint8Array>;
}

/** `open` is called when the first chunk is asked for, so an input that is never read holds nothing open. */
export function streamInput(name: string, open: () => AsyncIterable<Uint8Array>): Input {
  async function* read(): AsyncGenerator<Uint8Array> {
    try {
      yield* open();
    } catch (error) {
      const reason = REASONS[(error as NodeJS.ErrnoException).code ?? ''] ?? messageOf(error);
      throw new TreeringError('invalid_argument', `cannot read ${name}: ${reason}`);
    }
  }
  return { name, chunks: read() };
}

export function fileInput(path: string): Input {
  return streamInput(path, () => createReadStream(path, { highWaterMark: 256 * 1024 }));
}

/** False for a pipe, a terminal or a socket, whose content is gone once it has been read. */
export function canBeReadTwice(path: string): boolean {
  const stats = statSync(path, { throwIfNoEntry: false });
  return !(stats?.isFIFO() || stats?.isCharacterDevice() || stats?.isSocket());
}

/** Reads the whole of a small input, such as keys, a policy or one entry. */
export async function bytesOf({ name, chunks }: Input): Promise<Uint8Array> {
  const limit = LIMITS.entryTextBytes;
  const parts: Uint8Array[] = [];
  let total = 0;
  for await (const chunk of chunks) {
    total += chunk.length;
    if (total > limit) throw new TreeringError('invalid_argument', `${name} passes the limit of ${limit} bytes`);
    parts.push(chunk);
  }
  return Buffer.concat(parts);
}

/** Reads the whole of a small input and parses it. An error from `parse` is given the input's name. */
export async function parseInput<T>(input: Input, parse: (bytes: Uint8Array) => T): Promise<T> {
  const bytes = await bytesOf(input);
  return naming(input.name, () => parse(bytes));
}

export function textOf(input: Input): Promise<string> {
  return parseInput(input, (bytes) => decodeUtf8(toUtf8(bytes)));
}

export function jsonOf(input: Input): Promise<unknown> {
  return parseInput(input, (bytes) => readJson(bytes));
}

/** Streams the JSON objects of an input of any size. For each chunk, yields what `read` returns for its objects. */
export async function* recordsOf<T>(
  { name, chunks }: Input,
  read: (record: JsonRecord) => T,
  maxRecordBytes?: number,
): AsyncGenerator<T[]> {
  const splitter = new RecordSplitter(maxRecordBytes);
  let total = 0;
  const take = (chunk: Uint8Array, isLast: boolean): T[] => {
    const items = naming(name, () => Array.from(splitter.push(chunk, isLast), read));
    total += items.length;
    return items;
  };
  for await (const chunk of chunks) yield take(chunk, false);
  yield take(new Uint8Array(0), true);
  if (total === 0) throw about(name, new TreeringError('empty_batch', 'it holds no JSON object'));
}

/** Yields the canonical bytes of each entry in an input. */
export async function* entriesOf(input: Input): AsyncGenerator<Uint8Array> {
  for await (const items of recordsOf(input, canonicalRecord)) yield* items;
}

/**
 * Checks that a record is valid JSON, and returns its text as it was written. Python's way to hash a record needs that
 * text, because it tells 10.0 from 10 and the canonical form does not.
 */
export function recordText(record: JsonRecord): string {
  const text = decodeUtf8(record.utf8, record);
  parseJson(text, { start: record, readNumber: Number });
  return text;
}

export async function* recordTextsOf(input: Input): AsyncGenerator<string> {
  for await (const texts of recordsOf(input, recordText)) yield* texts;
}
