// Reads what users hand in: small files whole, and JSON records of any number as a stream.
import { createReadStream, open as openFile, statSync } from 'node:fs';
import { Socket } from 'node:net';
import { addAbortSignal, Readable } from 'node:stream';
import { promisify } from 'node:util';
import { about, messageOf, naming, TreeringError } from '../errors.js';
import { LIMITS } from '../formats/json/limits.js';
import { parseJson, readJson } from '../formats/json/parse.js';
import { canonicalRecord, type JsonRecord, RecordSplitter } from '../formats/json/records.js';
import { decodeUtf8, toUtf8 } from '../formats/json/text.js';
import { gunzip, isGzip } from './gzip.js';
import { describeNonJson } from './not-json.js';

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

/**
 * `open` is called when the first chunk is asked for, so an input that is never read holds nothing open. `signal` closes
 * the stream, even while a read waits for a pipe that stays silent.
 */
export function streamInput(
  name: string,
  open: () => AsyncIterable<Uint8Array> | Promise<AsyncIterable<Uint8Array>>,
  signal?: AbortSignal,
): Input {
  async function* read(): AsyncGenerator<Uint8Array> {
    try {
      const stream = await open();
      yield* signal && stream instanceof Readable ? addAbortSignal(signal, stream) : stream;
    } catch (error) {
      const reason = REASONS[(error as NodeJS.ErrnoException).code ?? ''] ?? messageOf(error);
      throw new TreeringError('invalid_argument', `cannot read ${name}: ${reason}`);
    }
  }
  return { name, chunks: read() };
}

export function fileInput(path: string, signal?: AbortSignal): Input {
  return streamInput(path, () => openStream(path), signal);
}

async function openStream(path: string): Promise<Readable> {
  // A read of a file cannot be cancelled, and the process cannot exit before it returns. On Linux, a pipe with a name,
  // such as /dev/stdin or the shell's <(…), can be read as a socket instead.
  if (process.platform === 'linux' && statSync(path).isFIFO())
    return new Socket({ fd: await promisify(openFile)(path, 'r'), writable: false });
  return createReadStream(path, { highWaterMark: 256 * 1024 });
}

/** Reads at least `length` bytes, if the input has them. The `input` that is returned still starts with them. */
export async function peek({ name, chunks }: Input, length: number): Promise<{ start: Uint8Array; input: Input }> {
  let start = Buffer.alloc(0);
  while (start.length < length) {
    const { done, value } = await chunks.next();
    if (done) break;
    start = Buffer.concat([start, value]);
  }
  async function* whole(): AsyncGenerator<Uint8Array> {
    try {
      yield start;
      yield* chunks;
    } finally {
      await chunks.return(undefined);
    }
  }
  return { start, input: { name, chunks: whole() } };
}

/** Unpacks an input that is gzip, whatever its name, and leaves any other as it is. */
export async function unpacked(given: Input): Promise<Input> {
  const { start, input } = await peek(given, 2);
  return isGzip(start) ? { name: input.name, chunks: gunzip(input.name, input.chunks) } : input;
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

/**
 * Streams the JSON objects of an input of any size, which may be gzip. For each chunk, yields what `read` returns for
 * its objects.
 */
export async function* recordsOf<T>(
  given: Input,
  read: (record: JsonRecord) => T,
  maxRecordBytes?: number,
): AsyncGenerator<T[]> {
  const { start, input } = await peek(await unpacked(given), 1);
  const { name, chunks } = input;
  const splitter = new RecordSplitter(maxRecordBytes);
  let total = 0;
  const take = (chunk: Uint8Array, isLast: boolean): T[] => {
    try {
      const items = Array.from(splitter.push(chunk, isLast), read);
      total += items.length;
      return items;
    } catch (error) {
      if (error instanceof TreeringError) error.message = describeNonJson(name, start) ?? error.message;
      throw about(name, error);
    }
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
