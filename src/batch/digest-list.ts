// Reads SHA-256 digests as checksum tools and spreadsheets write them. docs/batches.md lists the layouts.
import { StringDecoder } from 'node:string_decoder';
import { quote, TreeringError } from '../errors.js';
import { Utf8Transcoder } from '../formats/json/text.js';
import type { Digests } from './batch.js';
import { ChecksumLines, isChecksumLine } from './checksum-lines.js';
import { describeLayout, findLayout, readTable } from './digest-table.js';
import { badLine } from './digest-text.js';

const MAX_LINE_LENGTH = 1024 * 1024;
/** A table's first digest must stand within this many lines. */
const LAYOUT_LINES = 100;
/** `sha256sum --zero` ends its lines with NUL, and Excel on a Mac with CR. */
const LINE_END = /\r\n|[\n\r\0]/;
/** The starts of a ZIP file, which .xlsx and .ods are, and of an old .xls file once it is decoded. */
const WORKBOOK_STARTS = ['PK\x03\x04', '\ufffd\ufffd\x11'];

type Chunks = AsyncIterable<Uint8Array> | Iterable<Uint8Array>;

export interface ListOptions {
  /** The name, or the number from 1, of a table's column of digests. */
  column?: string | undefined;
  /** Is told how the list was read, if a part of it is left out. */
  note?: (line: string) => void;
}

export async function readDigestList(
  chunks: Chunks,
  digests: Digests,
  { column, note = () => {} }: ListOptions = {},
): Promise<void> {
  const rest = linesOf(chunks);
  let start: string[] = [];
  while (start.length < LAYOUT_LINES) {
    const { done, value } = await rest.next();
    if (done) break;
    start = start.concat(value);
  }
  async function* whole(): AsyncGenerator<string[]> {
    yield start;
    yield* rest;
  }
  if (WORKBOOK_STARTS.some((signature) => start[0]?.startsWith(signature)))
    throw new TreeringError('invalid_argument', 'it is a workbook or an archive; save the sheet as CSV');

  const sample = start.slice(0, LAYOUT_LINES);
  const isList = column === undefined && isChecksumLine(sample.find((line) => /^\s*[^\s#]/.test(line)) ?? '');
  const layout = isList ? undefined : findLayout(sample.join('\n'), column);
  if (layout) {
    note(describeLayout(layout));
    return readTable(textOf(whole()), layout, (hex) => digests.add(Buffer.from(hex, 'hex')));
  }
  if (column !== undefined)
    throw new TreeringError('invalid_argument', `it is not a table of digests, so it has no column ${quote(column)}`);
  const list = new ChecksumLines(note);
  for await (const lines of whole()) digests.add(list.read(lines));
  list.end();
}

/** Yields the lines of each chunk. Only digests are kept from them, so names need not be valid UTF-8. */
async function* linesOf(chunks: Chunks): AsyncGenerator<string[]> {
  const [transcoder, decoder] = [new Utf8Transcoder(), new StringDecoder()];
  let [partial, count] = ['', 0];
  function take(chunk: Uint8Array, isLast: boolean): string[] {
    const text = partial + decoder.write(transcoder.push(chunk, isLast)) + (isLast ? decoder.end() : '');
    // A CR at the end of a chunk may be the first half of a CRLF.
    const held = !isLast && text.endsWith('\r') ? '\r' : '';
    const lines = text.slice(0, text.length - held.length).split(LINE_END);
    const tooLong = lines.findIndex(({ length }) => length > MAX_LINE_LENGTH);
    if (tooLong >= 0) throw badLine(count + tooLong + 1, `it passes the limit of ${MAX_LINE_LENGTH} characters`);
    partial = isLast ? '' : lines.pop() + held;
    count += lines.length;
    return lines;
  }
  for await (const chunk of chunks) yield take(chunk, false);
  yield take(new Uint8Array(0), true);
}

async function* textOf(batches: AsyncIterable<string[]>): AsyncGenerator<string> {
  for await (const lines of batches) if (lines.length > 0) yield `${lines.join('\n')}\n`;
}
